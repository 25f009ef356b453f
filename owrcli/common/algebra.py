"""Many small symmetric systems at once. The last axis counts the systems.

Written out entry by entry, which is tens of times faster than LAPACK called once a system.
"""

import numpy as np

from owrcli.common.arrays import Floats

# Keeps the pivots of a matrix of zeros above zero.
_LEAST_PIVOT = 1e-30


def cholesky(matrix: Floats) -> Floats:
    """Return the factors L of A = L L', with the reciprocal of each entry on the diagonal.

    Only the lower half is filled. A singular system gets a huge answer instead of NaN.
    """
    size = len(matrix)
    low = np.empty_like(matrix)
    least_pivot = np.abs(trace(matrix)) * np.finfo(matrix.dtype).eps + _LEAST_PIVOT
    for row in range(size):
        for col in range(row + 1):
            entry = matrix[row, col]
            for inner in range(col):
                entry = entry - low[row, inner] * low[col, inner]
            if col < row:
                low[row, col] = entry * low[col, col]
            else:
                low[row, col] = 1 / np.sqrt(np.maximum(entry, least_pivot))
    return low


def solve(low: Floats, right: Floats) -> Floats:
    """Return x such that L L' x = right, where `low` comes from `cholesky`.

    `right` may hold several right-hand sides, along axes after the first.
    """
    size = len(low)
    solution = np.array(right, dtype=low.dtype)
    for row in range(size):  # L y = right
        for col in range(row):
            solution[row] -= low[row, col] * solution[col]
        solution[row] *= low[row, row]
    for row in reversed(range(size)):  # L' x = y
        for col in range(row + 1, size):
            solution[row] -= low[col, row] * solution[col]
        solution[row] *= low[row, row]
    return solution


def inverse(matrix: Floats) -> Floats:
    """Return A^-1 = X' X, where X is the inverse of the Cholesky factor, and triangular too."""
    size = len(matrix)
    low = cholesky(matrix)
    result = np.empty_like(matrix)
    # X takes the factor's place. Its diagonal, the reciprocals, is there already.
    for col in range(size):
        for row in range(col + 1, size):
            low[row, col] = -low[row, row] * _dot(low[row, col:row], low[col:row, col])
    for row in range(size):
        for col in range(row + 1):
            entry = _dot(low[row:, row], low[row:, col])
            result[row, col] = entry
            result[col, row] = entry
    return result


def _dot(one: Floats, other: Floats) -> Floats:
    product: Floats = np.einsum("in,in->n", one, other)
    return product


def gram(weighted: Floats, plain: Floats) -> Floats:
    """Return the sums over the middle axis of weighted[i] * plain[j], which must be symmetric.

    For arguments of shape (unknowns, measurements, systems), this is the normal matrix J'WJ.
    """
    matrix = np.empty((len(plain), len(plain), plain.shape[-1]), plain.dtype)
    for row in range(len(plain)):
        matrix[row, : row + 1] = np.einsum("kn,jkn->jn", weighted[row], plain[: row + 1])
        matrix[:row, row] = matrix[row, :row]
    return matrix


def diagonal(matrix: Floats) -> Floats:
    """Return a view of the diagonals, of shape (size, systems)."""
    entries: Floats = np.einsum("iin->in", matrix)
    return entries


def trace(matrix: Floats) -> Floats:
    total: Floats = np.einsum("iin->n", matrix)
    return total


def quadratic(matrix: Floats, vector: Floats) -> Floats:
    """Return v' A v for each system."""
    form: Floats = np.einsum("in,ijn,jn->n", vector, matrix, vector)
    return form
