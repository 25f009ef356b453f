"""Sum up each pair of anchors over all windows, and measure its two-way range."""

from dataclasses import dataclass

import numpy as np

from owrcli.common.arrays import (
    Bools,
    Floats,
    Ints,
    changes,
    concatenate,
    group_mean,
    group_quantile,
    group_scatter,
    group_sum,
    order_by,
    take,
)
from owrcli.common.limits import MAX_ANCHORS
from owrcli.recording.clocks.log_clocks import Clocks
from owrcli.recording.clocks.model import WindowClocks

# A scrap of a window can give a nonsense range, so each must be this near the best attested.
_MOST_CHANGE_M = 1.0
# A pair has uneven sends if over this share of its frames are on links that have.
_UNEVEN_SHARE = 0.3


@dataclass(frozen=True)
class Pairs:
    """Pairs of anchors, one a row, with `one` < `other`. The figures are of both directions.

    `range_m` is NaN unless frames went both ways. The counts are as in `ClockLinks`.
    """

    one: Ints
    other: Ints
    range_m: Floats
    sigma_m: Floats  # of that range
    jitter_m: Floats  # of one frame
    frames: Ints
    outliers: Ints
    sent: Ints
    uneven_sends: Bools
    from_one: Ints  # frames that `one` sent


def pair_key(one: Ints, other: Ints) -> Ints:
    """Number each pair of anchors, whichever way round it is given."""
    key: Ints = np.minimum(one, other).astype(np.int64) * MAX_ANCHORS + np.maximum(one, other)
    return key


def median_by_key(key: Ints, values: Floats) -> tuple[Ints, Floats, Floats]:
    """Return the distinct keys, and the median and the scatter of each one's values."""
    keys, group = np.unique(key, return_inverse=True)
    median = group_quantile(group, values, len(keys))
    return keys, median, group_scatter(group, values - median[group], len(keys))


def find_pairs(clocks: Clocks) -> Pairs:
    """Return the pairs that frames went between. The clocks must `hold`."""
    total: Pairs | None = None
    for fit in clocks:
        rows = _rows_of_links(fit)
        total = _merge_rows(rows if total is None else concatenate([total, rows]))
    assert total is not None
    return take(total, total.frames > 0)


def _rows_of_links(fit: WindowClocks) -> Pairs:
    """Return a row for each directed link. The clocks' levels cancel in the mean of both ways."""
    links = fit.links
    sender = fit.segments.anchor[links.source]
    receiver = fit.segments.anchor[links.target]
    back, two_way = links.reverse()
    variance_m2 = links.flight_variance_m2
    return Pairs(
        one=np.minimum(sender, receiver),
        other=np.maximum(sender, receiver),
        range_m=np.where(two_way, (links.flight_m + links.flight_m[back]) / 2, np.nan),
        # Both directions give the same row, so each carries half the weight.
        sigma_m=np.where(two_way, np.sqrt((variance_m2 + variance_m2[back]) / 2), np.inf),
        jitter_m=links.jitter_m,
        frames=links.frames,
        outliers=links.outliers,
        sent=links.sent,
        uneven_sends=links.uneven_sends,
        from_one=np.where(sender < receiver, links.frames, 0),
    )


def _merge_rows(rows: Pairs) -> Pairs:
    """Make one row of all those of each pair."""
    keys, pair = np.unique(pair_key(rows.one, rows.other), return_inverse=True)
    size = len(keys)
    range_m, sigma_m = _mean_ranges(rows, pair, size)

    def total(counts: Ints) -> Ints:
        return group_sum(pair, counts, size).astype(np.int64)

    frames = total(rows.frames)
    uneven_frames = total(np.where(rows.uneven_sends, rows.frames, 0))
    return Pairs(
        one=keys // MAX_ANCHORS,
        other=keys % MAX_ANCHORS,
        range_m=range_m,
        sigma_m=sigma_m,
        jitter_m=group_mean(pair, rows.jitter_m, size, rows.frames + 1e-9),
        frames=frames,
        outliers=total(rows.outliers),
        sent=total(rows.sent),
        uneven_sends=uneven_frames > _UNEVEN_SHARE * frames,
        from_one=total(rows.from_one),
    )


def _mean_ranges(rows: Pairs, pair: Ints, size: int) -> tuple[Floats, Floats]:
    """Return each pair's weighted mean range and its sigma, over the rows near its surest one."""
    weight = rows.sigma_m**-2.0
    surest_first = order_by(pair, -weight)
    surest = surest_first[changes(pair[surest_first])]
    agrees = np.abs(rows.range_m - rows.range_m[surest][pair]) <= _MOST_CHANGE_M
    weight = np.where(agrees, weight, 0)
    information = group_sum(pair, weight, size)
    range_m = group_mean(pair, np.nan_to_num(rows.range_m), size, weight)
    with np.errstate(divide="ignore"):
        sigma_m = information**-0.5
    return np.where(information > 0, range_m, np.nan), sigma_m
