"""Fit one window's clocks: their shapes from all links at once, leaving their levels free."""

import numpy as np

from owrcli.clocks.islands import find_islands
from owrcli.clocks.links import describe_links
from owrcli.clocks.lives import find_lives
from owrcli.clocks.model import WindowClocks
from owrcli.clocks.noise import USUAL_NOISE_M, clock_wander, link_curvature, link_noise
from owrcli.clocks.runs import find_runs
from owrcli.clocks.segments import place_frames
from owrcli.clocks.spline import Grid, Network
from owrcli.clocks.steps import cut_runs, find_steps
from owrcli.common.arrays import (
    Floats,
    Ints,
    changes,
    group_bounds,
    group_numbers,
    group_quantile,
    group_scatter,
    take,
)
from owrcli.common.graph import solve_levels
from owrcli.common.radio import Radio
from owrcli.common.spool import Window
from owrcli.log.rows import Rows

KNOT_STEP_S = (0.05, 4.0)
_MOST_COEFFICIENTS = 200_000
# A frame this many sigmas off has half weight; twice as far, almost none.
OUTLIER_SIGMAS = 4.0
_ROUNDS = (2, 10)
# A fit is settled when the weights of no more than this share of frames still change.
_SETTLED_SHARE = 0.002


def fit_window(frames: Rows, window: Window, radio: Radio, has_time: bool) -> WindowClocks | None:
    """Return the clocks, or None if no frames here follow on from each other."""
    rows, run, jitter_s = find_runs(frames, radio)
    if len(rows) < 2:
        return None
    frames = take(frames, rows)
    if steps := find_steps(frames, radio):
        rows, run = cut_runs(frames, run, steps, radio)
        if len(frames := take(frames, rows)) < 2:
            return None
    segments, placed = place_frames(frames, run, jitter_s, radio)
    first = changes(placed.source, placed.target)
    link, (heads, tails) = group_numbers(first), group_bounds(first)
    source, target = placed.source[heads], placed.target[heads]
    y_m = (placed.sent_s - placed.heard_s) * radio.light_m_s

    floor_m = radio.tick_m / 3
    noise_m, link_wander = link_noise(link, placed.run, placed.sent_s, y_m, 1.5 * floor_m)
    known = ~np.isnan(noise_m)
    usual_m = max(float(np.median(noise_m[known])) if known.any() else USUAL_NOISE_M, floor_m)
    noise_m = np.maximum(np.where(known, noise_m, usual_m), floor_m)
    wander = clock_wander(source, target, link_wander, len(segments))
    wander = np.maximum(wander, 1e-11)

    lives = find_lives(segments, placed, radio, has_time)
    interval_s = (placed.sent_s[tails] - placed.sent_s[heads]) / np.maximum(tails - heads, 1)
    beyond_s = max(2.0, 3 * float(np.median(interval_s)))
    lived_s = float(np.sum(lives.end_s - lives.start_s + 2 * beyond_s))
    # Knots a little closer than the time over which noise and wander weigh the same.
    step_s = 0.75 * (usual_m**2 * lived_s / (2 * len(link) * wander.max())) ** 0.25
    step_s = max(float(np.clip(step_s, *KNOT_STEP_S)), lived_s / _MOST_COEFFICIENTS)
    grid = Grid.covering(lives.start_s - beyond_s, lives.end_s + beyond_s, step_s)
    ends, times_s = (
        np.stack([placed.source, placed.target]),
        np.stack([placed.sent_s, placed.heard_s]),
    )
    network = Network(grid, ends, times_s, link, wander, segments.component)
    rise_m_s2, weight = link_curvature(link, placed.sent_s, y_m)
    network.expect_warm_up(solve_levels(source, target, rise_m_s2, weight, segments.component))
    flight_m, sigma_m, trust = _fit_robustly(network, link, y_m, noise_m, usual_m)

    # Beyond its frames, a link relates its two clocks until wander outgrows the noise.
    blind_s = np.cbrt(3 * USUAL_NOISE_M**2 / (wander[source] + wander[target]))
    first_island_s, islands = find_islands(
        take(placed, trust > 0.1),
        len(segments),
        np.maximum(blind_s, 3 * interval_s)[link][trust > 0.1],
        grid,
    )
    counted = window.holds(placed.host_s)
    links = describe_links(
        placed, segments, link, flight_m, sigma_m, noise_m, trust < 0.5, counted, radio
    )
    return WindowClocks(
        *(window, radio, segments, lives, grid, network.coefficients_m, network.variances_m2()),
        *(first_island_s, islands, links, jitter_s, float(np.sqrt(np.median(wander)))),
        steps=steps,
    )


def _fit_robustly(
    network: Network, link: Ints, y_m: Floats, noise_m: Floats, usual_m: float
) -> tuple[Floats, Floats, Floats]:
    """Reweight until outliers are out. Returns frames' flights, links' sigmas, frames' trust."""
    size = len(noise_m)
    sigma_m, trust = noise_m, np.ones(len(link))
    for round_ in range(1, _ROUNDS[1] + 1):
        network.solve(y_m, trust / sigma_m[link] ** 2)
        flight_m = network.fitted_m() - y_m
        residual_m = flight_m - group_quantile(link, flight_m, size)[link]
        # Residuals alone would shrink to nothing where the spline can pass through every frame.
        sigma_m = np.maximum(
            group_scatter(link, residual_m, size), np.minimum(noise_m, 1.5 * usual_m)
        )
        before, trust = (
            trust,
            1 / (1 + np.square(np.square(residual_m / (OUTLIER_SIGMAS * sigma_m[link])))),
        )
        trust = np.maximum(trust, 1e-12)
        if round_ >= _ROUNDS[0] and np.mean(np.abs(trust - before) > 0.2) <= _SETTLED_SHARE:
            break
        network.follow_warm_up()
    return flight_m, sigma_m, trust
