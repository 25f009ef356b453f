"""Find the offset between the fixes' clock and the truth's."""

from dataclasses import replace

import numpy as np

from owrcli.common.arrays import Floats, spread_evenly, take
from owrcli.common.context import Context
from owrcli.common.text import listing
from owrcli.errors import OwrError
from owrcli.measurements.model import Epochs
from owrcli.truth.matching import Truth

_SAMPLE = 400
_FINE_SAMPLE = 8_000
_COARSE_STEP_S = 0.25
_MOST_STEPS = 8_000
_STEPS_AT_ONCE = 500
_RIVALS = 12


def _span_s(time_s: Floats) -> tuple[float, float]:
    """Return the first and last time, passing over a few wild ones."""
    time_s = time_s[~np.isnan(time_s)]
    low_s, high_s = np.quantile(time_s, [0.01, 0.99])
    time_s = time_s[np.abs(time_s - (low_s + high_s) / 2) <= 10 * (high_s - low_s)]
    return float(time_s.min()), float(time_s.max())


def find_offset(blinks: Epochs, position_m: Floats, truth: Truth, context: Context) -> float:
    """Return the seconds to add to the blinks' times that bring the fixes closest to the truth."""
    known = (blinks.tag >= 0) & ~np.isnan(position_m[:, 0] + blinks.time_s)
    if np.isnan(truth.places.time_s).any() or not known.any():
        raise OwrError(
            f"--time-offset auto needs times in {truth.file}, and solved fixes of its tags with "
            "times. Leave the option off."
        )
    blinks, position_m = take(blinks, known), position_m[known]
    # Between one blink's truth and the next is a track too.
    truth = replace(truth, form="track") if truth.form == "seq" else truth
    first_s, last_s = _span_s(np.append(truth.places.time_s, truth.places.end_s))
    begin_s, end_s = _span_s(blinks.time_s)
    shorter_s = min(last_s - first_s, end_s - begin_s)
    low_s, high_s = first_s - end_s + shorter_s / 2, last_s - begin_s - shorter_s / 2

    def misfits_m(offsets_s: Floats, most: int) -> Floats:
        rows = np.sort(np.random.default_rng(0).permutation(len(blinks))[:most])
        parts = np.array_split(
            offsets_s, 1 + len(offsets_s) * len(rows) // (_STEPS_AT_ONCE * _SAMPLE)
        )
        found = []
        for part_s in parts:
            tried = take(blinks, np.tile(rows, len(part_s)))
            tried = replace(tried, time_s=tried.time_s + np.repeat(part_s, len(rows)))
            true_m = truth.match(tried, context).position_m.reshape(len(part_s), len(rows), 3)
            found.append(np.linalg.norm((true_m - position_m[rows])[:, :, :2], axis=2))
        error_m = np.sort(np.concatenate(found), axis=1)
        count = np.count_nonzero(~np.isnan(error_m), axis=1)
        # The best nine tenths, of offsets that match a fair share of the fixes.
        kept = np.arange(len(rows)) < np.ceil(0.9 * count)[:, None]
        mean_m2 = np.where(kept, error_m**2, 0).sum(axis=1) / np.maximum(kept.sum(axis=1), 1)
        return np.where((count > 0) & (count >= count.max() / 2), np.sqrt(mean_m2), np.inf)

    steps = int(np.clip((high_s - low_s) / _COARSE_STEP_S, 20, _MOST_STEPS))
    near_s = np.arange(-5, 5, _COARSE_STEP_S)
    likely_s = np.add.outer([0, first_s - begin_s], near_s).ravel()
    offsets_s = np.append(np.linspace(low_s, high_s, steps + 1), likely_s)
    coarse_m = misfits_m(offsets_s, _SAMPLE)
    # A tag that goes round and round fits at every lap, so several offsets get a closer look.
    width_s, results = max((high_s - low_s) / steps, 4 * _COARSE_STEP_S), []
    starts_s: list[float] = []
    for offset_s in offsets_s[np.argsort(coarse_m, kind="stable")].tolist():
        if len(starts_s) < _RIVALS and all(abs(offset_s - n) > 2 * width_s for n in starts_s):
            starts_s.append(offset_s)
    for best_s in sorted(starts_s, key=abs):
        for zoom in range(4):
            tried_s = best_s + np.linspace(-1, 1, 21) * width_s / 6**zoom
            fine_m = misfits_m(tried_s, _FINE_SAMPLE // 4 ** (3 - zoom))
            flat = np.flatnonzero(fine_m == fine_m.min())
            best_s = tried_s[flat[spread_evenly(len(flat), 1)[0]]]
        results.append((float(best_s), float(fine_m.min())))
    least_m = min(misfit_m for _, misfit_m in results)
    best_s, best_m = next(result for result in results if result[1] <= 1.01 * least_m)
    rivals = [f"{s:+.3f}" for s, m in results if m <= 1.2 * least_m and abs(s - best_s) > width_s]
    if not np.median(coarse_m[np.isfinite(coarse_m)] if np.isfinite(best_m) else 0) > 1.5 * best_m:
        context.warn(
            "time_offset",
            "--time-offset auto found no offset that fits clearly better than others (do the tags "
            "move?), so none is applied.",
        )
        return 0.0
    context.warn(
        "time_offset",
        f"--time-offset auto found {best_s:+.3f} s, which is added to the fixes' times."
        + (f" The path repeats: {listing(rivals)} s fit nearly as well." if rivals else ""),
    )
    return best_s
