"""Numbers that firmware prints in place of a range when an anchor did not answer."""

import numpy as np

from owrcli.common.arrays import Floats
from owrcli.common.limits import MAX_RANGE_M

# The largest integers of 16 bits and a run of nines, in metres or in smaller units. Wider integers
# are beyond any radio's reach in all of those.
_FULL_SCALE_M = np.outer([32_767, 65_535, 65_536, 9_999, 99_999], [1, 0.1, 0.01, 0.001]).ravel()
_SAME_NUMBER = 1e-6  # as a share, since the number may have been through float32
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
    """Return the values among these that stand for no answer."""
    value_m, count = np.unique(range_m[~np.isnan(range_m)], return_counts=True)
    before = np.append(0, np.cumsum(count))
    low, high = (np.searchsorted(value_m, value_m + side * _NEAR_M) for side in (-1, 1))
    alone = count > _SPIKE_RATIO * (before[high] - before[low] - count)
    often, impossible = count >= _FEWEST_ROWS, (value_m <= 0) | (value_m >= MAX_RANGE_M)
    others_m = np.repeat(value_m, count * ~((alone & often) | impossible))
    longest_m = np.quantile(others_m, _LONGEST_QUANTILE) if len(others_m) else np.inf
    full = np.isclose(value_m[:, None], _FULL_SCALE_M, _SAME_NUMBER).any(axis=1)
    odd = (full | (often & (value_m > _BEYOND_RATIO * longest_m))) & (value_m > _LEAST_CODE_M)
    return np.asarray(value_m[(alone & odd) | (alone & often & impossible)])
