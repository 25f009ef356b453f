"""The calibration that `owr calibrate` shows and saves."""

from dataclasses import replace

from owrcli.calibration.exchanges import find_exchanges
from owrcli.calibration.frames import FromFrames, calibrate_frames
from owrcli.calibration.isolated import calibrate_exchanges
from owrcli.clocks.whole import fit_clocks, require_clocks
from owrcli.context import Context
from owrcli.errors import OwrError
from owrcli.learning.run import learn
from owrcli.log.store import Log
from owrcli.measurements.replay import Sync
from owrcli.positions.space import Space
from owrcli.site.calibrate import calibrate_alone
from owrcli.site.recording import Recording
from owrcli.truth import Truth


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
    if not clocks.hold and truth is None and 3 * exchanges > clocks.counts["frames"] / 2:
        found = calibrate_exchanges(log, reference)
    elif space is None:
        require_clocks(clocks, context)
        found = calibrate_frames(clocks, None, reference)
    else:
        recording = Recording.of_log(clocks, space.anchors, reference, sync, context)
        found = calibrate_recording(recording, space, truth, context)
    return replace(found, calibration=replace(found.calibration, exchanges=exchanges))


def calibrate_recording(
    recording: Recording, space: Space, truth: Truth | None, context: Context
) -> FromFrames:
    found = calibrate_alone(recording, space)
    if truth:
        found = learn(recording, found, space, truth, context)
    return replace(recording.frames, calibration=found)
