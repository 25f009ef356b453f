"""A trajectory's normal equations, with a few more unknowns k that each whole piece shares.

    [ A   B ] [ d ]   [ g ]
    [ B'  D ] [ k ] = [ h ]

A is banded, so d is eliminated first: (D - B' A^-1 B) k = h - B' A^-1 g. Each k is nearly the same
thing as a move of the whole piece, so solving the two in turn would take hundreds of rounds.
"""

from dataclasses import dataclass

import numpy as np

from owrcli.common import banded
from owrcli.common.arrays import Floats
from owrcli.estimation.tracks.normal import Normal
from owrcli.estimation.tracks.spline import Grid


@dataclass(frozen=True)
class Border:
    """One unknown of each piece. It meets the others only through the trajectory."""

    column: Floats  # of B, for all pieces at once
    diagonal: Floats  # of D, and
    right: Floats  # of h, for each piece


@dataclass(frozen=True)
class Solution:
    step_m: Floats  # d, with a row for each axis
    shared_m: Floats  # k, with a row for each border
    gain: Floats  # by how much it lowers each piece's chi-squared
    log_determinant: Floats  # of each piece's whole matrix


def solve(grid: Grid, normal: Normal, borders: list[Border]) -> Solution:
    axes = len(normal.right) // grid.size

    def by_piece(values: Floats) -> Floats:
        return np.asarray(np.add.reduceat(values, axes * grid.starts))

    factor = banded.factorise(normal.band)
    columns = np.column_stack([normal.right, *(border.column for border in borders)])
    solved = banded.solve(factor, columns)
    products = by_piece(columns[:, :, None] * solved[:, None])
    diagonal = np.column_stack([border.diagonal for border in borders])
    schur = diagonal[:, None] * np.eye(len(borders)) - products[:, 1:, 1:]
    right = np.column_stack([border.right for border in borders]) - products[:, 1:, 0]
    shared = np.linalg.solve(schur, right[..., None])[..., 0]
    step = solved[:, 0] - (solved[:, 1:] * np.repeat(shared[grid.piece], axes, 0)).sum(axis=1)
    return Solution(
        step.reshape(-1, axes).T,
        shared.T,
        gain=products[:, 0, 0] + (right * shared).sum(axis=1),
        log_determinant=by_piece(2 * np.log(factor[0])) + np.linalg.slogdet(schur)[1],
    )
