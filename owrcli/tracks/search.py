"""Find the right explanation where several paths are blocked at once, and notice a close rival."""

from dataclasses import replace

import numpy as np

from owrcli.arrays import Floats, Ints, changes, group_numbers, group_sum
from owrcli.positions.status import Status
from owrcli.tracks import fit as em
from owrcli.tracks.fit import Fit
from owrcli.tracks.normal import second_differences, stiffness
from owrcli.tracks.problem import Problem

DOUBTS_M = (0.5, 0.35, 0.25, 0.18, 0.12, 0.08, 0.05, 0.03)
AGAIN = [(0.25, 0.18, 0.12, 0.08, 0.05, 0.03)]
_AGREE_M = 0.1
_RIVAL_M = 0.5
_RIVAL_CHI2 = 20.0
_STRETCH_S = 0.3
_WEAK = 1.5
BRIDGES = (0.5,)


def anneal(problem: Problem, fit: Fit, doubts_m: tuple[float, ...], site_m2: Floats | None) -> Fit:
    for doubt_m in doubts_m:
        fit = em.step(problem, fit, em.linearised(problem, fit, doubt_m))
        fit = em.reweigh(problem, fit, doubt_m, site_m2)
    for _ in range(2):
        fit = em.step(problem, fit, em.linearised(problem, fit))
        fit = em.reweigh(problem, fit, 0.0, site_m2)
    return fit


def clear_paths(problem: Problem, fit: Fit, reach_s: float) -> tuple[Floats, Floats]:
    grid, cell = problem.grid, problem.basis.cell[problem.paths.epoch] + 1
    clear, heard = (
        grid.local_sum(group_sum(cell, v, grid.size), reach_s)
        for v in (fit.clear, 1 + 0 * fit.clear)
    )
    return clear, heard


def _cost(problem: Problem, fit: Fit) -> Floats:
    grid, cell = problem.grid, problem.basis.cell[problem.paths.epoch] + 1
    bends = (stiffness(grid, fit.motion) * second_differences(fit.coefficients_m) ** 2).sum(axis=0)
    return np.asarray(group_sum(cell, fit.cost, grid.size) + np.roll(bends, 1))


def search(problem: Problem, start: Fit, rival_m: Floats, site_m2: Floats) -> tuple[Fit, Ints]:
    if not problem.searching:
        return em.step(problem, start, em.linearised(problem, start)), np.zeros(
            problem.grid.size, dtype=int
        )
    grid, axes = problem.grid, problem.space.axes
    cell = problem.basis.cell[problem.paths.epoch] + 1
    best = anneal(problem, em.first_guess(problem, start, DOUBTS_M[0]), DOUBTS_M, site_m2)
    tried = [best]

    def consider(other: Fit) -> None:
        nonlocal best
        tried.append(other)
        stretch, gain = compare(other)
        better = (gain > 0)[stretch]
        best = best.merged(better, better[cell], other.part(better, better[cell]))

    def compare(other: Fit) -> tuple[Ints, Floats]:
        apart_m = np.linalg.norm((other.coefficients_m - best.coefficients_m)[:axes], axis=0)
        differs = grid.local_sum(1.0 * (apart_m > _AGREE_M), _STRETCH_S) > 0
        stretch = group_numbers(changes(grid.piece, differs))
        gain = group_sum(stretch, (_cost(problem, best) - _cost(problem, other)) * differs, 0)
        return stretch, gain

    if (np.abs(rival_m - start.coefficients_m) > _RIVAL_M).any():
        other = em.first_guess(problem, replace(best, coefficients_m=rival_m), DOUBTS_M[0])
        consider(anneal(problem, other, DOUBTS_M, None))
    for doubts in AGAIN:
        consider(
            anneal(
                problem,
                em.first_guess(
                    problem, replace(best, coefficients_m=start.coefficients_m), doubts[0]
                ),
                doubts,
                None,
            )
        )
    for reach_s in BRIDGES:
        clear, heard = clear_paths(problem, best, 0.2)
        weak = grid.local_sum(1.0 * (clear < 0.68 * heard), reach_s) > 0
        other = replace(best, clear=best.clear * np.where(weak[cell], 1e-4, 1))
        other = em.step(problem, other, em.linearised(problem, other))
        consider(anneal(problem, em.first_guess(problem, other, 0.3), DOUBTS_M[1:], None))
    ambiguous = np.zeros(grid.size, dtype=bool)
    for other in tried:
        stretch, gain = compare(other)
        apart_m = np.linalg.norm((other.coefficients_m - best.coefficients_m)[:axes], axis=0)
        ambiguous |= (gain > -_RIVAL_CHI2)[stretch] & (apart_m > _RIVAL_M)
    return best, np.where(ambiguous, int(Status.AMBIGUOUS), 0)
