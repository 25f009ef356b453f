"""Find the offset between the fixes' clock and the truth's."""

from dataclasses import dataclass, replace

import numpy as np

from owrcli.assessment.reporting.alignment import Align, misfits_m
from owrcli.assessment.reporting.points import Matcher
from owrcli.common.arrays import Floats, spread_evenly, take
from owrcli.common.reporter import Reporter
from owrcli.common.text import listing
from owrcli.errors import OwrError
from owrcli.estimation.tracks.stored import Fixes, StoredFixes
from owrcli.recording.measurements.model import Epochs
from owrcli.recording.truth.matching import Truth

_SAMPLE = 400
_FINE_SAMPLE = 8_000
_COARSE_STEP_S = 0.25
_MOST_STEPS = 8_000
_ROWS_AT_ONCE = 100_000
# Two clocks that were meant to agree are within this.
_NEAR_S = 5.0
_MOST_RIVALS = 12
# Misfits within these ratios of the least are as good as it, and nearly as good.
_AS_GOOD = 1.01
_NEARLY_AS_GOOD = 1.5
# The best offset must beat the typical one by this ratio.
_CLEARLY_BETTER = 1.5
# A time is wild if it lies this many times the span of these quantiles from their middle.
_SPAN_QUANTILES = (0.01, 0.99)
_WILD_SPANS = 10
# A short search still takes this many steps, and each closer look is this wide at least.
_FEWEST_STEPS = 20
_LEAST_WIDTH_S = 4 * _COARSE_STEP_S
# A closer look zooms in this often. Each zoom tries these shares of its width, which is this many
# times narrower than the last (so it still spans that one's steps), on this many times the fixes.
_ZOOMS = 4
_ZOOM_GRID = np.linspace(-1, 1, 21)
_ZOOM_NARROWING = 6
_ZOOM_GROWTH = 4


def _span_s(time_s: Floats) -> tuple[float, float]:
    """Return the first and last time, passing over a few wild ones."""
    time_s = time_s[~np.isnan(time_s)]
    low_s, high_s = np.quantile(time_s, _SPAN_QUANTILES)
    time_s = time_s[np.abs(time_s - (low_s + high_s) / 2) <= _WILD_SPANS * (high_s - low_s)]
    return float(time_s.min()), float(time_s.max())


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
            timed = ~np.isnan(fixes.position_m[:, 0] + fixes.time_s)
            return take(fixes, timed & (matcher.code[fixes.tag] >= 0))

        if matcher.truth is None or not matcher.truth.span:
            return None
        fixes = max(map(usable, stored), key=lambda fixes: len(fixes.row))
        if len(fixes.row) == 0:
            return None
        fixes = take(fixes, np.random.default_rng(0).permutation(len(fixes.row))[:_FINE_SAMPLE])
        truth, code = matcher.truth.of_tags(matcher.code[fixes.tag])
        if np.isnan(truth.places.time_s).any():
            return None
        # Between one blink's truth and the next is a track too.
        truth = replace(truth, form="track") if truth.form == "seq" else truth
        return cls(replace(fixes.blinks, tag=code), fixes.position_m, truth)

    def misfits_m(self, offsets_s: Floats, most: int, align: Align | None) -> Floats:
        """An offset that matches under half as many fixes as another does has no misfit."""
        rows, found, counts = np.arange(min(most, len(self.blinks))), [], []
        # Heights are the worst measured, and count only if the truth may be tipped over.
        heights = self.truth.places.position_m[:, 2].sum() + self.position_m[:, 2].sum()
        axes = 3 if align == "rigid" and np.isfinite(heights) else 2
        for part_s in np.array_split(offsets_s, 1 + len(offsets_s) * len(rows) // _ROWS_AT_ONCE):
            tried = take(self.blinks, np.tile(rows, len(part_s)))
            tried = replace(tried, time_s=tried.time_s + np.repeat(part_s, len(rows)))
            true_m = self.truth.match(tried, Reporter()).position_m.reshape(len(part_s), -1, 3)
            found.append(misfits_m(true_m[:, :, :axes], self.position_m[rows, :axes], align))
            counts.append(np.count_nonzero(~np.isnan(true_m[:, :, 0]), axis=1))
        count = np.concatenate(counts)
        # A frame fits a part of the path better than the whole, so with one the share counts too.
        misfit_m = np.concatenate(found) * (np.sqrt(len(rows) / count.clip(1)) if align else 1)
        return np.where((count > 0) & (count >= count.max() / 2), misfit_m, np.inf)

    def _refined(
        self, offset_s: float, width_s: float, most: int, align: Align | None
    ) -> tuple[float, float]:
        for zoom in range(_ZOOMS):
            tried_s = offset_s + _ZOOM_GRID * width_s / _ZOOM_NARROWING**zoom
            fixes = max(most // _ZOOM_GROWTH ** (_ZOOMS - 1 - zoom), _SAMPLE)
            fine_m = self.misfits_m(tried_s, fixes, align)
            flat = np.flatnonzero(fine_m == fine_m.min())
            offset_s = tried_s[flat[spread_evenly(len(flat), 1)[0]]]
        return float(offset_s), float(fine_m.min())

    def nearby_s(self, offset_s: float, align: Align | None) -> float:
        """Return the best offset within a few seconds of this one: a quick look."""
        offsets_s = offset_s + np.arange(-_NEAR_S, _NEAR_S, _COARSE_STEP_S)
        start_s = offsets_s[self.misfits_m(offsets_s, _SAMPLE, align).argmin()]
        return self._refined(start_s, _COARSE_STEP_S, _SAMPLE, align)[0]

    def best_s(self, align: Align | None) -> list[float]:
        """Return the best offset and then its rivals, or nothing if none is clearly best."""
        places = self.truth.places
        first_s, last_s = _span_s(np.append(places.time_s, places.end_s))
        begin_s, end_s = _span_s(self.blinks.time_s)
        shorter_s = min(last_s - first_s, end_s - begin_s)
        low_s, high_s = first_s - end_s + shorter_s / 2, last_s - begin_s - shorter_s / 2
        steps = int(np.clip((high_s - low_s) / _COARSE_STEP_S, _FEWEST_STEPS, _MOST_STEPS))
        likely_s = np.add.outer(
            [0, first_s - begin_s], np.arange(-_NEAR_S, _NEAR_S, _COARSE_STEP_S)
        )
        offsets_s = np.append(np.linspace(low_s, high_s, steps + 1), likely_s)
        coarse_m = self.misfits_m(offsets_s, _SAMPLE, align)
        # A tag that goes round and round fits at every lap, so several offsets get a closer look.
        width_s, starts_s = max((high_s - low_s) / steps, _LEAST_WIDTH_S), list[float]()
        best_first = np.argsort(coarse_m, kind="stable")
        likeliest = len(offsets_s) - likely_s.size + coarse_m[-likely_s.size :].argmin()
        for offset_s in offsets_s[[likeliest, *best_first]].tolist():
            if len(starts_s) < _MOST_RIVALS and all(
                abs(offset_s - n) > 2 * width_s for n in starts_s
            ):
                starts_s.append(offset_s)
        results = [
            self._refined(s, width_s, _FINE_SAMPLE, align) for s in sorted(starts_s, key=abs)
        ]
        least_m = min(misfit_m for _, misfit_m in results)
        if (
            np.isinf(least_m)
            or np.median(coarse_m[np.isfinite(coarse_m)]) <= _CLEARLY_BETTER * least_m
        ):
            return []
        best_s = next(s for s, misfit_m in results if misfit_m <= _AS_GOOD * least_m)
        rivals_s = [s for s, m in results if m <= _NEARLY_AS_GOOD * least_m]
        return [best_s, *(s for s in rivals_s if abs(s - best_s) > width_s)]


def find_offset(
    stored: StoredFixes, matcher: Matcher, align: Align | None, reporter: Reporter
) -> float:
    """Return the seconds to add to the fixes' times that bring them closest to the truth."""
    if (search := OffsetSearch.of(stored, matcher)) is None:
        raise OwrError(
            "--time-offset auto needs times in the truth, and solved fixes of its tags with "
            "times. Leave the option off."
        )
    if not (found_s := search.best_s(align)):
        reporter.warn(
            "time_offset",
            "--time-offset auto found no offset that fits clearly better than others (do the tags "
            f"move?), so none is applied. It tries {_MOST_STEPS:,} offsets at most, so cut a "
            "long recording short with --start and --end.",
        )
        return 0.0
    rivals = listing(f"{offset_s:+.3f}" for offset_s in found_s[1:])
    reporter.warn(
        "time_offset",
        f"--time-offset auto found {found_s[0]:+.3f} s, which is added to the fixes' times."
        + (f" The path repeats: {rivals} s fit nearly as well." if len(found_s) > 1 else ""),
    )
    return found_s[0]
