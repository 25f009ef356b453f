"""Many small symmetric systems at once. The last axis counts the systems.

Written out entry by entry, which is tens of times faster than LAPACK called once a system.
"""

import numpy as np

from owrcli.common.arrays import Floats


def cholesky(matrix: Floats) -> Floats:
    """Return the factors in the lower half, with the reciprocals of their diagonals."""
    size = len(matrix)
    # A singular system gets a huge answer instead of NaN.
    low, floor = np.empty_like(matrix), np.abs(trace(matrix)) * np.finfo(matrix.dtype).eps + 1e-30
    for row in range(size):
        for col in range(row + 1):
            entry = matrix[row, col]
            for inner in range(col):
                entry = entry - low[row, inner] * low[col, inner]
            if col < row:
                low[row, col] = entry * low[col, col]
            else:
                low[row, col] = 1 / np.sqrt(np.maximum(entry, floor))
    return low


def solve(low: Floats, right: Floats) -> Floats:
    """Solve for one right-hand side, or for several along axes after the first."""
    size, found = len(low), np.array(right, dtype=low.dtype)
    for row in range(size):
        for col in range(row):
            found[row] -= low[row, col] * found[col]
        found[row] *= low[row, row]
    for row in reversed(range(size)):
        for col in range(row + 1, size):
            found[row] -= low[col, row] * found[col]
        found[row] *= low[row, row]
    return found


def inverse(matrix: Floats) -> Floats:
    """With X the inverse of the Cholesky factor, which is triangular too, it is X' X."""
    size, low, found = len(matrix), cholesky(matrix), np.empty_like(matrix)
    for col in range(size):
        for row in range(col + 1, size):
            low[row, col] = -low[row, row] * _dot(low[row, col:row], low[col:row, col])
    for row in range(size):
        for col in range(row + 1):
            found[row, col] = found[col, row] = _dot(low[row:, row], low[row:, col])
    return found


def _dot(one: Floats, other: Floats) -> Floats:
    found: Floats = np.einsum("in,in->n", one, other)
    return found


def gram(weighted: Floats, plain: Floats) -> Floats:
    """Return the sums over the middle axis of weighted[i] * plain[j], which must be symmetric."""
    matrix = np.empty((len(plain), len(plain), plain.shape[-1]), plain.dtype)
    for row in range(len(plain)):
        matrix[row, : row + 1] = np.einsum("kn,jkn->jn", weighted[row], plain[: row + 1])
        matrix[:row, row] = matrix[row, :row]
    return matrix


def diagonal(matrix: Floats) -> Floats:
    found: Floats = np.einsum("iin->in", matrix)
    return found


def trace(matrix: Floats) -> Floats:
    found: Floats = np.einsum("iin->n", matrix)
    return found


def quadratic(matrix: Floats, vector: Floats) -> Floats:
    found: Floats = np.einsum("in,ijn,jn->n", vector, matrix, vector)
    return found
