"""Decide whether a solution can be believed. docs/files.md says what each status means."""

import numpy as np

from owrcli.arrays import Bools, Floats, Ints, stable_order
from owrcli.arrivals.model import Blinks
from owrcli.positions import algebra
from owrcli.positions.block import Block, pick
from owrcli.positions.choice import DECISIVE, Solution
from owrcli.positions.neighbours import find_gaps, strayness
from owrcli.positions.outliers import misfit

STATUSES = (
    "ok",
    "insufficient",
    "unsynced",
    "ambiguous",
    "inconsistent",
    "imprecise",
    "outside",
    "outlier",
)
CODE = {name: code for code, name in enumerate(STATUSES)}

# By default a fix may be this many times as uncertain as an arrival, within these limits.
# That is horizontally; height is the weak axis of most sites, and is allowed more.
MAX_DILUTION = 12.0
MAX_SIGMA_M = (0.3, 0.75)
HEIGHT_ALLOWANCE = 2.5
# Real errors have long tails. Up to this many times the test's limit, a fix only has its sigmas
# widened.
MAX_MISFIT = 2.0
# How far a weakly checked fix may lie above or below the usual box; twice that sideways.
_BEYOND_USUAL_M = 1.0
# Where this share of blinks has a wrong arrival, some wrong ones will also pass the test.
_TROUBLED = 0.01
# Anchors whose spread across their line is this share of that along it are in that line.
_LINE_WIDTH = 0.02


def default_max_sigma_m(noise_m: Floats, capped: bool) -> float:
    """Without the cap, only poor geometry counts against a fix, and not poor clocks."""
    most_m = MAX_SIGMA_M[1] if capped else np.inf
    return float(np.clip(MAX_DILUTION * np.median(noise_m), MAX_SIGMA_M[0], most_m))


def judge(
    block: Block, found: Solution, covariance_m2: Floats, max_sigma_m: float, usual_m: Floats | None
) -> Ints:
    """Return each solution's code. `usual_m` is the box in which tags are usually found."""
    variance_m2 = algebra.diagonal(covariance_m2)
    height_m2 = variance_m2[2:].sum(axis=0) / HEIGHT_ALLOWANCE**2
    vague = ~found.settled | ~(np.maximum(variance_m2[:2].sum(axis=0), height_m2) <= max_sigma_m**2)
    in_line = np.zeros(len(vague), dtype=bool)
    if len(doubtful := np.flatnonzero((vague | ~found.allowed) & np.isfinite(found.cost))):
        in_line[doubtful] = _in_line(pick(block, doubtful), len(variance_m2))
    wrong = ~(misfit(found) <= MAX_MISFIT)
    failures = {
        "ambiguous": in_line | (found.rivalled & ~wrong),
        # With nothing to spare, a true solution fits exactly.
        "inconsistent": wrong | ((found.spare == 0) & (found.cost > DECISIVE)),
        "outside": ~found.allowed | (usual_m is not None and _unheard_of(block, found, usual_m)),
        "imprecise": vague,
    }
    return np.select(list(failures.values()), [CODE[name] for name in failures], CODE["ok"])


def _in_line(block: Block, free: int) -> Bools:
    used = block.weight > 0
    at_m = block.at_m[:free]
    at_m = (at_m - (at_m * used).sum(axis=1, keepdims=True) / block.used) * used
    spread_m2 = np.linalg.eigvalsh(algebra.gram(at_m, at_m).T)
    return np.asarray(spread_m2[:, -2] <= _LINE_WIDTH**2 * spread_m2[:, -1])


def _unheard_of(block: Block, found: Solution, usual_m: Floats) -> Bools:
    """With little to spare, a late arrival can fit perfectly at a place where no tag goes."""
    mended = (block.weight != found.weight).any(axis=0)
    beyond_m = np.abs(found.position_m - np.clip(found.position_m, *usual_m))[: len(found.unit)]
    weak = (found.spare == 1) | (mended & (found.spare == 2))
    high = beyond_m[2:].sum(axis=0) > _BEYOND_USUAL_M
    return np.asarray(weak & (high | (mended & (beyond_m.max(axis=0) > 2 * _BEYOND_USUAL_M))))


def find_strays(
    blinks: Blinks, status: Ints, position_m: Floats, sigma_m: Floats, mended: Bools, spare: Ints
) -> Ints:
    """Return the weakly checked fixes that their tags' neighbouring fixes contradict."""
    ok, weak = status == CODE["ok"], mended | (spare <= 2)
    troubled = np.count_nonzero(mended | (status == CODE["inconsistent"])) > _TROUBLED * len(ok)
    if not troubled or not (ok & weak).any():
        return np.zeros(0, dtype=int)
    rows = np.flatnonzero(ok & np.isin(blinks.tag, blinks.tag[ok & weak]))
    rows = rows[stable_order(blinks.tag[rows])]
    first = find_gaps(blinks.tag[rows], blinks.time_s[rows])
    stray = strayness(position_m[:, rows].T, np.linalg.norm(sigma_m[:, rows], axis=0), first)
    return np.asarray(rows[(stray > 1) & weak[rows]])
