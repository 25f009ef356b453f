"""Find the offset between the fixes' clock and the truth's.

A coarse grid of offsets is tried on a few fixes. The best of those then get a closer look, on ever
finer grids and ever more fixes.
"""

from dataclasses import dataclass, replace

import numpy as np

from owrcli.assessment.reporting.alignment import Align, misfits_m
from owrcli.assessment.reporting.points import Matcher
from owrcli.common.arrays import Floats, Ints, take
from owrcli.common.reporter import Reporter
from owrcli.common.text import listing
from owrcli.errors import OwrError
from owrcli.estimation.tracks.stored import Fixes, StoredFixes
from owrcli.recording.measurements.model import Epochs
from owrcli.recording.truth.matching import Truth

# For speed, the coarse grid is tried on this many fixes, and the finest on this many.
_COARSE_FIXES = 400
_FINE_FIXES = 8_000
# For memory, about this many pairs of an offset and a fix are matched at once.
_ROWS_AT_ONCE = 100_000

# The coarse grid's step. A short search still takes the fewest steps; for speed, a long one takes
# no more than the most.
_COARSE_STEP_S = 0.25
_FEWEST_STEPS = 20
_MOST_STEPS = 8_000
# Two clocks that were meant to agree are within this.
_NEAR_S = 5.0
_NEAR_GRID_S = np.arange(-_NEAR_S, _NEAR_S, _COARSE_STEP_S)

# A tag that goes round and round fits at every lap, so this many offsets get a closer look.
_MOST_CANDIDATES = 12
# A closer look reaches at least this far to each side.
_LEAST_REACH_S = 4 * _COARSE_STEP_S
# A closer look zooms in this often. Each zoom tries these shares of its reach, which is this many
# times shorter than the last (so it still spans that one's steps), on this many times the fixes.
_ZOOMS = 4
_ZOOM_GRID = np.linspace(-1, 1, 21)
_ZOOM_NARROWING = 6
_ZOOM_GROWTH = 4

# Misfits within these ratios of the least are as good as it, and nearly as good.
_AS_GOOD = 1.01
_NEARLY_AS_GOOD = 1.5
# The best offset must beat the typical one by this ratio.
_CLEARLY_BETTER = 1.5
# A time is wild if it lies this many times the span of these quantiles from their middle.
_WILD_SPANS = 10
_SPAN_QUANTILES = (0.01, 0.99)


def find_offset(
    stored: StoredFixes, matcher: Matcher, align: Align | None, reporter: Reporter
) -> float:
    """Return the seconds to add to the fixes' times that bring them closest to the truth."""
    search = OffsetSearch.of(stored, matcher)
    if search is None:
        raise OwrError(
            "--time-offset auto needs times in the truth, and solved fixes of its tags with "
            "times. Leave the option off."
        )
    offsets_s = search.best_s(align)
    if not offsets_s:
        reporter.warn(
            "time_offset",
            "--time-offset auto found no offset that fits clearly better than others (do the tags "
            f"move?), so none is applied. It tries {_MOST_STEPS:,} offsets at most, so cut a "
            "long recording short with --start and --end.",
        )
        return 0.0
    best_s, *rivals_s = offsets_s
    text = f"--time-offset auto found {best_s:+.3f} s, which is added to the fixes' times."
    if rivals_s:
        rivals = listing(f"{rival_s:+.3f}" for rival_s in rivals_s)
        text += f" The path repeats: {rivals} s fit nearly as well."
    reporter.warn("time_offset", text)
    return best_s


@dataclass(frozen=True)
class _Minimum:
    """An offset that fits better than those around it, and the error that it leaves."""

    offset_s: float
    misfit_m: float


@dataclass(frozen=True)
class OffsetSearch:
    """Solved fixes in a random order, and their truth. Offsets are added to the fixes' times."""

    blinks: Epochs
    position_m: Floats
    truth: Truth

    @classmethod
    def of(cls, stored: StoredFixes, matcher: Matcher) -> "OffsetSearch | None":
        """Take the part with the most fixes to go by, if the truth and any fixes have times."""

        def usable(fixes: Fixes) -> Fixes:
            solved = ~np.isnan(fixes.position_m[:, 0])
            timed = ~np.isnan(fixes.time_s)
            in_truth = matcher.truth_tag[fixes.tag] >= 0
            return take(fixes, solved & timed & in_truth)

        if matcher.truth is None or not matcher.truth.span:
            return None
        fixes = max(map(usable, stored), key=lambda fixes: len(fixes.row))
        if len(fixes.row) == 0:
            return None
        fixes = take(fixes, np.random.default_rng(0).permutation(len(fixes.row))[:_FINE_FIXES])
        truth, tag = matcher.truth.of_tags(matcher.truth_tag[fixes.tag])
        if np.isnan(truth.places.time_s).any():
            return None
        if truth.form == "seq":  # between one blink's truth and the next is a track too
            truth = replace(truth, form="track")
        return cls(replace(fixes.blinks, tag=tag), fixes.position_m, truth)

    def misfits_m(self, offsets_s: Floats, most_fixes: int, align: Align | None) -> Floats:
        """Return the trimmed RMS error that each offset leaves.

        It is infinite for an offset that matches under half as many fixes as another does.
        """
        rows = np.arange(min(most_fixes, len(self.blinks)))
        # Heights are the worst measured, and count only if the truth may be tipped over.
        axes = 3 if align == "rigid" and self._has_heights() else 2
        batches = 1 + len(offsets_s) * len(rows) // _ROWS_AT_ONCE
        misfits = []
        counts = []
        for batch_s in np.array_split(offsets_s, batches):
            true_m = self._truths_m(rows, batch_s)
            misfits.append(misfits_m(true_m[:, :, :axes], self.position_m[rows, :axes], align))
            counts.append(np.count_nonzero(~np.isnan(true_m[:, :, 0]), axis=1))
        misfit_m = np.concatenate(misfits)
        matched = np.concatenate(counts)
        if align:  # a frame fits a part of the path better than the whole, so the share counts too
            misfit_m = misfit_m * np.sqrt(len(rows) / matched.clip(1))
        matches_enough = (matched > 0) & (matched >= matched.max() / 2)
        return np.where(matches_enough, misfit_m, np.inf)

    def nearby_s(self, offset_s: float, align: Align | None) -> float:
        """Return the best offset within a few seconds of this one: a quick look."""
        grid_s = offset_s + _NEAR_GRID_S
        start_s = grid_s[self.misfits_m(grid_s, _COARSE_FIXES, align).argmin()]
        return self._look_closer(start_s, _COARSE_STEP_S, _COARSE_FIXES, align).offset_s

    def best_s(self, align: Align | None) -> list[float]:
        """Return the best offset and then its rivals, or nothing if none is clearly best.

        Of several that are as good, the best is the one whose search began nearest to zero.
        """
        truth_start_s, truth_end_s = _span_s(
            np.append(self.truth.places.time_s, self.truth.places.end_s)
        )
        fixes_start_s, fixes_end_s = _span_s(self.blinks.time_s)
        # At least half of the shorter recording must overlap the longer.
        overlap_s = min(truth_end_s - truth_start_s, fixes_end_s - fixes_start_s) / 2
        low_s = truth_start_s - fixes_end_s + overlap_s
        high_s = truth_end_s - fixes_start_s - overlap_s
        steps = int(np.clip((high_s - low_s) / _COARSE_STEP_S, _FEWEST_STEPS, _MOST_STEPS))
        grid_s = np.linspace(low_s, high_s, steps + 1)
        # It is likeliest that the clocks nearly agree, or that both recordings began together.
        likely_s = np.add.outer([0, truth_start_s - fixes_start_s], _NEAR_GRID_S).ravel()
        coarse_s = np.append(grid_s, likely_s)
        coarse_m = self.misfits_m(coarse_s, _COARSE_FIXES, align)

        likeliest = len(grid_s) + coarse_m[len(grid_s) :].argmin()
        by_merit_s = coarse_s[[likeliest, *np.argsort(coarse_m, kind="stable")]]
        reach_s = max((high_s - low_s) / steps, _LEAST_REACH_S)
        minima = [
            self._look_closer(start_s, reach_s, _FINE_FIXES, align)
            for start_s in sorted(_candidates_s(by_merit_s, 2 * reach_s), key=abs)
        ]
        return _best_and_rivals_s(minima, coarse_m, reach_s)

    def _look_closer(
        self, offset_s: float, reach_s: float, most_fixes: int, align: Align | None
    ) -> _Minimum:
        """Zoom in on the least misfit within about `reach_s` of an offset."""
        for zoom in range(_ZOOMS):
            grid_s = offset_s + _ZOOM_GRID * reach_s / _ZOOM_NARROWING**zoom
            fixes = max(most_fixes // _ZOOM_GROWTH ** (_ZOOMS - 1 - zoom), _COARSE_FIXES)
            misfit_m = self.misfits_m(grid_s, fixes, align)
            tied = np.flatnonzero(misfit_m == misfit_m.min())
            offset_s = grid_s[tied[len(tied) // 2]]
        return _Minimum(float(offset_s), float(misfit_m.min()))

    def _truths_m(self, rows: Ints, offsets_s: Floats) -> Floats:
        """Return the truth of these fixes at each offset, as [offset, fix, axis]."""
        blinks = take(self.blinks, np.tile(rows, len(offsets_s)))
        blinks = replace(blinks, time_s=blinks.time_s + np.repeat(offsets_s, len(rows)))
        return self.truth.match(blinks, Reporter()).position_m.reshape(len(offsets_s), -1, 3)

    def _has_heights(self) -> bool:
        in_truth = np.isfinite(self.truth.places.position_m[:, 2]).all()
        in_fixes = np.isfinite(self.position_m[:, 2]).all()
        return bool(in_truth and in_fixes)


def _span_s(time_s: Floats) -> tuple[float, float]:
    """Return the first and last time, passing over a few wild ones."""
    time_s = time_s[~np.isnan(time_s)]
    low_s, high_s = np.quantile(time_s, _SPAN_QUANTILES)
    time_s = time_s[np.abs(time_s - (low_s + high_s) / 2) <= _WILD_SPANS * (high_s - low_s)]
    return float(time_s.min()), float(time_s.max())


def _candidates_s(by_merit_s: Floats, apart_s: float) -> list[float]:
    """Return the first few offsets, passing over each that is within `apart_s` of one taken."""
    taken_s: list[float] = []
    for offset_s in by_merit_s.tolist():
        if all(abs(offset_s - other_s) > apart_s for other_s in taken_s):
            taken_s.append(offset_s)
        if len(taken_s) == _MOST_CANDIDATES:
            break
    return taken_s


def _best_and_rivals_s(minima: list[_Minimum], coarse_m: Floats, apart_s: float) -> list[float]:
    """Return the first offset that is as good as any, and then those elsewhere that nearly are.

    The list is empty unless the least misfit clearly beats the typical one of the coarse grid.
    """
    least_m = min(minimum.misfit_m for minimum in minima)
    if np.isinf(least_m):
        return []
    typical_m = np.median(coarse_m[np.isfinite(coarse_m)])
    if typical_m <= _CLEARLY_BETTER * least_m:
        return []
    best = next(minimum for minimum in minima if minimum.misfit_m <= _AS_GOOD * least_m)
    rivals_s = [
        minimum.offset_s
        for minimum in minima
        if minimum.misfit_m <= _NEARLY_AS_GOOD * least_m
        and abs(minimum.offset_s - best.offset_s) > apart_s
    ]
    return [best.offset_s, *rivals_s]
