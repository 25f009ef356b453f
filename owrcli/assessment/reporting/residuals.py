"""What the residuals say of each anchor, with no truth: when and where it reads long."""

from collections.abc import Iterator
from dataclasses import dataclass

import numpy as np

from owrcli.assessment.reporting.document import AnchorResiduals
from owrcli.assessment.reporting.points import sample
from owrcli.common.arrays import MAD_TO_SIGMA, Floats, Ints, group_quantile, group_sum
from owrcli.common.findings import Finding
from owrcli.common.text import length
from owrcli.estimation.residuals import Residuals, StoredResiduals
from owrcli.formats.documents import optional

# For memory, quantiles are taken from a sample of about this many residuals.
_SAMPLE_ROWS = 100_000

# Every chart over time has at most this many bins.
MOST_TIME_BINS = 120
# A short recording has fewer, so that each anchor has about this many residuals in each.
_ROWS_PER_BIN = 9
# Keeps the bins from having no width where all rows have one time.
_LEAST_SPAN_S = 1e-3

# The floor's longer side is cut into about this many cells, but into none smaller than this.
_CELLS_ACROSS = 16
_LEAST_CELL_M = 0.25
# Wild places must not stretch a grid over the floor, so it ignores this share at each edge.
EDGE_SHARE = 0.001

# A bin or a cell with fewer measurements is left blank.
_FEWEST_ROWS = 3
# One wild value must not colour a whole cell, so residuals are clipped to this.
_WILD_M = 3.0
# A cell with few measurements must not win by chance, so each has this many more that read true.
_PRIOR_ROWS = 10
# A residual is notable if it is longer than a radio's own error.
_NOTABLE_M = 0.15
# Noise is as often short as long. Reflections make the long tail this many times the short one.
_LOPSIDED_RATIO = 1.5
# Each tail holds one measurement in twenty.
_TAIL_SHARE = 0.05


@dataclass(frozen=True, kw_only=True)
class ResidualSummary:
    """Each anchor's residuals: their figures, and their means over time and over the floor.

    A mean is NaN where there were too few residuals.
    """

    stored: StoredResiduals
    figures: dict[str, AnchorResiduals]
    sample: Residuals
    times_s: Floats  # the middle of each bin
    over_time_m: Floats  # [anchor, bin]
    x_m: Floats  # the middle of each column of cells
    y_m: Floats  # the middle of each row of cells
    over_floor_m: Floats  # [anchor, y, x]


class _Grid:
    """Counts and sums values by anchor and place, in arrays of one shape."""

    def __init__(self, *shape: int) -> None:
        self.count = np.zeros(shape)
        self.sum_m = np.zeros(shape)

    def add(self, indices: tuple[Ints, ...], value_m: Floats) -> None:
        shape = self.count.shape
        flat = np.ravel_multi_index(indices, shape)
        self.count += np.bincount(flat, minlength=self.count.size).reshape(shape)
        self.sum_m += group_sum(flat, value_m, self.count.size).reshape(shape)

    def means_m(self) -> Floats:
        return np.asarray(self.sum_m / np.where(self.count >= _FEWEST_ROWS, self.count, np.nan))


@dataclass(frozen=True)
class _Bins:
    """Bins of one width along one axis. The first and last also take whatever lies beyond them."""

    start: float
    width: float
    count: int

    def index(self, values: Floats) -> Ints:
        return np.asarray(((values - self.start) // self.width).clip(0, self.count - 1).astype(int))

    def middles(self) -> Floats:
        return self.start + self.width * (np.arange(self.count) + 0.5)


def summarise_residuals(stored: StoredResiduals) -> ResidualSummary | None:
    """Sum up the residuals, if there are any. Quantiles are of a sample, and the rest of all."""
    if stored.rows == 0:
        return None
    ids = stored.anchors.ids
    sampled = sample(stored.parts, _SAMPLE_ROWS / stored.rows)
    time_bins = _time_bins(sampled.time_s, stored.rows // len(ids))
    x_bins, y_bins = _floor_bins(sampled.place_m)

    over_time = _Grid(len(ids), time_bins.count)
    over_floor = _Grid(len(ids), y_bins.count, x_bins.count)
    left_out = np.zeros(len(ids))
    for part in stored.parts:
        anchor = part.anchor.astype(int)
        clipped_m = part.residual_m.clip(-_WILD_M, _WILD_M)
        x_m, y_m = part.place_m.T
        over_time.add((anchor, time_bins.index(part.time_s)), clipped_m)
        over_floor.add((anchor, y_bins.index(y_m), x_bins.index(x_m)), clipped_m)
        left_out += group_sum(anchor, part.blocked, len(ids))

    count = over_time.count.sum(axis=1)
    shrunk_m = over_floor.sum_m / (over_floor.count + _PRIOR_ROWS)
    anchor = sampled.anchor.astype(int)
    median_m = group_quantile(anchor, sampled.residual_m, len(ids))
    deviation_m = np.abs(sampled.residual_m - median_m[anchor])
    spread_m = MAD_TO_SIGMA * group_quantile(anchor, deviation_m, len(ids))
    p95_m = group_quantile(anchor, sampled.residual_m, len(ids), 0.95)
    figures = {
        ids[n]: AnchorResiduals(
            count=int(count[n]),
            left_out_share=float(left_out[n] / count[n]),
            median=optional(median_m[n]),
            spread=optional(spread_m[n]),
            p95=optional(p95_m[n]),
            longest_at=_longest_at(shrunk_m[n], x_bins, y_bins),
        )
        for n in np.flatnonzero(count)
    }
    return ResidualSummary(
        stored=stored,
        figures=figures,
        sample=sampled,
        times_s=time_bins.middles(),
        over_time_m=over_time.means_m(),
        x_m=x_bins.middles(),
        y_m=y_bins.middles(),
        over_floor_m=over_floor.means_m(),
    )


def _time_bins(time_s: Floats, rows_per_anchor: int) -> _Bins:
    count = int(np.clip(rows_per_anchor // _ROWS_PER_BIN, 1, MOST_TIME_BINS))
    span_s = max(float(np.ptp(time_s)), _LEAST_SPAN_S)
    return _Bins(start=float(time_s.min()), width=span_s / count, count=count)


def _floor_bins(place_m: Floats) -> tuple[_Bins, _Bins]:
    """Return the bins along x and along y of square cells that cover these places."""
    low_m, high_m = np.quantile(place_m, [EDGE_SHARE, 1 - EDGE_SHARE], axis=0)
    cell_m = max((high_m - low_m).max() / _CELLS_ACROSS, _LEAST_CELL_M)
    columns, rows = ((high_m - low_m) // cell_m + 1).astype(int)
    return _Bins(low_m[0], cell_m, columns), _Bins(low_m[1], cell_m, rows)


def _longest_at(mean_m: Floats, x_bins: _Bins, y_bins: _Bins) -> list[float] | None:
    """Return the middle of the cell in which an anchor reads longest, if that is notably long."""
    if mean_m.max() > _NOTABLE_M:
        row, column = np.unravel_index(mean_m.argmax(), mean_m.shape)
        return [float(x_bins.middles()[column]), float(y_bins.middles()[row])]
    return None


def reflections(residuals: ResidualSummary) -> Iterator[Finding]:
    """Yield a finding if the residuals' long tail is notable, and far longer than the short one."""
    shares = [_TAIL_SHARE, 0.5, 1 - _TAIL_SHARE]
    low_m, median_m, high_m = np.quantile(residuals.sample.residual_m, shares)
    short_tail_m = median_m - low_m
    long_tail_m = high_m - median_m
    if long_tail_m > max(_NOTABLE_M, _LOPSIDED_RATIO * short_tail_m):
        yield Finding(
            "reflections",
            f"One measurement in twenty reads over {length(long_tail_m)} long, against "
            f"{length(short_tail_m)} short, as reflections make them. Clear the anchors' view.",
        )
