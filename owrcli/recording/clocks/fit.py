"""Fit one window's clocks: their shapes from all links at once, leaving their levels free."""

import numpy as np

from owrcli.common.arrays import (
    Bools,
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
from owrcli.common.limits import MAX_LAG_S
from owrcli.common.radio import Radio
from owrcli.common.robust import OUTLIER_SIGMAS
from owrcli.common.spool import Window
from owrcli.recording.clocks.islands import find_islands
from owrcli.recording.clocks.links import describe_links
from owrcli.recording.clocks.lives import find_lives
from owrcli.recording.clocks.model import WindowClocks
from owrcli.recording.clocks.noise import USUAL_NOISE_M, clock_wander, link_curvature, link_noise
from owrcli.recording.clocks.runs import find_runs
from owrcli.recording.clocks.segments import place_frames
from owrcli.recording.clocks.spline import ClockKnots, Network
from owrcli.recording.clocks.steps import cut_runs, find_steps
from owrcli.recording.log.rows import Rows

KNOT_STEP_S = (0.05, 4.0)  # least and most
# Knots are a little closer than the time over which noise and wander weigh the same.
_KNOT_SHARE = 0.75
_MOST_COEFFICIENTS = 200_000
_MOST_ROUNDS = 10  # of reweighting
# A fit is settled when the weights of no more than this share of frames still change by this much.
_SETTLED_SHARE = 0.002
_WEIGHT_CHANGE = 0.2
# A link's noise from before the fit is a floor on its sigma, up to this many times the usual noise.
_MOST_FLOOR_RATIO = 1.5
# Splines and links reach this many frame intervals past their frames.
_REACH_INTERVALS = 3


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
    offset_m = (placed.sent_s - placed.heard_s) * radio.light_m_s

    floor_m = radio.tick_m / np.sqrt(6)  # the rounding of two stamps to whole ticks
    noise_m, link_wander = link_noise(link, placed.run, placed.sent_s, offset_m, floor_m)
    known = ~np.isnan(noise_m)
    usual_m = max(float(np.median(noise_m[known])) if known.any() else USUAL_NOISE_M, floor_m)
    noise_m = np.maximum(np.where(known, noise_m, usual_m), floor_m)
    wander = clock_wander(source, target, link_wander, len(segments))

    lives = find_lives(segments, placed, radio, has_time)
    interval_s = (placed.sent_s[tails] - placed.sent_s[heads]) / np.maximum(tails - heads, 1)
    beyond_s = max(MAX_LAG_S, _REACH_INTERVALS * float(np.median(interval_s)))
    lived_s = float(np.sum(lives.end_s - lives.start_s + 2 * beyond_s))
    # Noise and wander weigh the same over (noise^2 * interval between stamps / wander)^(1/4).
    step_s = _KNOT_SHARE * (usual_m**2 * lived_s / (2 * len(link) * wander.max())) ** 0.25
    step_s = max(float(np.clip(step_s, *KNOT_STEP_S)), lived_s / _MOST_COEFFICIENTS)
    grid = ClockKnots.covering(lives.start_s - beyond_s, lives.end_s + beyond_s, step_s)
    ends = np.stack([placed.source, placed.target])
    times_s = np.stack([placed.sent_s, placed.heard_s])
    network = Network(grid, ends, times_s, link, wander, segments.component)
    curvature_m_s2, weight = link_curvature(link, placed.sent_s, offset_m)
    network.expect_warm_up(solve_levels(source, target, curvature_m_s2, weight, segments.component))
    flight_m, sigma_m, sound = _fit_robustly(network, link, offset_m, noise_m, usual_m)

    # Beyond its frames, a link relates its two clocks until wander outgrows the noise:
    # wander * t^3 / 3 = noise^2.
    blind_s = np.cbrt(3 * USUAL_NOISE_M**2 / (wander[source] + wander[target]))
    reach_s = np.maximum(blind_s, _REACH_INTERVALS * interval_s)[link[sound]]
    first_island_s, islands = find_islands(take(placed, sound), len(segments), reach_s, grid)
    own = window.holds(placed.host_s)
    links = describe_links(placed, segments, link, flight_m, sigma_m, noise_m, ~sound, own, radio)
    return WindowClocks(
        window=window,
        radio=radio,
        segments=segments,
        lives=lives,
        grid=grid,
        coefficients_m=network.coefficients_m,
        variance_m2=network.variances_m2(),
        first_island_s=first_island_s,
        islands=islands,
        links=links,
        jitter_s=jitter_s,
        wander=float(np.sqrt(np.median(wander))),
        steps=steps,
    )


def _fit_robustly(
    network: Network, link: Ints, offset_m: Floats, noise_m: Floats, usual_m: float
) -> tuple[Floats, Floats, Bools]:
    """Iteratively reweighted least squares, with weight 1 / (1 + (r / (OUTLIER_SIGMAS sigma))^4).

    Returns each frame's flight, each link's sigma, and which frames kept half their weight.
    """
    size = len(noise_m)
    sigma_m, weight = noise_m, np.ones(len(link))
    # Residuals alone would shrink to nothing where the spline can pass through every frame.
    least_m = np.minimum(noise_m, _MOST_FLOOR_RATIO * usual_m)
    for round_ in range(_MOST_ROUNDS):
        network.solve(offset_m, weight / sigma_m[link] ** 2)
        flight_m = network.fitted_m() - offset_m
        residual_m = flight_m - group_quantile(link, flight_m, size)[link]
        sigma_m = np.maximum(group_scatter(link, residual_m, size), least_m)
        scaled = np.square(residual_m / (OUTLIER_SIGMAS * sigma_m[link]))
        before, weight = weight, np.maximum(1 / (1 + scaled * scaled), 1e-12)
        if round_ and np.mean(np.abs(weight - before) > _WEIGHT_CHANGE) <= _SETTLED_SHARE:
            break
        network.follow_warm_up()
    return flight_m, sigma_m, weight > 0.5
