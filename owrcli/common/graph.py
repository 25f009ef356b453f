"""Nodes joined by measured differences: which hang together, and each one's level.

scipy's `connected_components` took 12 times as long as `components` on 8 nodes, and 1.4 times on
240,000. Its sparse solver is used for large problems only, for a like reason.
"""

import numpy as np

from owrcli.common import banded
from owrcli.common.arrays import Bools, Floats, Ints, group_mean, group_numbers, group_sum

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


class RepeatedGraph:
    """One graph whose levels are wanted many times over, under other weights each time.

    Arrays have a row for each edge or node, and a column for each time. The Laplacians of all the
    times lie along the diagonal of one banded matrix, so one factorisation serves them all.
    """

    def __init__(self, tail: Ints, head: Ints, size: int) -> None:
        from scipy.sparse import csr_array
        from scipy.sparse.csgraph import reverse_cuthill_mckee

        self._tail = tail
        self._head = head
        self._size = size
        ones = np.ones(len(tail))
        edge = np.arange(len(tail))
        self._at_tail = csr_array((ones, (tail, edge)), shape=(size, len(tail)))
        self._at_head = csr_array((ones, (head, edge)), shape=(size, len(tail)))

        self._order = reverse_cuthill_mckee(self._at_tail @ self._at_head.T)
        self._place = np.argsort(self._order)
        offset = np.abs(self._place[tail] - self._place[head])
        column = np.minimum(self._place[tail], self._place[head])
        self._band_width = int(offset.max()) + 1
        shape = (size * self._band_width, len(tail))
        self._off_diagonal = csr_array((-ones, (column * self._band_width + offset, edge)), shape)

    def sum_at_ends(self, at_tail: Floats, at_head: Floats) -> Floats:
        """Add up, for each node, what its edges have for it."""
        return np.asarray(self._at_tail @ at_tail + self._at_head @ at_head)

    def components(self, is_there: Bools) -> Ints:
        """Label each node with the lowest of those that the marked edges connect it to."""
        differs = np.append(True, (is_there[:, 1:] != is_there[:, :-1]).any(axis=0))
        edge, time = np.nonzero(is_there[:, differs])
        first_node = time * self._size
        nodes = int(np.count_nonzero(differs)) * self._size
        label = components(first_node + self._tail[edge], first_node + self._head[edge], nodes)
        return (label.reshape(-1, self._size) % self._size)[group_numbers(differs)].T

    def levels(self, rise: Floats, weight: Floats, component: Ints) -> Floats:
        """Do what `solve_levels` does, at each time."""
        size, times = component.shape
        degree = self.sum_at_ends(weight, weight)
        is_pinned = component == np.arange(size)[:, None]
        diagonal = degree + np.where(is_pinned, np.where(degree > 0, degree, 1), 0)
        band = (self._off_diagonal @ weight).reshape(size, self._band_width, times)
        band[:, 0] = diagonal[self._order] * _DIAGONAL_FACTOR
        factor = banded.factorise(band.transpose(2, 0, 1).reshape(-1, self._band_width).T)

        pull = weight * rise
        right = self.sum_at_ends(-pull, pull)[self._order]
        level = banded.solve(factor, right.T.ravel()).reshape(times, size).T[self._place]
        group = component + size * np.arange(times)
        return np.asarray(level - group_mean(group.ravel(), level.ravel(), 0)[group])
