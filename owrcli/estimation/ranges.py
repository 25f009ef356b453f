"""The range from an anchor at a to a tag at p, and its derivative. Every fit is built on these.

    rho = |p - a|                                  (1)
    d rho / d p = (p - a) / |p - a|                (2)

The derivative with respect to the anchor is minus that. Arrays have x, y and z on their first axis.
"""

import numpy as np

from owrcli.common.arrays import Floats

# Added to a range that is divided by, so that a tag exactly at an anchor gives no NaN.
TINY_RANGE_M = 1e-9


def range_m(towards_m: Floats) -> Floats:
    """Return the length of each vector p - a (eq. 1)."""
    squared_m2: Floats = np.einsum("i...,i...->...", towards_m, towards_m)
    return np.sqrt(squared_m2, out=squared_m2)


def range_jacobian(towards_m: Floats, length_m: Floats, in_place: bool = False) -> Floats:
    """Return the unit vectors along p - a, given their lengths (eq. 2).

    `towards_m` may hold only the axes that are unknown. `in_place` is for the solvers' inner loop:
    it overwrites `towards_m`, and divides once for all the axes.
    """
    length_m = length_m + TINY_RANGE_M
    if in_place:
        towards_m *= np.reciprocal(length_m, out=length_m)
        return towards_m
    return towards_m / length_m
