"""Nodes joined by measured differences: which hang together, and each one's level."""

import numpy as np
from scipy.sparse import coo_array
from scipy.sparse.csgraph import connected_components
from scipy.sparse.linalg import spsolve

from owrcli.arrays import Floats, Ints, group_mean, group_sum


def components(tail: Ints, head: Ints, size: int) -> Ints:
    """Label each node with its connected component."""
    edges = coo_array((np.ones(len(tail), dtype=bool), (tail, head)), shape=(size, size))
    labels: Ints = connected_components(edges, directed=False)[1]
    return labels


def solve_levels(tail: Ints, head: Ints, rise: Floats, weight: Floats, component: Ints) -> Floats:
    """Fit `level[head] - level[tail] = rise` by least squares; each component averages zero."""
    size = len(component)
    if len(tail) == 0:
        return np.zeros(size)
    pinned = np.unique(component, return_index=True)[1]
    pin = np.maximum(group_sum(tail, weight, size) + group_sum(head, weight, size), 1e-300)[pinned]
    rows = np.concatenate([tail, head, tail, head, pinned])
    columns = np.concatenate([tail, head, head, tail, pinned])
    values = np.concatenate([weight, weight, -weight, -weight, pin])
    laplacian = coo_array((values, (rows, columns)), shape=(size, size)).tocsc()
    pull = group_sum(head, weight * rise, size) - group_sum(tail, weight * rise, size)
    level: Floats = np.atleast_1d(spsolve(laplacian, pull))
    return level - group_mean(component, level, size)[component]
