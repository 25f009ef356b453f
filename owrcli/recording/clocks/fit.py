"""Fit one window's clocks: their shapes from all links at once, leaving their levels free."""

from dataclasses import dataclass

import numpy as np

from owrcli.common.arrays import Floats, Ints, group_quantile, group_scatter, take
from owrcli.common.graph import solve_levels
from owrcli.common.limits import MAX_LAG_S
from owrcli.common.radio import Radio
from owrcli.common.robust import OUTLIER_SIGMAS
from owrcli.common.spool import Window
from owrcli.recording.clocks.islands import find_islands
from owrcli.recording.clocks.links import LinkFit, describe_links
from owrcli.recording.clocks.lives import Lives, find_lives
from owrcli.recording.clocks.model import WindowClocks
from owrcli.recording.clocks.noise import (
    USUAL_NOISE_M,
    LinkOffsets,
    clock_wander,
    link_curvature,
    link_noise,
)
from owrcli.recording.clocks.runs import find_runs
from owrcli.recording.clocks.segments import SegmentFrames, find_segments
from owrcli.recording.clocks.spline import ClockKnots, Network
from owrcli.recording.clocks.steps import without_steps
from owrcli.recording.log.rows import Rows

# A clock's rate takes two frames to show.
_FEWEST_FRAMES = 2
# Knots are a little closer than the time over which noise and wander weigh the same, but are kept
# between these two steps.
_KNOT_SHARE = 0.75
_SHORTEST_KNOT_STEP_S = 0.05
_LONGEST_KNOT_STEP_S = 4.0
# Knots are spread further if the least-squares problem would have more unknowns than about this.
_MOST_COEFFICIENTS = 200_000
# A fit is settled when the weights of no more than this share of frames still change by this much.
# One that does not settle is stopped after so many rounds of reweighting.
_SETTLED_SHARE = 0.002
_WEIGHT_CHANGE = 0.2
_MOST_ROUNDS = 10
# A link's noise from before the fit is a floor on its sigma, up to this many times the usual noise.
_MOST_FLOOR_RATIO = 1.5
# Splines and links reach this many frame intervals past their frames.
_REACH_INTERVALS = 3


@dataclass(frozen=True)
class _NoiseModel:
    """How noisy the stamps are and how much the clocks wander, as judged before the fit."""

    link_m: Floats  # the sigma of each link's offsets
    usual_m: float  # that of the median link
    wander_m2_s3: Floats  # of each segment


def fit_window(rows: Rows, window: Window, radio: Radio, has_time: bool) -> WindowClocks | None:
    """Return the clocks, or None if no frames here follow on from each other.

    `rows` are the frames of the window and its margins, sorted by link and time.
    """
    if len(rows) < _FEWEST_FRAMES:
        return None
    rows, steps = without_steps(rows, radio)
    runs = find_runs(rows, radio)
    if len(runs.frames) < _FEWEST_FRAMES:
        return None

    segments, frames = find_segments(runs, radio)
    lives = find_lives(segments, frames, radio, has_time)
    offset_m = (frames.sent_s - frames.heard_s) * radio.light_m_s
    offsets = LinkOffsets(frames.link, frames.run, frames.sent_s, offset_m)
    noise = _estimate_noise(frames, offsets, len(segments), radio)

    knots = _choose_knots(frames, lives, noise)
    network = Network(knots, frames, noise.wander_m2_s3, segments.component)
    network.expect_warm_up(_clock_curvature_m_s2(frames, offsets, segments.component))
    fit = _fit_robustly(network, offsets, noise)

    reach_s = _link_reach_s(frames, noise)[frames.link[fit.sound]]
    first_island_s, islands = find_islands(take(frames, fit.sound), len(segments), reach_s, knots)
    links = describe_links(frames, segments, fit, noise.link_m, window.holds(frames.host_s), radio)
    return WindowClocks(
        window=window,
        radio=radio,
        segments=segments,
        lives=lives,
        knots=knots,
        coefficients_m=network.coefficients_m,
        variance_m2=network.variances_m2(),
        first_island_s=first_island_s,
        islands=islands,
        links=links,
        jitter_s=runs.jitter_s,
        wander=float(np.sqrt(np.median(noise.wander_m2_s3))),
        steps=steps,
    )


def _estimate_noise(
    frames: SegmentFrames, offsets: LinkOffsets, segment_count: int, radio: Radio
) -> _NoiseModel:
    """Estimate noise and wander. A link with too few frames gets the median link's noise."""
    rounding_m = radio.tick_m / np.sqrt(6)  # of two stamps to whole ticks
    noise_m, link_wander = link_noise(offsets, rounding_m)
    known = ~np.isnan(noise_m)
    median_m = float(np.median(noise_m[known])) if known.any() else USUAL_NOISE_M
    usual_m = max(median_m, rounding_m)
    source, target = frames.link_ends
    return _NoiseModel(
        link_m=np.maximum(np.where(known, noise_m, usual_m), rounding_m),
        usual_m=usual_m,
        wander_m2_s3=clock_wander(source, target, link_wander, segment_count),
    )


def _choose_knots(frames: SegmentFrames, lives: Lives, noise: _NoiseModel) -> ClockKnots:
    """Return knots that cover each life and a little more, close enough for the worst wander."""
    beyond_s = max(MAX_LAG_S, _REACH_INTERVALS * float(np.median(frames.link_interval_s)))
    covered_s = float(np.sum(lives.end_s - lives.start_s + 2 * beyond_s))
    stamps = 2 * len(frames.link)
    # Noise and wander weigh the same over (noise^2 * interval between stamps / wander)^(1/4).
    balance_s = (noise.usual_m**2 * covered_s / (stamps * noise.wander_m2_s3.max())) ** 0.25
    step_s = float(np.clip(_KNOT_SHARE * balance_s, _SHORTEST_KNOT_STEP_S, _LONGEST_KNOT_STEP_S))
    step_s = max(step_s, covered_s / _MOST_COEFFICIENTS)
    return ClockKnots.covering(lives.start_s - beyond_s, lives.end_s + beyond_s, step_s)


def _clock_curvature_m_s2(frames: SegmentFrames, offsets: LinkOffsets, component: Ints) -> Floats:
    """Return each segment's steady curvature. A link shows its target's less its source's."""
    source, target = frames.link_ends
    curvature_m_s2, weight = link_curvature(offsets)
    return solve_levels(source, target, curvature_m_s2, weight, component)


def _fit_robustly(network: Network, offsets: LinkOffsets, noise: _NoiseModel) -> LinkFit:
    """Solve the network by iteratively reweighted least squares. With r a frame's residual,

        weight = 1 / (1 + (r / (OUTLIER_SIGMAS sigma))^4)

    so a frame that keeps over half its weight is no outlier.
    """
    link = offsets.link
    link_count = len(noise.link_m)
    sigma_m = noise.link_m
    # Residuals alone would shrink to nothing where the spline can pass through every frame.
    least_sigma_m = np.minimum(noise.link_m, _MOST_FLOOR_RATIO * noise.usual_m)
    weight = np.ones(len(link))
    for round_ in range(_MOST_ROUNDS):
        network.solve(offsets.offset_m, weight / sigma_m[link] ** 2)
        flight_m = network.fitted_m() - offsets.offset_m
        residual_m = flight_m - group_quantile(link, flight_m, link_count)[link]
        sigma_m = np.maximum(group_scatter(link, residual_m, link_count), least_sigma_m)

        squared = np.square(residual_m / (OUTLIER_SIGMAS * sigma_m[link]))
        last_weight = weight
        weight = np.maximum(1 / (1 + squared * squared), 1e-12)
        changed_share = np.mean(np.abs(weight - last_weight) > _WEIGHT_CHANGE)
        if round_ > 0 and changed_share <= _SETTLED_SHARE:
            break
        network.follow_warm_up()
    return LinkFit(flight_m=flight_m, sound=weight > 0.5, sigma_m=sigma_m)


def _link_reach_s(frames: SegmentFrames, noise: _NoiseModel) -> Floats:
    """Return how long before and after a frame each link still relates its two clocks.

    That is a few of its intervals, or else until wander outgrows the usual noise:

        wander t^3 / 3 = noise^2
    """
    source, target = frames.link_ends
    wander_m2_s3 = noise.wander_m2_s3[source] + noise.wander_m2_s3[target]
    holdover_s = np.cbrt(3 * USUAL_NOISE_M**2 / wander_m2_s3)
    return np.asarray(np.maximum(holdover_s, _REACH_INTERVALS * frames.link_interval_s))
