"""Nodes joined by measured differences: which hang together, and each one's level.

scipy's `connected_components` took 12 times as long as `components` on 8 nodes, and 1.4 times on
240,000. Its sparse solver is used for large problems only, for a like reason.
"""

import numpy as np

from owrcli.common.arrays import Floats, Ints, group_mean, group_sum

_MOST_DENSE = 300


def components(tail: Ints, head: Ints, size: int) -> Ints:
    """Label each node with the lowest node of its connected component."""
    label = np.arange(size)
    while (apart := label[tail] != label[head]).any():
        tail, head = tail[apart], head[apart]
        ends = label[tail], label[head]
        np.minimum.at(label, np.maximum(*ends), np.minimum(*ends))
        while ((higher := label[label]) != label).any():
            label = higher
    return label


def solve_levels(tail: Ints, head: Ints, rise: Floats, weight: Floats, component: Ints) -> Floats:
    """Fit `level[head] - level[tail] = rise` by least squares; each component averages zero."""
    size = len(component)
    if len(tail) == 0:
        return np.zeros(size)
    pinned = np.flatnonzero(component == np.arange(size))
    pin = (group_sum(tail, weight, size) + group_sum(head, weight, size))[pinned]
    rows = np.concatenate([tail, head, tail, head, pinned])
    columns = np.concatenate([tail, head, head, tail, pinned])
    values = np.concatenate([weight, weight, -weight, -weight, np.where(pin > 0, pin, 1)])
    # A bridge of almost no weight must not leave the matrix singular to rounding.
    values[: 2 * len(tail)] *= 1 + 1e-15
    pull = group_sum(head, weight * rise, size) - group_sum(tail, weight * rise, size)
    if size <= _MOST_DENSE:
        laplacian = group_sum(rows * size + columns, values, size * size).reshape(size, size)
        level: Floats = np.linalg.solve(laplacian, pull)
    else:
        from scipy.sparse import csc_array
        from scipy.sparse.linalg import spsolve

        level = spsolve(csc_array((values, (rows, columns)), shape=(size, size)), pull)
    return level - group_mean(component, level, size)[component]
