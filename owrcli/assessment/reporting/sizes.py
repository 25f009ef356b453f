"""Exact statistics of more errors than memory holds."""

from collections.abc import Sequence

import numpy as np

from owrcli.assessment.reporting.document import Statistics
from owrcli.common.arrays import Floats, Ints
from owrcli.common.spool import Shelf

# A report gives the share of the errors within each of these.
WITHIN_M = (0.1, 0.3, 1.0)
# Keeps an error of exactly 0.1 m inside, whatever binary made of it.
_ROUNDING_M = 1e-9
# An error under this is within what a tape measure and an antenna's own size leave open.
NEGLIGIBLE_M = 0.05
# A normal error is within this many sigmas 95% of the time.
SIGMAS_95 = 1.96
# A size's bin is its float32 without this many low bits. What is left sorts as the number does, in
# bins at most 0.8% wide. The sign bit is always 0, which leaves 15.
_DROPPED_BITS = 16
_BINS = 1 << 15


def _bin(size_m: Floats) -> Ints:
    return np.asarray(size_m.astype(np.float32).view(np.int32) >> _DROPPED_BITS)


def _middle_m(bins: Ints) -> Floats:
    bits = (bins.astype(np.int32) << _DROPPED_BITS) + (1 << (_DROPPED_BITS - 1))
    return np.asarray(bits.view(np.float32), float)


class Sizes:
    """Lengths that are not negative, kept on disk and counted in fine bins."""

    def __init__(self) -> None:
        self.count = 0
        self._sum_m = 0.0
        self._sum_m2 = 0.0
        self._parts: Shelf[Floats] = Shelf()
        self._histogram = np.zeros(_BINS, dtype=int)

    def add(self, size_m: Floats) -> None:
        """Keep these sizes, but for NaN, which stands for one that could not be measured."""
        size_m = size_m[~np.isnan(size_m)]
        self._parts.append(size_m)
        self._histogram += np.bincount(_bin(size_m), minlength=_BINS)
        self.count += len(size_m)
        self._sum_m += float(size_m.sum())
        self._sum_m2 += float(size_m @ size_m)

    def quantiles_m(self, shares: Sequence[float]) -> Floats:
        """Return a few exact quantiles, interpolated linearly as numpy does."""
        rank = np.array(shares) * (self.count - 1)
        low_m, high_m = self._at_ranks_m(np.stack([np.floor(rank), np.ceil(rank)]).astype(int))
        return np.asarray(low_m + (high_m - low_m) * (rank % 1))

    def curve_m(self, shares: Floats) -> Floats:
        """Return many quantiles for a picture, each to within its bin."""
        return _middle_m(self._bins_of_ranks(shares * (self.count - 1)))

    def counts_below(self, edges_m: Floats) -> Ints:
        """Return how many sizes are less than each edge."""
        return np.asarray(sum(np.searchsorted(np.sort(part), edges_m) for part in self._parts))

    def statistics(self) -> Statistics | None:
        if self.count == 0:
            return None
        p50_m, p95_m, max_m = self.quantiles_m([0.5, 0.95, 1]).tolist()
        return Statistics(
            mean=self._sum_m / self.count,
            rms=(self._sum_m2 / self.count) ** 0.5,
            p50=p50_m,
            p95=p95_m,
            max=max_m,
        )

    def shares_within(self) -> dict[str, float]:
        """Return the share of the sizes within each of `WITHIN_M`, by that limit as text."""
        shares = self.counts_below(np.array(WITHIN_M) + _ROUNDING_M) / self.count
        return {
            f"{limit_m:g}": float(share) for limit_m, share in zip(WITHIN_M, shares, strict=True)
        }

    def _bins_of_ranks(self, ranks: Ints | Floats) -> Ints:
        return np.searchsorted(np.cumsum(self._histogram), ranks, "right")

    def _at_ranks_m(self, ranks: Ints) -> Floats:
        """Return the sizes of these ranks, from 0. Only those in the same bins are held at once."""
        bins = self._bins_of_ranks(ranks)
        wanted = np.zeros(_BINS, dtype=bool)
        wanted[bins] = True
        distinct = [np.unique(part[wanted[_bin(part)]], return_counts=True) for part in self._parts]
        size_m = np.concatenate([values_m for values_m, _ in distinct])
        repeats = np.concatenate([counts for _, counts in distinct])

        passed_over = np.cumsum(np.where(wanted, 0, self._histogram))[bins]
        order = np.argsort(size_m)
        place = np.searchsorted(np.cumsum(repeats[order]), ranks - passed_over, "right")
        return np.asarray(size_m[order][place])
