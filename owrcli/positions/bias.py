"""What is left of each anchor's error when the frames have done what they can.

On a one-master site that is the master's delay and any reflected link. Tags at known places show
it directly. Without them, blinks heard by anchors to spare show most of it.
"""

from dataclasses import dataclass, replace

import numpy as np

from owrcli.arrays import (
    Floats,
    concatenate,
    group_mean,
    group_quantile,
    group_scatter,
    group_sum,
    spread_evenly,
    take,
)
from owrcli.arrivals.model import Arrivals, Source, join, sample
from owrcli.calibration.document import Calibration
from owrcli.calibration.findings import DOUBTFUL_TRUTH, OPEN_DELAYS
from owrcli.clocks.noise import USUAL_NOISE_M
from owrcli.context import Context, Finding, counted, listing
from owrcli.errors import OwrError
from owrcli.positions.block import blocks, pick
from owrcli.positions.choice import solve
from owrcli.positions.noise import SAMPLE_BLINKS, cells
from owrcli.positions.space import Space
from owrcli.truth import Truth

# Over fewer cells than this, a bias cannot be told from their multipath.
_FEWEST_PLACES = 3
# An anchor is given a bias of any size only on evidence this strong, and this large.
_GROSS_SIGMAS = 4.0
_GROSS_M = 0.2
_ANY_SIZE_M = 1e3
_ROUNDS = 12
_FEWEST_BLINKS = 10
# Multipath leaves less than the first of these, and never the second.
_DOUBTFUL_TRUTH_M = 0.25
_WRONG_TRUTH_M = 0.6
_MOST_TRUTH_BLINKS = 20_000


@dataclass(frozen=True)
class Biases:
    """One row an anchor; NaN where the blinks say nothing."""

    bias_m: Floats
    sigma_m: Floats


def with_biases(
    calibration: Calibration,
    source: Source,
    space: Space,
    doubt_m: Floats,
    truth: Truth | None,
    context: Context,
) -> Calibration:
    """Add biases from the truth if there is one, else from the blinks where there is doubt."""
    if truth:
        found, scatter_m = _from_truth(
            *_at_known_places(source, space, truth, context), space.anchors_m
        )
    elif not np.isnan(doubt_m).all():
        found = _from_blinks(sample(source, SAMPLE_BLINKS), space, doubt_m)
    else:
        return calibration
    anchors, ids = dict(calibration.anchors), source.anchors.ids
    for n in np.flatnonzero(~np.isnan(found.bias_m)):
        anchors[ids[n]] = replace(
            anchors[ids[n]],
            bias=float(found.bias_m[n]),
            bias_sigma=float(found.sigma_m[n]),
            bias_from="truth" if truth else "blinks",
        )
    said = calibration.findings
    if truth:
        said = [finding for finding in said if finding.code not in OPEN_DELAYS]
        said += _doubts(found, scatter_m, doubt_m, truth.file)
        if unseen := [name for name in ids if anchors[name].bias is None]:
            text = f"Too few blinks with truth reached {listing(unseen)} to measure a bias."
            said.append(Finding("no_bias", f"{text} Record a tag near there too."))
    return replace(calibration, anchors=anchors, findings=said)


def _doubts(found: Biases, scatter_m: float, doubt_m: Floats, file: str) -> list[Finding]:
    """Wrong truth shows as errors that no bias explains, or as biases that the frames rule out."""
    remedy = "Check its axes, heights, units and times; owr report shows how it differs from fixes."
    if scatter_m > _WRONG_TRUTH_M:
        raise OwrError(
            f"{file} does not fit the blinks: at best, arrivals are still {scatter_m:.2f} m "
            f"off. {remedy}"
        )
    ruled_out = np.isnan(doubt_m) & (np.abs(found.bias_m) > _DOUBTFUL_TRUTH_M)
    if scatter_m > _DOUBTFUL_TRUTH_M or ruled_out.sum() > 1:
        text = f"The biases may be wrong, since {file} fits the blinks and frames poorly. {remedy}"
        return [Finding(DOUBTFUL_TRUTH, text)]
    return []


def _at_known_places(
    source: Source, space: Space, truth: Truth, context: Context
) -> tuple[Arrivals, Floats]:
    """Return a share of the blinks that have truth, and their places."""
    blinks = concatenate([source.read(window).blinks for window in source.windows])
    coded = replace(blinks, tag=truth.codes(source.names, blinks.tag))
    place_m = truth.match(coded, context).position_m - space.origin_m
    known = ~np.isnan(place_m[:, 0])
    if known.sum() < _FEWEST_BLINKS:
        raise OwrError(
            f"Only {counted(int(known.sum()), 'blink')} of {len(known):,} matched {truth.file}. "
            + truth.contrast(source.names, blinks)
        )
    if space.free == 2:
        place_m[np.isnan(place_m[:, 2]), 2] = space.height_m
    if np.isnan(place_m[known]).any():
        raise OwrError(f"{truth.file} has no z, which a bias needs. Add it, or give --height.")
    chosen, parts, start = np.flatnonzero(known), [], 0
    chosen = chosen[spread_evenly(len(chosen), _MOST_TRUTH_BLINKS)]
    for window in source.windows:
        arrivals = source.read(window)
        end = start + len(arrivals.blinks)
        parts.append(arrivals.select(chosen[(chosen >= start) & (chosen < end)] - start))
        start = end
    return join(parts), place_m[chosen]


def _from_truth(arrivals: Arrivals, truth_m: Floats, anchors_m: Floats) -> tuple[Biases, float]:
    """Split errors into blinks' send times and anchors' biases. Also returns the scatter left."""
    heard, size, count = arrivals.heard.synced(), len(anchors_m), len(truth_m)
    heard = take(heard, np.bincount(heard.blink)[heard.blink] > 1)
    blink, anchor = heard.blink, heard.anchor
    error_m = heard.range_m - np.linalg.norm(truth_m[blink] - anchors_m[anchor], axis=1)
    bias_m = np.zeros(size)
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
    bias_m[blinks < _FEWEST_BLINKS] = np.nan
    if not np.isnan(bias_m).all():
        bias_m -= np.nanmedian(bias_m)
    sigma_m = scatter_m / np.sqrt(np.maximum(blinks, 1)) + 0 * bias_m
    return Biases(bias_m, sigma_m), float(np.median(scatter_m[anchor])) if len(anchor) else 0.0


def _from_blinks(sample: Arrivals, space: Space, doubt_m: Floats) -> Biases:
    """Estimate the biases that `doubt_m` allows, together with the blinks' positions.

    Any anchor in doubt may also turn out grossly early, which a reflected link makes it, and one
    that passes time on may be grossly off either way.
    """
    size, hubs = len(doubt_m), doubt_m > 0
    prior_m, bias_m = np.nan_to_num(doubt_m), _whole_delays_m(sample, hubs, space)
    prior_m[bias_m != 0] = _ANY_SIZE_M
    sigma_m, places = np.nan_to_num(doubt_m), 0.0
    for _ in range(2 * _ROUNDS):
        if (system := _normal_equations(sample.less(bias_m), space)) is None:
            break
        normal, pull, places = system
        pull += normal @ bias_m

        def posterior(widths_m: Floats, normal: Floats = normal, pull: Floats = pull) -> Floats:
            scaled = widths_m[:, None] * normal * widths_m + np.eye(size)
            covariance_m2 = widths_m[:, None] * np.linalg.inv(scaled) * widths_m
            return np.vstack([covariance_m2 @ pull, covariance_m2])

        found = posterior(prior_m)
        # What each anchor would gain if it alone were set free.
        spare = np.maximum(np.diag(normal) - np.sum(normal @ found[1:] * normal, axis=1), 1e-9)
        move_m = (pull - normal @ found[0]) / spare
        open_ = ~np.isnan(doubt_m) & (prior_m < _ANY_SIZE_M)
        gross = open_ & (np.where(hubs, np.abs(move_m), -move_m) > _GROSS_M)
        evidence = np.where(gross, np.abs(move_m) * np.sqrt(spare), 0)
        if freed := evidence.max() > _GROSS_SIGMAS:
            prior_m[evidence.argmax()] = _ANY_SIZE_M
            found = posterior(prior_m)
        before_m, bias_m, sigma_m = bias_m, found[0], np.sqrt(np.abs(np.diag(found[1:])))
        few = places < _FEWEST_PLACES and prior_m.max() < _ANY_SIZE_M
        if not freed and (few or np.abs(bias_m - before_m).max() < 0.002):
            break
    if places < _FEWEST_PLACES:
        mild = prior_m < _ANY_SIZE_M
        sigma_m[mild], bias_m[mild] = np.minimum(np.hypot(sigma_m, bias_m), prior_m)[mild], 0
    estimated = np.where(prior_m > 0, 0, np.nan)
    return Biases(bias_m + estimated, sigma_m + estimated)


def _whole_delays_m(sample: Arrivals, hubs: Floats, space: Space) -> Floats:
    """A master whose stamps carry the radio's whole delay is off by more than the site is wide."""
    heard, count = sample.heard.synced(), len(sample.blinks)
    usual_m = group_quantile(heard.blink, heard.range_m, count)[heard.blink]
    off_m = np.nan_to_num(group_quantile(heard.anchor, heard.range_m - usual_m, len(hubs)))
    return np.where(hubs & (np.abs(off_m) > space.size_m), off_m, 0)


def _normal_equations(sample: Arrivals, space: Space) -> tuple[Floats, Floats, float] | None:
    """Return what the residuals say of the biases, and from about how many cells."""
    size, noise_m = len(space.anchors_m), np.full(len(space.anchors_m), USUAL_NOISE_M)
    solved = []
    for _, block in blocks(sample.heard.synced(), space.anchors_m, noise_m, space.free + 2):
        found = solve(block, space)
        sound = found.settled & (space.beyond_m(found.position_m) < space.size_m)
        solved.append((block.anchor[:, sound], pick(found, sound)))
    if sum(len(found.cost) for _, found in solved) < _FEWEST_BLINKS:
        return None
    ratio = np.concatenate([found.cost / found.spare for _, found in solved])
    usual = max(float(np.quantile(ratio, 0.3)) * 2, 1e-4)
    cell = cells(np.concatenate([found.position_m for _, found in solved], axis=1))
    trust = 1 / (1 + (ratio / usual / 3) ** 2) / np.bincount(cell)[cell] / usual
    normal, pull = np.zeros(size * size), np.zeros(size)
    for anchor, found in solved:
        own, trust = trust[: len(found.cost)], trust[len(found.cost) :]
        weight, total = found.weight, found.weight.sum(axis=0)
        lever = weight * (found.unit - np.einsum("ikn,kn->in", found.unit, weight / total)[:, None])
        moved = np.einsum("ijn,jkn->ikn", found.covariance_m2, lever)
        shared = np.einsum("ikn,iln->kln", lever, moved) + weight[:, None] * weight / total
        normal -= group_sum(
            (anchor[:, None] * size + anchor).ravel(), (shared * own).ravel(), size**2
        )
        normal += group_sum(anchor.ravel() * (size + 1), (weight * own).ravel(), size**2)
        pull += group_sum(anchor.ravel(), (weight * found.residual_m * own).ravel(), size)
    return normal.reshape(size, size), pull, len(cell) / float(np.bincount(cell)[cell].mean())
