"""Nodes joined by measured differences: which hang together, and each one's level.

scipy's `connected_components` took 12 times as long as `components` on 8 nodes, and 1.4 times on
240,000. Its sparse solver is used for large problems only, for a like reason.
"""

import numpy as np

from owrcli.common.arrays import Floats, Ints, group_mean, group_sum

# Up to this many nodes, a dense matrix is used, for speed.
_MOST_DENSE = 300
# A bridge of almost no weight must not leave the matrix singular to rounding, so the diagonal is
# raised by this factor.
_DIAGONAL_FACTOR = 1 + 1e-15


def components(tail: Ints, head: Ints, size: int) -> Ints:
    """Label each of `size` nodes with the lowest node of its connected component.

    Edge i joins the nodes `tail[i]` and `head[i]`.
    """
    label: Ints = np.arange(size)
    while True:
        apart = label[tail] != label[head]
        if not apart.any():
            return label
        tail = tail[apart]
        head = head[apart]
        # Each edge points the higher of its ends' labels at the lower.
        ends = (label[tail], label[head])
        np.minimum.at(label, np.maximum(*ends), np.minimum(*ends))
        label = _roots(label)


def _roots(parent: Ints) -> Ints:
    """Return the node at which each node's chain of parents ends."""
    while True:
        grandparent = parent[parent]
        if (grandparent == parent).all():
            return parent
        parent = grandparent


def solve_levels(tail: Ints, head: Ints, rise: Floats, weight: Floats, component: Ints) -> Floats:
    """Fit `level[head] - level[tail] = rise` by least squares; each component averages zero.

    `component` comes from `components`. The normal matrix is the graph's Laplacian, which leaves
    one level open in each component. So its lowest node is pinned at zero for the solve.
    """
    size = len(component)
    if len(tail) == 0:
        return np.zeros(size)
    pinned = np.flatnonzero(component == np.arange(size))
    degree = (group_sum(tail, weight, size) + group_sum(head, weight, size))[pinned]
    pin_weight = np.where(degree > 0, degree, 1)
    # The matrix as a list of entries. Those in the same place add up.
    rows = np.concatenate([tail, head, tail, head, pinned])
    columns = np.concatenate([tail, head, head, tail, pinned])
    values = np.concatenate([weight, weight, -weight, -weight, pin_weight])
    values[: 2 * len(tail)] *= _DIAGONAL_FACTOR
    right = group_sum(head, weight * rise, size) - group_sum(tail, weight * rise, size)
    if size <= _MOST_DENSE:
        laplacian = group_sum(rows * size + columns, values, size * size).reshape(size, size)
        level: Floats = np.linalg.solve(laplacian, right)
    else:
        from scipy.sparse import csc_array
        from scipy.sparse.linalg import spsolve

        level = spsolve(csc_array((values, (rows, columns)), shape=(size, size)), right)
    return level - group_mean(component, level, size)[component]
