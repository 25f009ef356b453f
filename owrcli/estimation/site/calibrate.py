"""Calibrate a site: from its frames first, then from the tags, where doubt is left.

On a one-master site that doubt is the master's delay and any reflected link. Tags at known places
show it directly. Without them, blinks heard by anchors to spare show most of it.
"""

from dataclasses import dataclass, replace

import numpy as np

from owrcli.common.arrays import Bools
from owrcli.common.context import Context
from owrcli.common.radio import Radio
from owrcli.errors import OwrError
from owrcli.estimation.calibration.findings import DOUBTFUL_TRUTH, WARNINGS
from owrcli.estimation.calibration.frames import Doubt
from owrcli.estimation.calibration.saved import check_site, overlay, without_biases
from owrcli.estimation.fixes.space import Space
from owrcli.estimation.site import advice
from owrcli.estimation.site.delays import estimate_delays
from owrcli.estimation.site.model import Corrections
from owrcli.estimation.site.noise import SAMPLE_EPOCHS
from owrcli.estimation.site.recording import Recording
from owrcli.estimation.site.screening import clear_only, misfits_m
from owrcli.estimation.site.self_calibration import estimate_biases
from owrcli.files.anchors import Anchors
from owrcli.files.calibration import Calibration, column
from owrcli.files.reader import TableReader
from owrcli.files.tables import DIFFERENCES, LOG
from owrcli.measurements.model import Clock, Measurements
from owrcli.measurements.replay import Sync
from owrcli.measurements.source import sample, thinned

# Where even the better fixes have residuals this large, blocked paths have spoilt the estimate.
_CLUTTERED_M = 0.08
_JUDGED_EPOCHS = 300


@dataclass(frozen=True)
class Saved:
    """A calibration from an earlier run, checked against this site, and what to call it."""

    calibration: Calibration
    file: str


def usable_part(
    earlier: Calibration | None,
    file: str,
    given: TableReader,
    sync: Sync,
    anchors: Anchors,
    radio: Radio,
    context: Context,
) -> Saved | None:
    """Return what applies of a calibration. Its biases belong to the kind of input it came from."""
    foreign = earlier is not None and earlier.made_from != given.spec.name
    mapped = earlier and earlier.learnt and earlier.learnt.surfaces and earlier.made_from == "log"
    if earlier and mapped and given.spec is DIFFERENCES:
        earlier = without_biases(earlier)  # owr replay has taken those off
    elif given.spec is not LOG and (sync != "smooth" or foreign):
        context.warn(
            "already_synced",
            f"{given.name} holds {given.spec.name}, so --sync and a calibration that was made from "
            "anything else have no effect. Give them to owr replay.",
        )
        earlier = None if foreign else earlier
    elif earlier and foreign:
        raise OwrError(
            f"{file} was made from {earlier.made_from}, whose biases are not those of a log's "
            "stamps. Calibrate from a log, or leave off --calibration."
        )
    return Saved(check_site(earlier, file, anchors, radio, context), file) if earlier else None


def calibrate_alone(recording: Recording, space: Space) -> Calibration:
    """Return what the recording shows with no truth, and no earlier calibration."""
    nothing = np.zeros(len(space.anchors_m), dtype=bool)
    return _self_calibrated(recording, recording.frames.calibration, space, nothing)


def calibrate_for_use(
    recording: Recording, space: Space, saved: Saved | None, context: Context
) -> Calibration:
    """Return the recording's own calibration, under any saved one, and warn of its faults."""
    calibration, settled = recording.frames.calibration, []
    said = [finding for finding in calibration.findings if finding.code in WARNINGS]
    if saved:
        earlier = saved.calibration
        calibration = overlay(calibration, earlier, saved.file, context)
        said += [finding for finding in earlier.findings if finding.code == DOUBTFUL_TRUTH]
        # A calibration made with the survey has already said all it can of each bias.
        settled = [name for name, one in earlier.anchors.items() if one.position or one.bias]
    for finding in said:
        context.warn(finding.code, finding.text)
    if recording.sync == "paper":
        return calibration
    calibration = _self_calibrated(
        recording, calibration, space, np.isin(space.anchors.ids, settled)
    )
    advice.on_biases(calibration, recording.sync, context)
    return calibration


def _self_calibrated(
    recording: Recording, calibration: Calibration, space: Space, settled: Bools
) -> Calibration:
    doubt, unlinked = recording.frames.doubt.without(settled), recording.unlinked & ~settled
    source, ids = recording.source(calibration), space.anchors.ids
    if not (doubt.open.any() or unlinked.any() or source.may_range):
        return calibration
    # Delays need every place that tags went to; a bias that stands out needs fewer.
    found = sample(
        source, SAMPLE_EPOCHS if source.may_range or unlinked.any() else SAMPLE_EPOCHS // 2
    )
    found = Corrections.of(replace(calibration, tags={}), source, recording.sync).apply(found)
    plain = _estimated(found, calibration, space, doubt, unlinked, source.names)
    if found.after_s is not None:  # the residuals of slow rounds are mostly the tag's own motion
        return plain
    added_m = np.nan_to_num(column(plain, ids, "bias")) - np.nan_to_num(
        column(calibration, ids, "bias")
    )
    after = replace(Corrections.of(plain, source, recording.sync), bias_m=added_m).apply(found)
    if np.median(misfits_m(thinned(after, _JUDGED_EPOCHS), space)) < _CLUTTERED_M:
        return plain
    ranged = (found.clock == Clock.NONE).any()
    found = clear_only(found, space, (doubt.open | unlinked) & ~ranged)
    return _estimated(found, calibration, space, doubt, unlinked, source.names)


def _estimated(
    found: Measurements,
    calibration: Calibration,
    space: Space,
    doubt: Doubt,
    unlinked: Bools,
    names: list[str],
) -> Calibration:
    ranges, ids = found.clock == Clock.NONE, space.anchors.ids
    if doubt.open.any():
        biases = estimate_biases(found.select(np.flatnonzero(~ranges)), space, doubt)
        calibration = biases.added_to(calibration, ids, "blinks")
    if not (ranges.any() or unlinked.any()):
        return calibration
    known = np.flatnonzero(np.isin(names, list(calibration.tags)))
    own_m = np.zeros(len(names))
    own_m[known] = [calibration.tags[names[n]].delay for n in known]
    found = replace(found, value_m=found.value_m - (own_m[found.epochs.tag] * ranges)[found.epoch])
    delays = estimate_delays(found, space, unlinked | (doubt.open & ranges.all()), known)
    tags = delays.tags.of_tags([names[tag] for tag in delays.tag])
    calibration = delays.anchors.added_to(calibration, ids, "ranges" if ranges.any() else "blinks")
    return replace(calibration, tags=calibration.tags | tags)
