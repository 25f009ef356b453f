"""Symmetric positive definite banded matrices, stored as LAPACK does: band[d, i] = A[i + d, i]."""

import numpy as np
from scipy.linalg import cholesky_banded
from scipy.linalg.lapack import dpbtrs

from owrcli.common import algebra
from owrcli.common.arrays import Floats, Ints


def factorise(band: Floats) -> Floats:
    """Return the lower Cholesky factor, in the same storage."""
    factor: Floats = cholesky_banded(band, lower=True, check_finite=False)
    return factor


def solve(factor: Floats, right: Floats) -> Floats:
    """Return x such that A x = right, where `factor` comes from `factorise`."""
    solution: Floats = dpbtrs(factor, right, lower=True)[0]
    return solution


def combination_covariances(band: Floats, starts: Ints, mix: Floats) -> Floats:
    """Return mix C mix' for the diagonal blocks C of the inverse that begin at `starts`.

    Each block must separate the unknowns before it from those after it. Factorising forwards
    eliminates the first lot and backwards the second; the block's own entries are in both:

        C^-1 = L_forwards L_forwards' + L_backwards L_backwards' - A_block

    The last axis of the result counts the blocks.
    """
    count = band.shape[1]
    size = mix.shape[1]
    backwards = np.zeros_like(band)
    for offset in range(min(len(band), count)):
        backwards[offset, : count - offset] = band[offset, : count - offset][::-1]
    before = _lower_blocks(factorise(band), starts, size)
    after = _lower_blocks(factorise(backwards), count - size - starts, size)[::-1]
    information = algebra.gram(before, before) + algebra.gram(after, after)
    information -= _lower_blocks(band, starts, size)  # only the lower half is read
    right = np.broadcast_to(mix.T[:, :, None], (*mix.T.shape, len(starts)))
    return np.tensordot(mix, algebra.solve(algebra.cholesky(information), right), 1)


def _lower_blocks(band: Floats, starts: Ints, size: int) -> Floats:
    """Return the lower halves of the diagonal blocks at `starts`, as (size, size, blocks)."""
    blocks = np.zeros((size, size, len(starts)))
    for row, column in zip(*np.tril_indices(size), strict=True):
        blocks[row, column] = band[row - column, starts + column]
    return blocks
