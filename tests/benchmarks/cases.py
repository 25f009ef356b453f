"""Scenes measured against their limits, for the tests and for the accuracy table."""

from dataclasses import dataclass

import numpy as np

import owrcli
from owrcli.simulation.scenes import SCENES
from tests.support import errors_m, simulated, xyz

# For each scene: the most its errors may be over the limit's, and the least share that is ok.
TARGETS = {
    "office": (1.1, 0.98),
    "office-32bit": (1.1, 0.98),
    "reflections": (1.1, 0.98),
    "hall": (1.15, 0.98),
    "paper-wander": (1.25, 0.98),
    "master": (1.3, 0.98),
    "master-slow": (1.4, 0.97),
    "restarts": (1.15, 0.97),
    "lossy": (1.15, 0.97),
    "blocked": (1.15, 0.98),
    "ceiling": (1.1, 0.95),
}


@dataclass
class Outcome:
    fixes: object
    error_m: np.ndarray  # p50 and p95
    limit_m: np.ndarray
    ok: float  # of the blinks that the limit can solve
    far: float  # the share of ok fixes over 1 m off
    covered: np.ndarray  # on each axis, the share within 1.96 sigma


def limit_errors_m(simulation):
    """Maximum likelihood with perfect clocks, from the true position, blocked arrivals left out.

    Written apart from the product's solver, so that the two cannot share a mistake.
    """
    ideal, anchors_m, true_m = simulation.ideal, xyz(simulation.anchors), xyz(simulation.truth)
    range_m, used = np.zeros((2, len(true_m), len(anchors_m)))
    range_m[ideal.blink, ideal.anchor], used[ideal.blink, ideal.anchor] = (
        ideal.range_m,
        ~ideal.blocked,
    )
    solvable = used.sum(axis=1) >= 4
    range_m, used, true_m = range_m[solvable], used[solvable], true_m[solvable]
    state = np.column_stack([true_m, np.zeros(len(true_m))])
    for _ in range(60):
        towards_m = state[:, None, :3] - anchors_m
        distance_m = np.linalg.norm(towards_m, axis=2)
        slope = np.dstack([towards_m / distance_m[..., None], 1 + 0 * distance_m]) * used[..., None]
        left_m = (range_m - distance_m - state[:, 3:])[..., None]
        step = np.linalg.solve(slope.mT @ slope + 1e-6 * np.eye(4), slope.mT @ left_m)[..., 0]
        state += step * np.minimum(0.5, 0.1 / np.abs(step).max(axis=1, keepdims=True).clip(1e-12))
    return np.linalg.norm(state[:, :3] - true_m, axis=1)


def measure(name, seed=1):
    site, radio, calibration = simulated(name, seed), SCENES[name].radio, None
    if name == "master":
        earlier = simulated(name, seed + 100, site_seed=seed)
        calibration = owrcli.calibrate(earlier.log, earlier.anchors, truth=earlier.truth)
    fixes = owrcli.locate(
        site.log,
        site.anchors,
        calibration=calibration,
        radio=radio.name,
        counter_bits=radio.counter_bits,
    ).sort_by([("tag", "ascending"), ("time", "ascending")])
    error_m, limit_m = errors_m(fixes, site.truth), limit_errors_m(site)
    ok = ~np.isnan(error_m[:, 2])
    size_m = np.linalg.norm(error_m[ok], axis=1)
    return Outcome(
        fixes,
        np.percentile(size_m, [50, 95]),
        np.percentile(limit_m, [50, 95]),
        ok.sum() / len(limit_m),
        np.mean(size_m > 1),
        np.mean(np.abs(error_m[ok]) <= 1.96 * xyz(fixes, "sigma_")[ok], axis=0),
    )
