"""Sum up a log's clocks in one report, and hold it to the limits of --max."""

from collections.abc import Sequence
from dataclasses import replace

import numpy as np

from owrcli.assessment.reporting.document import Gate
from owrcli.assessment.timing.document import METHODS, AnchorClock, ClockReport, ClockStep
from owrcli.assessment.timing.intervals import longest_intervals, timing_errors
from owrcli.assessment.timing.series import FrequencySeries, allan_deviations
from owrcli.common import allowed
from owrcli.common.arrays import Floats, group_sum
from owrcli.errors import OwrError
from owrcli.estimation.calibration.frames import FrameCalibration
from owrcli.estimation.calibration.timing import radio_timing
from owrcli.formats.anchors import Anchors
from owrcli.formats.documents import optional
from owrcli.recording.clocks.log_clocks import Clocks

# The figures that --max can limit.
LOSSES = ("loss", "loss.max")
FIGURES = (*(f"timing.{method}" for method in METHODS), *LOSSES)


def clock_report(
    frames: FrameCalibration, series: FrequencySeries, anchors: Anchors
) -> ClockReport:
    """Return the report on a log whose clocks were fitted, with no findings and no limits yet."""
    clocks = frames.clocks
    assert clocks is not None and frames.wander is not None
    calibration = frames.calibration
    ids = clocks.log.anchor_ids
    heard, due, noise_m = _receptions(clocks)
    allan = allan_deviations(series)
    steps = _steps(clocks)
    described = {
        name: AnchorClock(
            offset_ppm=calibration.anchors[name].offset_ppm,
            drift_ppm_min=calibration.anchors[name].drift_ppm_min,
            noise=optional(noise_m[n]),
            wander=calibration.anchors[name].wander,
            separated=bool(frames.wander.is_own[n]),
            loss=float(1 - heard[n] / due[n]) if due[n] else None,
            restarts=calibration.anchors[name].restarts,
            steps=steps[n],
            allan=allan[n],
        )
        for n, name in enumerate(ids)
    }
    usual_m = float(np.nanmedian(noise_m))
    # A delay is a constant, which the timing error leaves out.
    timing = replace(radio_timing(calibration, ids), delay_m=np.zeros(len(ids)))
    errors = timing_errors(clocks, timing, anchors)
    return ClockReport(
        name=clocks.log.name,
        reference=calibration.reference,
        anchors=described,
        noise=usual_m,
        drift_wander=calibration.drift_wander,
        loss=float(1 - heard.sum() / due.sum()),
        timing=errors,
        longest_interval=longest_intervals(errors, usual_m),
    )


def _receptions(clocks: Clocks) -> tuple[Floats, Floats, Floats]:
    """Return how many frames each anchor heard, how many were due to it, and their scatter (m)."""
    size = clocks.log.anchor_count
    heard = np.zeros(size)
    due = np.zeros(size)
    squares_m2 = np.zeros(size)
    for fit in clocks:
        links = fit.links
        receiver = fit.segments.anchor[links.target]
        heard += group_sum(receiver, links.frames, size)
        due += group_sum(receiver, links.sent + links.unsent, size)
        squares_m2 += group_sum(receiver, links.frames * links.jitter_m**2, size)
    return heard, due, np.sqrt(squares_m2 / np.where(heard > 0, heard, np.nan))


def _steps(clocks: Clocks) -> list[list[ClockStep]]:
    light_m_s = clocks.log.radio.light_m_s
    steps: list[list[ClockStep]] = [[] for _ in clocks.log.anchor_ids]
    for step in clocks.steps():
        sizes = (1e6 * step.rate_m_s / light_m_s, 1e9 * step.slip_m / light_m_s)
        steps[step.anchor].append(ClockStep(step.host_s, *sizes))
    return steps


def checked_clock_limit(figure: str, limit: float) -> tuple[str, float]:
    """Return a figure's name and its limit as a number, or refuse them."""
    limit = allowed.FIGURE_LIMIT.check(f"the limit on {figure}", limit)
    if figure not in FIGURES:
        raise OwrError(f'There is no figure "{figure}". Give one of {", ".join(FIGURES)}.')
    if figure in LOSSES and limit > 1:
        raise OwrError(f"The limit on {figure} is {limit:g}. Give a share from 0 to 1.")
    return figure, limit


def clock_gates(report: ClockReport, limits: Sequence[tuple[str, float]]) -> list[Gate]:
    """Test each figure. One that could not be measured fails."""
    gates = []
    for figure, limit in limits:
        value = _value(report, figure)
        passed = value is not None and value <= limit
        gates.append(Gate(run=report.name, figure=figure, limit=limit, value=value, passed=passed))
    return gates


def _value(report: ClockReport, figure: str) -> float | None:
    if figure == "loss":
        return report.loss
    if figure == "loss.max":
        return max(one.loss for one in report.anchors.values() if one.loss is not None)
    return getattr(report.timing[0], figure.removeprefix("timing.")) if report.timing else None
