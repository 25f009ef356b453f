"""Measure each anchor's bias on tags at known places."""

from dataclasses import replace

import numpy as np

from owrcli.arrays import (
    Floats,
    concatenate,
    group_mean,
    group_quantile,
    group_scatter,
    spread_evenly,
)
from owrcli.calibration.document import Calibration
from owrcli.calibration.findings import DOUBTFUL_TRUTH, OPEN_DELAYS
from owrcli.calibration.frames import Doubt
from owrcli.context import Context, Finding, counted, listing
from owrcli.errors import OwrError
from owrcli.measurements.model import Clock, Measurements, join
from owrcli.measurements.source import Source
from owrcli.positions.space import Space
from owrcli.site.evidence import FEWEST_EPOCHS
from owrcli.site.recording import Recording
from owrcli.site.self_calibration import Biases
from owrcli.truth import Truth

_ROUNDS = 12
# Multipath leaves less than the first of these, and never the second.
_DOUBTFUL_TRUTH_M = 0.25
_WRONG_TRUTH_M = 0.6
_MOST_TRUTH_BLINKS = 20_000


def with_truth(recording: Recording, space: Space, truth: Truth, context: Context) -> Calibration:
    """Add the biases that the truth shows."""
    calibration, doubt = recording.frames.calibration, recording.frames.doubt
    source, doubt = (
        recording.source(calibration),
        replace(doubt, open=doubt.open | recording.unlinked),
    )
    known, place_m = _at_known_places(source, space, truth, context)
    found, delays, scatter_m = _from_truth(known, place_m, space.anchors_m, len(source.names))
    calibration = found.added_to(calibration, source.anchors.ids, "truth")
    calibration = replace(calibration, tags=delays.of_tags(source.names))
    said = [finding for finding in calibration.findings if finding.code not in OPEN_DELAYS]
    said += _doubts(found, scatter_m, doubt, truth.file)
    if unseen := [name for name, anchor in calibration.anchors.items() if anchor.bias is None]:
        text = f"Too few blinks with truth reached {listing(unseen)} to measure a bias."
        said.append(Finding("no_bias", f"{text} Record a tag near there too."))
    return replace(calibration, findings=said)


def _doubts(found: Biases, scatter_m: float, doubt: Doubt, file: str) -> list[Finding]:
    """Wrong truth shows as errors that no bias explains, or as biases that the frames rule out."""
    remedy = "Check its axes, heights, units and times; owr report shows how it differs from fixes."
    if scatter_m > _WRONG_TRUTH_M:
        raise OwrError(
            f"{file} does not fit the blinks: at best, arrivals are still {scatter_m:.2f} m "
            f"off. {remedy}"
        )
    ruled_out = ~doubt.open & (np.abs(found.bias_m) > _DOUBTFUL_TRUTH_M)
    if scatter_m > _DOUBTFUL_TRUTH_M or ruled_out.sum() > 1:
        text = f"The biases may be wrong, since {file} fits the blinks and frames poorly. {remedy}"
        return [Finding(DOUBTFUL_TRUTH, text)]
    return []


def _at_known_places(
    source: Source, space: Space, truth: Truth, context: Context
) -> tuple[Measurements, Floats]:
    """Return a share of the blinks that have truth, and their places."""
    blinks = concatenate([source.read(window).epochs for window in source.windows])
    coded = replace(blinks, tag=truth.codes(source.names, blinks.tag))
    place_m = truth.match(coded, context).position_m - space.origin_m
    known = ~np.isnan(place_m[:, 0])
    if known.sum() < FEWEST_EPOCHS:
        raise OwrError(
            f"Only {counted(int(known.sum()), 'blink')} of {len(known):,} matched {truth.file}. "
            + truth.contrast(source.names, blinks)
        )
    if space.axes == 2:
        place_m[np.isnan(place_m[:, 2]), 2] = space.height_m
    if np.isnan(place_m[known]).any():
        raise OwrError(f"{truth.file} has no z, which a bias needs. Add it, or give --height.")
    chosen, parts, start = np.flatnonzero(known), [], 0
    chosen = chosen[spread_evenly(len(chosen), _MOST_TRUTH_BLINKS)]
    for window in source.windows:
        arrivals = source.read(window)
        end = start + len(arrivals.epochs)
        parts.append(arrivals.select(chosen[(chosen >= start) & (chosen < end)] - start))
        start = end
    return join(parts), place_m[chosen]


def _from_truth(
    found: Measurements, truth_m: Floats, anchors_m: Floats, tags: int
) -> tuple[Biases, Biases, float]:
    """Split errors into anchors' biases, and blinks' send times or ranging tags' delays.

    Also returns the scatter left.
    """
    heard, size, count = found.synced(), len(anchors_m), tags + len(truth_m)
    heard = heard.where((heard.sizes > (heard.clock == Clock.FREE))[heard.epoch])
    term = np.where(heard.clock == Clock.FREE, tags + np.arange(len(truth_m)), heard.epochs.tag)
    blink, anchor = term[heard.epoch], heard.anchor
    error_m = heard.value_m - np.linalg.norm(truth_m[heard.epoch] - anchors_m[anchor], axis=1)
    bias_m: Floats = np.zeros(size)
    for _ in range(_ROUNDS):  # medians first, which a blocked path does not drag
        sent_m = group_quantile(blink, error_m - bias_m[anchor], count)
        bias_m = group_quantile(anchor, error_m - sent_m[blink], size)
    left_m = error_m - sent_m[blink] - bias_m[anchor]
    scatter_m = group_scatter(anchor, left_m, size, 0.75)
    trust = np.where(np.abs(left_m) <= 3 * scatter_m[anchor] + 1e-4, 1, 1e-6)
    for _ in range(_ROUNDS):
        sent_m = group_mean(blink, error_m - bias_m[anchor], count, trust)
        bias_m = group_mean(anchor, error_m - sent_m[blink], size, trust)
    blinks = np.bincount(anchor, minlength=size)
    bias_m[blinks < FEWEST_EPOCHS] = np.nan
    usual_m = 0.0 if np.isnan(bias_m).all() else np.nanmedian(bias_m)
    ranges = np.bincount(blink, minlength=count)[:tags]
    delay_m = np.where(ranges < FEWEST_EPOCHS, np.nan, sent_m[:tags] + usual_m)
    bias_m -= usual_m
    sigma_m = scatter_m / np.sqrt(np.maximum(blinks, 1)) + 0 * bias_m
    left = float(np.median(scatter_m[anchor])) if len(anchor) else 0.0
    return Biases(bias_m, sigma_m), Biases(delay_m, left / np.sqrt(np.maximum(ranges, 1))), left
