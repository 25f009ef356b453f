"""Each clock's frequency all through a log, on one grid of times, and its Allan deviation."""

from dataclasses import dataclass
from typing import Any

import numpy as np
import pyarrow as pa

from owrcli.assessment.timing.document import AllanPoint
from owrcli.common.arrays import Floats, Ints, changes, group_numbers, split_by
from owrcli.common.graph import components
from owrcli.common.robust import FEWEST_TO_JUDGE
from owrcli.formats.arrow import from_codes, from_floats
from owrcli.recording.clocks.log_clocks import Clocks
from owrcli.recording.clocks.model import WindowClocks
from owrcli.recording.clocks.pairs import find_pairs
from owrcli.recording.clocks.stability import (
    averaging_time_s,
    differences,
    frequencies_m_s,
    mean_squares,
    own_variances,
    running_means,
)

# The grid has no more steps than this, however long the log is.
_MOST_STEPS = 4_096
# It has this many in the time over which the fitted clocks show their wander.
_STEPS_AN_AVERAGING_TIME = 4
# The shortest averaging time is this many steps, so that successive means overlap.
_FEWEST_CELLS = 2
# A series must be this many averaging times long, or the trend takes a part of the wander with it.
_FEWEST_AVERAGES = 8
# Warm-up's time constant is sought among these shares of the log's length.
_WARM_UP_SHARES = 2.0 ** np.arange(-7, 3, 0.125)


@dataclass(frozen=True)
class FrequencySeries:
    """Mean frequencies as fractions: a row for each anchor and a column for each step, or NaN.

    Each is against the anchor's `reference`, which is the site's if any chain of links leads there.
    """

    start_s: float
    step_s: float
    reference: Ints
    frequency: Floats
    detrended: Floats  # less its drift and warm-up

    def table(self, ids: list[str]) -> Any:
        """Return the table of clocks. A phase counts from the last gap in its series."""
        anchor, step = np.nonzero(~np.isnan(self.frequency))
        gained_s = self.frequency[anchor, step] * self.step_s
        first = changes(anchor, step - np.arange(len(step)))
        phase_s = np.cumsum(gained_s) - gained_s
        phase_s -= phase_s[first][group_numbers(first)]
        order = np.argsort(step, kind="stable")
        columns = {
            "time": from_floats(self.start_s + step * self.step_s),
            "anchor": from_codes(anchor, ids),
            "reference": from_codes(self.reference[anchor], ids),
            "phase_ns": from_floats(1e9 * phase_s),
            "offset_ppm": from_floats(1e6 * self.frequency[anchor, step]),
            "detrended_ppm": from_floats(1e6 * self.detrended[anchor, step]),
        }
        return pa.table(columns).take(order)


def frequency_series(clocks: Clocks, reference: int) -> FrequencySeries:
    """Return the series of all the clocks. Their steps are in it."""
    size = clocks.log.anchor_count
    pairs = find_pairs(clocks)
    network = components(pairs.one, pairs.other, size)
    references = np.where(network == network[reference], reference, network)

    windows = [fit.window for fit in clocks]
    start_s = windows[0].start
    span_s = windows[-1].end - start_s
    shown_s = np.median([averaging_time_s(fit) for fit in clocks])
    step_s = max(
        min(shown_s, span_s / FEWEST_TO_JUDGE) / _STEPS_AN_AVERAGING_TIME, span_s / _MOST_STEPS
    )
    step_s = float(2 ** np.ceil(np.log2(step_s)))
    # Windows end on whole seconds, so a longer step is made up of seconds.
    cell_s = min(step_s, 1.0)
    total = np.zeros((size, int(span_s / step_s) + 1))
    cells = np.zeros(total.shape)
    for fit in clocks:
        edges_s = np.arange(0, fit.window.end - fit.window.start + cell_s / 2, cell_s)
        relative = _against_references(fit, edges_s, references)
        anchor, cell = np.nonzero(~np.isnan(relative))
        step = ((fit.window.start - start_s + edges_s[cell]) / step_s).astype(int)
        np.add.at(total, (anchor, step), relative[anchor, cell])
        np.add.at(cells, (anchor, step), 1)
    whole = step_s / cell_s
    frequency = np.where(cells == whole, total / whole, np.nan)
    return FrequencySeries(start_s, step_s, references, frequency, _without_trend(frequency))


def _against_references(fit: WindowClocks, edges_s: Floats, references: Ints) -> Floats:
    """Return one window's frequencies as fractions, where frames relate them to the references."""
    frequency_m_s = frequencies_m_s(fit, edges_s, len(references), with_steps=True)
    anchor, cell = np.nonzero(~np.isnan(frequency_m_s))
    middle_s = (edges_s[cell] + edges_s[cell + 1]) / 2
    island = np.full(frequency_m_s.shape, np.nan)
    island[anchor, cell] = fit.island_at(fit.segment_alive(anchor, middle_s), middle_s)
    relative = np.expm1((frequency_m_s - frequency_m_s[references]) / fit.radio.light_m_s)
    return np.where(island == island[references], relative, np.nan)


def _without_trend(frequency: Floats) -> Floats:
    """Take off each clock its least-squares fit of drift and warm-up:

        a + b t + c exp(-t / T)

    All clocks get the one T that leaves the least change from step to step.
    """
    time = np.linspace(0, 1, frequency.shape[1])
    is_known = ~np.isnan(frequency)
    known = np.nan_to_num(frequency)

    def residuals(warm_up: float) -> Floats:
        basis = np.stack([np.ones(len(time)), time, np.exp(-time / warm_up)])
        normal = (is_known @ (basis[:, None] * basis).reshape(9, -1).T).reshape(-1, 3, 3)
        coefficients = np.linalg.pinv(normal, hermitian=True) @ (known @ basis.T)[:, :, None]
        return np.asarray(frequency - coefficients[:, :, 0] @ basis)

    def roughness(warm_up: float) -> float:
        # Each clock is set against the next, so that a restless reference does not get into all.
        variance = mean_squares(np.diff(np.diff(residuals(warm_up), axis=0)))
        return float(np.log(variance[variance > 0]).sum())

    return residuals(min(_WARM_UP_SHARES, key=roughness))


def allan_deviations(series: FrequencySeries) -> list[list[AllanPoint]]:
    """Return each clock's own Allan deviations; or for just two clocks, half the pair's variance.

    A point is left out where the partners are too restless for the clock's own share to show.
    """
    points: list[list[AllanPoint]] = [[] for _ in series.reference]
    for members in split_by(series.reference):
        detrended = series.detrended[members]
        length = np.count_nonzero(~np.isnan(detrended), axis=1)
        cells = _FEWEST_CELLS
        while len(members) > 1 and _FEWEST_AVERAGES * cells <= length.max():
            change = differences(running_means(detrended, cells), cells, order=1)
            own, pair = own_variances(change, mean_squares)
            variance = np.where(np.isnan(own), pair / 2, own) / 2  # Allan's is half the mean square
            for n in np.flatnonzero((variance > 0) & (_FEWEST_AVERAGES * cells <= length)):
                point = AllanPoint(cells * series.step_s, float(np.sqrt(variance[n])))
                points[members[n]].append(point)
            cells *= 2
    return points
