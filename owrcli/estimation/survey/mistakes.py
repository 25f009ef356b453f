"""Mistakes in an anchors file that would make fixes wrong: two ids swapped, an anchor misplaced.

Two-way links show them best. Where there are none, the tags' residuals are the evidence.
"""

from collections.abc import Callable
from dataclasses import replace
from functools import partial
from itertools import combinations

import numpy as np

from owrcli.common.arrays import Floats, group_mean
from owrcli.common.context import Finding
from owrcli.common.text import naturally
from owrcli.errors import OwrError
from owrcli.estimation.calibration.findings import MIN_EXCESS_M
from owrcli.estimation.fixes.space import Space
from owrcli.estimation.site.adjustment import cost, unmoved
from owrcli.estimation.site.delays import estimate_delays
from owrcli.estimation.site.observations import Links, Observations, observe, without_delays
from owrcli.estimation.site.recording import Recording
from owrcli.estimation.site.screening import misfits_m
from owrcli.estimation.survey.check import find_moves
from owrcli.files.anchors import Anchors
from owrcli.files.calibration import Calibration
from owrcli.measurements.model import Clock, Measurements
from owrcli.measurements.source import Source, sample

# Swaps are tried among this many of the anchors that fit worst.
_SUSPECTS = 8
# A swap is sought only if the misfit is this large. This many are judged, and two are rivals if
# their chi-squared is this close.
_GROSS_M = 0.2
_JUDGED = 3
_RIVAL_CHI2 = 10.0
_EPOCHS = 150
# A misplaced anchor is sought if the misfit is this large, and must gain this much chi-squared.
_NOTABLE_M = 0.045
_LEAST_GAIN = 30.0
# On a larger site that search takes too long for every run, and is left to owr survey.
_MOST_ANCHORS = 60
# The links' common delay is read at this quantile, under the reflections.
_DELAY_QUANTILE = 0.3
# A long link may be a reflection, so it counts only beyond this.
_LONG_M = 2 * MIN_EXCESS_M
# Moves are not believed if more than one anchor in this many needs one.
_ANCHORS_A_MOVE = 3


def _excess_m(links: Links, anchors: Anchors) -> Floats:
    """Return how long each link reads, less the delays that they typically share."""
    over_m = links.range_m - anchors.distance_m(links.one, links.other)
    return np.asarray(over_m - np.quantile(over_m, _DELAY_QUANTILE))


def _of_links(links: Links, anchors: Anchors) -> tuple[float, Floats]:
    """Only links that read short count in full, since a reflection explains long ones."""
    size, left_m = len(anchors.ids), _excess_m(links, anchors)
    wrong_m = np.maximum(-left_m - MIN_EXCESS_M, 0)
    each_m = group_mean(np.append(links.one, links.other), np.tile(np.abs(left_m), 2), size)
    long = np.count_nonzero(left_m > _LONG_M)
    return float(wrong_m.sum() + long * MIN_EXCESS_M), each_m


def _delays_explain(found: Measurements, space: Space) -> bool:
    """A swap leaves residuals that no delays remove. Seeing that they do spares a slow search."""
    size = len(space.anchors_m)
    if size > _MOST_ANCHORS or (found.clock == Clock.NONE).any():
        return False
    late = estimate_delays(found, space, np.ones(size, dtype=bool), np.zeros(0, dtype=int)).anchors
    after = replace(found, value_m=found.value_m - late.bias_m[found.anchor])
    # They remove anything that is measured at a few places only, but are then not settled.
    return bool(late.sigma_m.max() < _GROSS_M and misfits_m(after, space).max() < _NOTABLE_M)


def swapped_back(
    anchors: Anchors,
    bare: Calibration,
    source: Callable[[Anchors], Source],
    height_m: float | None,
    wired: bool,
    least_m: float = _GROSS_M,
) -> tuple[Anchors, list[Finding]]:
    """Return the anchors with two ids exchanged, if that and nothing else makes the log fit.

    A quick misfit picks the likeliest swaps, and an adjustment of the delays judges them.
    """
    links, size = Links.two_way(bare, anchors.ids), len(anchors.ids)

    def misfit(tried: Anchors) -> tuple[float, Floats]:
        if len(links.one) > size:
            return _of_links(links, tried)
        each_m = misfits_m(sample(source(tried), _EPOCHS), Space(tried, height_m))
        return float(each_m.max()), each_m

    before_m, each_m = misfit(anchors)
    if before_m < least_m:
        return anchors, []
    # A swap shortens as many links as it lengthens, and reflections shorten none.
    if len(links.one) > size and _excess_m(links, anchors).min() > -MIN_EXCESS_M:
        return anchors, []
    by_tags = least_m and len(links.one) <= size
    if by_tags and _delays_explain(sample(source(anchors), _EPOCHS), Space(anchors, height_m)):
        return anchors, []
    swaps = []
    for pair in combinations(np.sort(np.argsort(-each_m)[:_SUSPECTS]).tolist(), 2):
        position_m = anchors.position_m.copy()
        position_m[list(pair)] = position_m[list(pair[::-1])]
        names = " and ".join(sorted((anchors.ids[n] for n in pair), key=naturally))
        swaps.append((misfit(tried := replace(anchors, position_m=position_m))[0], names, tried))
    swaps = [swap for swap in sorted(swaps, key=lambda swap: swap[0]) if swap[0] < before_m]
    if not (swaps := swaps[:_JUDGED]):
        return anchors, []
    fits = []
    for _, names, tried in [(before_m, "", anchors), *swaps]:
        if len(links.one) > size:
            seen = Observations.of_links(links, size)
        else:
            seen = observe(source(tried), bare, tried, wired)
        layout = unmoved(seen, tried.position_m, height_m)
        fits.append((cost(layout, seen, layout), names, tried))
    as_given, fits = fits[0][0], sorted(fits, key=lambda fit: fit[0])
    least, names, found = fits[0]
    if as_given - least < _LEAST_GAIN:
        return anchors, []
    if fits[1][0] - least < _RIVAL_CHI2:
        raise OwrError(
            f"{anchors.file}: {names} seem swapped, or else {fits[1][1]}. The layout is "
            "symmetric, so the log fits either way, but one mirrors every fix. Check both pairs."
        )
    text = (
        f"{names} seem swapped in {anchors.file}: the log fits only with their positions "
        "exchanged, so it is solved that way. Correct the file."
    )
    return found, [Finding("swapped_anchors", text)]


def mended(opened: Callable[[Anchors], Recording], space: Space) -> tuple[Recording, Space]:
    """Open a recording on its survey, or on a corrected one, with a finding that says so."""
    anchors, height_m = space.anchors, space.given_height_m
    recording = opened(anchors)
    own = recording.frames.calibration
    if recording.sync == "paper":
        return recording, space
    links, bare = Links.two_way(own, anchors.ids), without_delays(own)
    source, wired = partial(_source, recording, bare), recording.sync == "wired"
    found, said = swapped_back(anchors, bare, source, height_m, wired)
    if not said and len(links.one) <= len(anchors.ids):
        found, said = _moved_back(recording, bare, space)
        if len(said) > 1:  # a swap that the quick misfit made light of
            swap = swapped_back(anchors, bare, source, height_m, wired, 0.0)
            found, said = swap if swap[1] else (found, said)
    if not said:
        return recording, space
    recording = opened(found)
    own = recording.frames.calibration
    frames = replace(recording.frames, calibration=replace(own, findings=said + own.findings))
    return replace(recording, frames=frames), space.resurveyed(found)


def _source(recording: Recording, bare: Calibration, tried: Anchors) -> Source:
    return recording.source_at(tried, bare)


def _moved_back(
    recording: Recording, bare: Calibration, space: Space
) -> tuple[Anchors, list[Finding]]:
    """Return the anchors with any moved whose residuals no delay explains."""
    anchors, source = space.anchors, recording.source_at(space.anchors, bare)
    if (
        len(anchors.ids) > _MOST_ANCHORS
        or misfits_m(sample(source, _EPOCHS), space).max() < _NOTABLE_M
    ):
        return anchors, []
    seen = observe(source, bare, anchors, recording.sync == "wired")
    if seen.tags is None:
        return anchors, []
    moves = find_moves(seen, anchors.position_m, space.given_height_m)
    if moves.gain < _LEAST_GAIN or moves.needed.sum() > len(anchors.ids) / _ANCHORS_A_MOVE:
        return anchors, []
    position_m = np.where(moves.needed[:, None], moves.layout.position_m, anchors.position_m)
    said = [
        Finding(
            "misplaced_anchor",
            f"The tags' residuals put anchor {anchors.ids[n]} at "
            f"({', '.join(f'{v:z.2f}' for v in position_m[n])}), "
            f"{np.linalg.norm(position_m[n] - anchors.position_m[n]):.2f} m from its entry in "
            f"{anchors.file}, so it is taken to be there. Measure it again and correct the file.",
        )
        for n in np.flatnonzero(moves.needed)
    ]
    doubt_m = np.linalg.norm(moves.sigma_m, axis=1) * moves.needed
    doubt_m += 0 if anchors.doubt_m is None else anchors.doubt_m
    return replace(anchors, position_m=position_m, doubt_m=doubt_m), said
