"""The calibration that `owr calibrate` shows and saves."""

from collections.abc import Callable
from dataclasses import replace
from functools import partial

from owrcli.common.context import Context
from owrcli.errors import OwrError
from owrcli.estimation.calibration.calibrate import calibrate_site
from owrcli.estimation.calibration.frames import FromFrames, calibrate_frames
from owrcli.estimation.calibration.isolated import calibrate_exchanges
from owrcli.estimation.calibration.recording import Recording
from owrcli.estimation.fixes.space import Space
from owrcli.estimation.learning.run import learn
from owrcli.formats.anchors import Anchors
from owrcli.recording.clocks.exchanges import find_exchanges
from owrcli.recording.clocks.whole import fit_clocks, require_clocks
from owrcli.recording.log.store import Log
from owrcli.recording.measurements.replay import Sync
from owrcli.recording.truth.matching import Truth

# Poll, response and final. A log is one of exchanges if they make up most of its frames.
_FRAMES_AN_EXCHANGE = 3


def calibrate_log(
    log: Log,
    space: Space | None,
    reference: str | None,
    sync: Sync,
    truth: Truth | None,
    context: Context,
) -> FromFrames:
    """`space` has the survey."""
    if space is None and (truth or sync == "wired"):
        raise OwrError(
            f"{'--truth' if truth else '--sync wired'} measures biases against the survey. "
            "Give --anchors too."
        )
    clocks, exchanges = fit_clocks(log, context), sum(len(n.time_s) for n in find_exchanges(log))
    mostly_exchanges = _FRAMES_AN_EXCHANGE * exchanges > clocks.counts["frames"] / 2
    if not clocks.hold and truth is None and mostly_exchanges:
        frames = calibrate_exchanges(log, reference)
    elif space is None:
        require_clocks(clocks, context)
        frames = calibrate_frames(clocks, None, reference)
    else:
        opened = partial(Recording.of_log, clocks, reference=reference, sync=sync, context=context)
        frames = calibrate_recording(opened, space, truth, context)
    return replace(frames, calibration=replace(frames.calibration, exchanges=exchanges))


def calibrate_recording(
    opened: Callable[[Anchors], Recording], space: Space, truth: Truth | None, context: Context
) -> FromFrames:
    calibrated = calibrate_site(opened, space, None, context)
    calibration = learn(calibrated, truth, context) if truth else calibrated.calibration
    return replace(calibrated.observed.recording.frames, calibration=calibration)
