"""Exact statistics of more errors than memory holds."""

from collections.abc import Sequence

import numpy as np

from owrcli.assessment.reporting.document import Statistics
from owrcli.common.arrays import Floats, Ints
from owrcli.common.spool import Shelf

WITHIN_M = (0.1, 0.3, 1.0)
# Keeps an error of exactly 0.1 m inside, whatever binary made of it.
_ROUNDING_M = 1e-9
# The top 16 bits of a float32 sort as the number does, in bins at most 0.8% wide.
_BINS = 1 << 15


def _bin(size_m: Floats) -> Ints:
    return np.asarray(size_m.astype(np.float32).view(np.int32) >> 16)


class Sizes:
    """Lengths that are not negative, kept on disk and counted in fine bins."""

    def __init__(self) -> None:
        self.count, self._sum_m, self._sum_m2 = 0, 0.0, 0.0
        self._parts, self._counts = Shelf[Floats](), np.zeros(_BINS, dtype=int)

    def add(self, size_m: Floats) -> None:
        """NaN stands for a size that could not be measured."""
        self._parts.append(size_m := size_m[~np.isnan(size_m)])
        self._counts += np.bincount(_bin(size_m), minlength=_BINS)
        self.count += len(size_m)
        self._sum_m += float(size_m.sum())
        self._sum_m2 += float(size_m @ size_m)

    def quantiles_m(self, shares: Sequence[float]) -> Floats:
        """Read again only the bins that hold the wanted ranks, and interpolate as numpy does."""
        place = np.array(shares) * (self.count - 1)
        ranks = np.stack([np.floor(place), np.ceil(place)]).astype(int)
        bins = np.searchsorted(np.cumsum(self._counts), ranks, "right")
        wanted = np.zeros(_BINS, dtype=bool)
        wanted[bins] = True
        found = [np.unique(part[wanted[_bin(part)]], return_counts=True) for part in self._parts]
        size_m, count = (np.concatenate(column) for column in zip(*found, strict=True))
        order, passed_over = np.argsort(size_m), np.cumsum(self._counts * ~wanted)[bins]
        low_m, high_m = size_m[order][
            np.searchsorted(np.cumsum(count[order]), ranks - passed_over, "right")
        ]
        return np.asarray(low_m + (high_m - low_m) * (place % 1))

    def curve_m(self, shares: Floats) -> Floats:
        """Return many quantiles for a picture, each to within its bin."""
        bins = np.searchsorted(np.cumsum(self._counts), shares * (self.count - 1), "right")
        return np.asarray(((bins.astype(np.int32) << 16) + (1 << 15)).view(np.float32), float)

    def counts_below(self, edges_m: Floats) -> Ints:
        return np.asarray(sum(np.searchsorted(np.sort(part), edges_m) for part in self._parts))

    def statistics(self) -> Statistics | None:
        if self.count == 0:
            return None
        means_m = self._sum_m / self.count, (self._sum_m2 / self.count) ** 0.5
        return Statistics(*means_m, *self.quantiles_m([0.5, 0.95, 1]).tolist())

    def shares_within(self) -> dict[str, float]:
        shares = self.counts_below(np.array(WITHIN_M) + _ROUNDING_M) / self.count
        return {f"{limit_m:g}": float(s) for limit_m, s in zip(WITHIN_M, shares, strict=True)}
