"""What the residuals say of each anchor, with no truth: when and where it reads long."""

from collections.abc import Iterator
from dataclasses import dataclass

import numpy as np

from owrcli.assessment.reporting.document import AnchorResiduals
from owrcli.common.arrays import (
    MAD_TO_SIGMA,
    Floats,
    Ints,
    concatenate,
    group_quantile,
    group_sum,
    take,
)
from owrcli.common.findings import Finding
from owrcli.common.text import length
from owrcli.estimation.residuals import Residuals, StoredResiduals
from owrcli.formats.documents import optional

_SAMPLE = 100_000
TIME_BINS = 120
_CELLS_ACROSS = 16
_LEAST_CELL_M = 0.25
# A bin or a cell with fewer measurements is left blank.
_FEWEST = 3
# One wild value must not colour a whole cell, and wild places must not stretch the grid.
_WILD_M = 3.0
EDGE_SHARE = 0.001
# A cell with few measurements must not win by chance, so each has this many more that read true.
_PRIOR_ROWS = 10
_TAIL = 0.05
# Noise is as often short as long. Reflections make the long tail this many times the short one, and
# longer than a radio's own error.
_LOPSIDED = 1.5
_NOTABLE_M = 0.15


@dataclass(frozen=True)
class ByAnchor:
    """Mean residuals (m): `over_time` is [anchor, bin] and `over_floor` is [anchor, y, x]."""

    kept: StoredResiduals
    figures: dict[str, AnchorResiduals]
    sample: Residuals
    times_s: Floats
    over_time: Floats
    x_m: Floats
    y_m: Floats
    over_floor: Floats


def by_anchor(kept: StoredResiduals) -> ByAnchor | None:
    if kept.rows == 0:
        return None
    rng, size = np.random.default_rng(0), len(kept.anchors.ids)
    some = concatenate([take(p, rng.random(len(p.tag)) < _SAMPLE / kept.rows) for p in kept.parts])
    low_m, high_m = np.quantile(some.place_m, [EDGE_SHARE, 1 - EDGE_SHARE], axis=0)
    cell_m = max((high_m - low_m).max() / _CELLS_ACROSS, _LEAST_CELL_M)
    wide, deep = ((high_m - low_m) // cell_m + 1).astype(int)
    bins = int(np.clip(kept.rows // (size * _FEWEST**2), 1, TIME_BINS))
    first_s, bin_s = some.time_s.min(), max(float(np.ptp(some.time_s)), 1e-3) / bins
    in_time, on_floor = np.zeros((2, size * bins)), np.zeros((2, size * deep * wide))
    count, blocked = np.zeros((2, size))
    for part in kept.parts:
        anchor, value_m = part.anchor.astype(int), part.residual_m.clip(-_WILD_M, _WILD_M)
        column = ((part.time_s - first_s) // bin_s).clip(0, bins - 1).astype(int)
        x, y = ((part.place_m - low_m) // cell_m).clip(0, [wide - 1, deep - 1]).astype(int).T
        _add(in_time, anchor * bins + column, value_m)
        _add(on_floor, (anchor * deep + y) * wide + x, value_m)
        count += np.bincount(anchor, minlength=size)
        blocked += group_sum(anchor, part.blocked, size)
    x_m, y_m = (
        low + cell_m * (np.arange(n) + 0.5) for low, n in zip(low_m, (wide, deep), strict=True)
    )
    over_floor = _means(on_floor).reshape(size, deep, wide)
    shrunk_m = (on_floor[1] / (on_floor[0] + _PRIOR_ROWS)).reshape(size, deep, wide)
    anchor = some.anchor.astype(int)
    median_m = group_quantile(anchor, some.residual_m, size)
    spread_m = MAD_TO_SIGMA * group_quantile(
        anchor, np.abs(some.residual_m - median_m[anchor]), size
    )
    long_m = group_quantile(anchor, some.residual_m, size, 1 - _TAIL)
    figures = {
        kept.anchors.ids[n]: AnchorResiduals(
            count=int(count[n]),
            left_out_share=float(blocked[n] / count[n]),
            median=optional(median_m[n]),
            spread=optional(spread_m[n]),
            p95=optional(long_m[n]),
            longest_at=_longest_at(shrunk_m[n], x_m, y_m),
        )
        for n in np.flatnonzero(count)
    }
    times_s = first_s + bin_s * (np.arange(bins) + 0.5)
    return ByAnchor(
        kept, figures, some, times_s, _means(in_time).reshape(size, bins), x_m, y_m, over_floor
    )


def _add(sums: Floats, place: Ints, value_m: Floats) -> None:
    sums[0] += np.bincount(place, minlength=sums.shape[1])
    sums[1] += group_sum(place, value_m, sums.shape[1])


def _means(sums: Floats) -> Floats:
    return np.asarray(sums[1] / np.where(sums[0] >= _FEWEST, sums[0], np.nan))


def _longest_at(mean_m: Floats, x_m: Floats, y_m: Floats) -> list[float] | None:
    """Return the middle of the cell in which an anchor reads longest, if that is notably long."""
    row, column = np.unravel_index(mean_m.argmax(), mean_m.shape)
    return [float(x_m[column]), float(y_m[row])] if mean_m.max() > _NOTABLE_M else None


def reflections(by_anchor: ByAnchor) -> Iterator[Finding]:
    short_m, usual_m, long_m = np.quantile(by_anchor.sample.residual_m, [_TAIL, 0.5, 1 - _TAIL])
    short_m, long_m = usual_m - short_m, long_m - usual_m
    if long_m > max(_NOTABLE_M, _LOPSIDED * short_m):
        yield Finding(
            "reflections",
            f"One measurement in twenty reads over {length(long_m)} long, against "
            f"{length(short_m)} short, as reflections make them. Clear the anchors' view.",
        )
