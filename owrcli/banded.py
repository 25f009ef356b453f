"""Symmetric positive definite banded matrices, stored as LAPACK does: band[d, i] = A[i + d, i]."""

import numpy as np
from scipy.linalg import cho_solve_banded, cholesky_banded

from owrcli.arrays import Floats, Ints


def factorise(band: Floats) -> Floats:
    """Return the lower Cholesky factor, in the same storage."""
    factor: Floats = cholesky_banded(band, lower=True, check_finite=False)
    return factor


def solve(factor: Floats, right: Floats) -> Floats:
    solution: Floats = cho_solve_banded((factor, True), right, check_finite=False)
    return solution


def block_covariances(band: Floats, starts: Ints, size: int) -> Floats:
    """Return the diagonal blocks of the inverse that begin at `starts`, without forming it.

    Each block must separate the unknowns before it from those after it. Factorising forwards
    eliminates the first lot and backwards the second; the block's own entries are in both.
    """
    count = band.shape[1]
    backwards = np.zeros_like(band)
    for offset in range(min(len(band), count)):
        backwards[offset, : count - offset] = band[offset, : count - offset][::-1]
    before = _lower_blocks(factorise(band), starts, size)
    after = _lower_blocks(factorise(backwards), count - size - starts, size)[:, ::-1]
    own = _lower_blocks(band, starts, size)
    own += np.tril(own, -1).mT
    covariance: Floats = np.linalg.inv(before @ before.mT + after @ after.mT - own)
    return covariance


def _lower_blocks(band: Floats, starts: Ints, size: int) -> Floats:
    blocks = np.zeros((len(starts), size, size))
    for row, column in zip(*np.tril_indices(size), strict=True):
        blocks[:, row, column] = band[row - column, starts + column]
    return blocks
