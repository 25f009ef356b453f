"""Numbers that firmware prints in place of a range when an anchor did not answer."""

import numpy as np

from owrcli.common.arrays import Floats, Ints
from owrcli.common.limits import MAX_RANGE_M

# The largest integers of 16 bits and a run of nines, in metres or in smaller units. Wider integers
# are beyond any radio's reach in all of those.
_FULL_SCALE_M = np.outer([32_767, 65_535, 65_536, 9_999, 99_999], [1, 0.1, 0.01, 0.001]).ravel()
# Two numbers are the same if within this share, since one may have been through float32.
_SAME_NUMBER_SHARE = 1e-6
# A code stands alone: it comes this many times as often as all other values within this distance.
_SPIKE_RATIO = 3
_NEAR_M = 0.05
# Any other number is a code if it comes this often, and is this many times any range that is not.
_FEWEST_ROWS = 3
_BEYOND_RATIO = 2.0
# The longest range is read at this quantile, under the strays.
_LONGEST_QUANTILE = 0.99
# A full-scale number under this, such as 9.999, is more likely a still tag's range.
_LEAST_CODE_M = 20.0


def failure_codes(range_m: Floats) -> Floats:
    """Return the values among these that stand for no answer.

    Such a value is far more common than those beside it. It is also impossible as a range, or a
    full-scale number, or far beyond all the true ranges.
    """
    value_m, count = np.unique(range_m[~np.isnan(range_m)], return_counts=True)
    stands_alone = count > _SPIKE_RATIO * _rows_nearby(value_m, count)
    recurs = count >= _FEWEST_ROWS
    impossible = (value_m <= 0) | (value_m >= MAX_RANGE_M)

    plausible = ~impossible & ~(stands_alone & recurs)
    plausible_m = np.repeat(value_m[plausible], count[plausible])
    longest_m = np.quantile(plausible_m, _LONGEST_QUANTILE) if len(plausible_m) else np.inf
    far_beyond = value_m > _BEYOND_RATIO * longest_m
    full_scale = np.isclose(value_m[:, None], _FULL_SCALE_M, rtol=_SAME_NUMBER_SHARE).any(axis=1)

    large_code = (value_m > _LEAST_CODE_M) & (full_scale | (recurs & far_beyond))
    impossible_code = recurs & impossible
    return np.asarray(value_m[stands_alone & (large_code | impossible_code)])


def _rows_nearby(value_m: Floats, count: Ints) -> Ints:
    """Count the rows that have another value near each of these sorted values."""
    rows_before = np.append(0, np.cumsum(count))
    low = np.searchsorted(value_m, value_m - _NEAR_M)
    high = np.searchsorted(value_m, value_m + _NEAR_M)
    return np.asarray(rows_before[high] - rows_before[low] - count)
