"""Calibrate a site: from its frames first, then from the truth or the tags, where doubt is left.

On a one-master site that doubt is the master's delay and any reflected link. Tags at known places
show it directly. Without them, blinks heard by anchors to spare show most of it.
"""

from dataclasses import dataclass, replace

import numpy as np

from owrcli.calibration.document import Calibration
from owrcli.calibration.exchanges import find_exchanges
from owrcli.calibration.findings import DOUBTFUL_TRUTH, WARNINGS
from owrcli.calibration.frames import Doubt, FromFrames, calibrate_frames
from owrcli.calibration.isolated import calibrate_exchanges
from owrcli.calibration.saved import overlay
from owrcli.clocks.whole import Clocks, fit_clocks, require_clocks
from owrcli.context import Context
from owrcli.errors import OwrError
from owrcli.files.anchors import Anchors
from owrcli.log.store import Log
from owrcli.measurements.replay import Replay, Sync
from owrcli.measurements.source import Source, sample
from owrcli.positions.space import Space
from owrcli.site import advice
from owrcli.site.model import Corrections
from owrcli.site.noise import SAMPLE_EPOCHS
from owrcli.site.self_calibration import estimate_biases
from owrcli.site.truth_bias import with_truth
from owrcli.truth import Truth


@dataclass(frozen=True)
class Saved:
    """A calibration from an earlier run, checked against this site, and what to call it."""

    calibration: Calibration
    file: str


def calibrate_log(
    log: Log,
    anchors: Anchors | None,
    reference: str | None,
    context: Context,
    truth: Truth | None = None,
    height_m: float | None = None,
) -> FromFrames:
    """Return the calibration that `owr calibrate` shows and saves."""
    if truth and anchors is None:
        raise OwrError("--truth measures biases against the survey. Give --anchors too.")
    clocks, exchanges = fit_clocks(log, context), sum(len(n.time_s) for n in find_exchanges(log))
    if not clocks.hold and truth is None and 3 * exchanges > clocks.counts["frames"] / 2:
        found = calibrate_exchanges(log, reference)
    else:
        require_clocks(clocks, context)
        found = calibrate_frames(clocks, anchors, reference)
    calibration = replace(found.calibration, exchanges=exchanges)
    if anchors and clocks.hold:
        source, space = Replay(clocks, anchors, calibration, "smooth"), Space(anchors, height_m)
        if truth:
            calibration = with_truth(calibration, source, space, found.doubt, truth, context)
        else:
            calibration = _self_calibrated(calibration, source, space, found.doubt)
    return replace(found, calibration=calibration)


def calibrate_for_use(
    clocks: Clocks,
    space: Space,
    saved: Saved | None,
    reference: str | None,
    sync: Sync,
    context: Context,
) -> Calibration:
    """Return the log's own calibration, under any saved one, and warn of what matters to fixes."""
    anchors, earlier = space.anchors, saved.calibration if saved else None
    if earlier and reference is None and sync == "paper" and earlier.reference in anchors.ids:
        reference = earlier.reference
    own = calibrate_frames(clocks, anchors, reference)
    calibration, doubt = own.calibration, own.doubt
    said = [finding for finding in calibration.findings if finding.code in WARNINGS]
    if saved and earlier:
        calibration = overlay(calibration, earlier, saved.file, context)
        said += [finding for finding in earlier.findings if finding.code == DOUBTFUL_TRUTH]
        # A calibration made with the survey has already said all it can of each bias.
        settled = [name for name, one in earlier.anchors.items() if one.position or one.bias]
        doubt = doubt.without(np.isin(anchors.ids, settled))
    for finding in said:
        context.warn(finding.code, finding.text)
    if sync == "paper":
        return calibration
    source = Replay(clocks, anchors, calibration, sync)
    calibration = _self_calibrated(calibration, source, space, doubt)
    advice.on_biases(calibration, context)
    return calibration


def _self_calibrated(
    calibration: Calibration, source: Source, space: Space, doubt: Doubt
) -> Calibration:
    if not doubt.open.any():
        return calibration
    known = Corrections.of(calibration, space.anchors, "smooth")
    found = estimate_biases(known.apply(sample(source, SAMPLE_EPOCHS // 2)), space, doubt)
    return found.added_to(calibration, space.anchors.ids, "blinks")
