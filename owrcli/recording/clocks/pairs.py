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
    lookup,
    order_by,
    take,
)
from owrcli.common.limits import MAX_ANCHORS
from owrcli.common.robust import LOW_QUANTILE
from owrcli.recording.clocks.model import ClockLinks, WindowClocks
from owrcli.recording.clocks.whole import Clocks

# A scrap of a window can give a nonsense range, so each must be this near the best attested.
_MOST_CHANGE_M = 1.0


@dataclass(frozen=True)
class Pairs:
    """One row a pair, with `one` < `other`. `range_m` is NaN unless frames went both ways."""

    one: Ints
    other: Ints
    range_m: Floats
    sigma_m: Floats
    jitter_m: Floats
    frames: Ints
    outliers: Ints
    sent: Ints
    uneven_sends: Bools
    from_one: Ints  # frames that `one` sent


def pair_key(one: Ints, other: Ints) -> Ints:
    key: Ints = np.minimum(one, other).astype(np.int64) * MAX_ANCHORS + np.maximum(one, other)
    return key


def by_key(key: Ints, values: Floats) -> tuple[Ints, Floats, Floats]:
    """Return the keys, and the median and the scatter of each one's values."""
    keys, pair = np.unique(key, return_inverse=True)
    middle = group_quantile(pair, values, len(keys))
    return keys, middle, group_scatter(pair, values - middle[pair], len(keys))


def reverse_links(links: ClockLinks) -> tuple[Ints, Bools]:
    """Return each link's row in the other direction, and whether there is one."""
    size = max(links.source.max(), links.target.max()) + 1
    return lookup(links.target * size + links.source, links.source * size + links.target)


def flight_variance_m2(links: ClockLinks) -> Floats:
    variance_m2: Floats = links.jitter_m**2 / np.maximum(links.frames - links.outliers, 1)
    return variance_m2


def find_pairs(clocks: Clocks) -> Pairs:
    total: Pairs | None = None
    for fit in clocks:
        pairs = _of_window(fit)
        total = _merged(concatenate([total, pairs]) if total else pairs)
    assert total is not None  # require_clocks has passed
    return take(total, total.frames > 0)


def _of_window(fit: WindowClocks) -> Pairs:
    """One row a directed link. The clocks' levels cancel in the sum of both directions."""
    links = fit.links
    back, two_way = reverse_links(links)
    sender, receiver = fit.segments.anchor[links.source], fit.segments.anchor[links.target]
    variance_m2 = flight_variance_m2(links)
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
        from_one=links.frames * (sender < receiver),
    )


def _merged(rows: Pairs) -> Pairs:
    keys, pair = np.unique(pair_key(rows.one, rows.other), return_inverse=True)
    size, weight = len(keys), rows.sigma_m**-2.0
    best_m = rows.range_m[order_by(pair, -weight)][changes(np.sort(pair))][pair]
    weight = np.where(np.abs(rows.range_m - best_m) <= _MOST_CHANGE_M, weight, 0)
    information = group_sum(pair, weight, size)
    range_m = group_mean(pair, np.nan_to_num(rows.range_m), size, weight)
    with np.errstate(divide="ignore"):
        sigma_m = information**-0.5

    def total(counts: Ints) -> Ints:
        return group_sum(pair, counts, size).astype(np.int64)

    return Pairs(
        one=keys // MAX_ANCHORS,
        other=keys % MAX_ANCHORS,
        range_m=np.where(information > 0, range_m, np.nan),
        sigma_m=sigma_m,
        jitter_m=group_mean(pair, rows.jitter_m, size, rows.frames + 1e-9),
        frames=total(rows.frames),
        outliers=total(rows.outliers),
        sent=total(rows.sent),
        uneven_sends=total(rows.uneven_sends * rows.frames) > LOW_QUANTILE * total(rows.frames),
        from_one=total(rows.from_one),
    )
