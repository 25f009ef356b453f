"""The calibration that `owr calibrate` shows and saves."""

from collections.abc import Callable
from dataclasses import replace
from functools import partial

from owrcli.clocks.exchanges import find_exchanges
from owrcli.clocks.whole import fit_clocks, require_clocks
from owrcli.common.context import Context
from owrcli.errors import OwrError
from owrcli.estimation.calibration.frames import FromFrames, calibrate_frames
from owrcli.estimation.calibration.isolated import calibrate_exchanges
from owrcli.estimation.fixes.space import Space
from owrcli.estimation.learning.run import learn
from owrcli.estimation.site.calibrate import calibrate_alone
from owrcli.estimation.site.changes import CHANGE_EPOCHS, changed_anchor
from owrcli.estimation.site.model import Corrections
from owrcli.estimation.site.noise import SAMPLE_EPOCHS, estimate_noise
from owrcli.estimation.site.recording import Recording
from owrcli.estimation.survey.mistakes import mended
from owrcli.files.anchors import Anchors
from owrcli.log.store import Log
from owrcli.measurements.replay import Sync
from owrcli.measurements.source import sample, thinned
from owrcli.truth.matching import Truth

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
        found = calibrate_exchanges(log, reference)
    elif space is None:
        require_clocks(clocks, context)
        found = calibrate_frames(clocks, None, reference)
    else:
        opened = partial(Recording.of_log, clocks, reference=reference, sync=sync, context=context)
        found = calibrate_recording(opened, space, truth, context)
    return replace(found, calibration=replace(found.calibration, exchanges=exchanges))


def calibrate_recording(
    opened: Callable[[Anchors], Recording], space: Space, truth: Truth | None, context: Context
) -> FromFrames:
    recording, space = mended(opened, space)
    found = calibrate_alone(recording, space)
    source = recording.source(found)
    epochs = Corrections.of(found, source, recording.sync).apply(sample(source, SAMPLE_EPOCHS))
    if estimated := estimate_noise(epochs, space, None):
        said = changed_anchor(
            thinned(epochs, CHANGE_EPOCHS), space, estimated[0].sigma_m, recording.unlinked
        )[1]
        found = replace(found, findings=said + found.findings)
    if truth:
        found = learn(recording, found, space, truth, context)
    return replace(recording.frames, calibration=found)
