"""Make epochs of ranges that came seconds apart.

A track uses each such range at its own time, but a fix and the site's fit need all anchors at one
instant. So each path's ranges are smoothed on their own, and read off at the rounds' instants
with the variance that the wait has added.
"""

from dataclasses import replace

import numpy as np

from owrcli.common.arrays import Bools, Floats, Ints, concatenate, order_by, ranges, take
from owrcli.common.limits import MAX_ANCHORS
from owrcli.estimation.error_model import USUAL_ERROR_M
from owrcli.estimation.fixes.neighbours import find_gaps
from owrcli.estimation.splines.knots import Basis
from owrcli.estimation.splines.motion_noise import walking
from owrcli.estimation.splines.normal import of_values, with_prior
from owrcli.recording.measurements.model import Clock, Epochs, Measurements, join

# A range that is read off with a larger sigma is too far from any that was measured.
_MOST_SIGMA_M = 0.6


def read_off(measured: Measurements) -> Measurements:
    """Return the same rows, each range of a slow round as it was at that round's instant."""
    if measured.after_s is None:
        return measured
    rows = np.flatnonzero(measured.after_s)
    asked = take(measured.epochs, measured.epoch[rows])
    value_m = measured.value_m.copy()
    variance_m2 = measured.variance_m2.copy()
    value_m[rows], variance_m2[rows] = _smoothed_ranges(measured, asked, measured.anchor[rows])
    return replace(measured, value_m=value_m, variance_m2=variance_m2)


def at_one_instant(measured: Measurements, chosen: Ints) -> Measurements:
    """Return the chosen epochs. A slow round gets a range to every anchor that its tag has."""
    if measured.after_s is None:
        return measured.select(chosen)
    slow_tags = measured.epochs.tag[measured.epoch[measured.after_s != 0]]
    is_slow = np.isin(measured.epochs.tag, slow_tags) & (measured.clock == Clock.NONE)

    rounds = take(measured.epochs, chosen[is_slow[chosen]])
    epoch, anchor = _every_path(measured, is_slow, rounds)
    value_m, variance_m2 = _smoothed_ranges(measured, take(rounds, epoch), anchor)
    slow = Measurements.of(rounds, Clock.NONE, epoch, anchor, value_m, variance_m2)
    quick = measured.select(chosen[~is_slow[chosen]])
    return join([quick, slow.where(variance_m2 < _MOST_SIGMA_M**2)])


def _every_path(measured: Measurements, is_slow: Bools, rounds: Epochs) -> tuple[Ints, Ints]:
    """Pair each of `rounds` with every anchor that its tag has in any slow round of `measured`.

    Returns the round and the anchor of each pair.
    """
    anchors = measured.anchor.max(initial=0) + 1
    path = measured.epochs.tag[measured.epoch] * anchors + measured.anchor
    paths = np.unique(path[is_slow[measured.epoch]])  # in order of tag
    first = np.searchsorted(paths, rounds.tag * anchors)
    count = np.searchsorted(paths, (rounds.tag + 1) * anchors) - first
    return np.repeat(np.arange(len(rounds)), count), paths[ranges(first, count)] % anchors


def _smoothed_ranges(measured: Measurements, asked: Epochs, anchor: Ints) -> tuple[Floats, Floats]:
    """Return the range to `anchor[n]` at the epoch `asked[n]`, and its variance.

    One spline is fitted to each path's ranges. What is asked for joins them as rows of no weight.
    """
    zeros = np.zeros(len(anchor))
    if len(anchor) == 0:
        return zeros, zeros
    made = measured.at_own_times()
    made = made.where((made.clock == Clock.NONE)[made.epoch])

    epochs = concatenate([take(made.epochs, made.epoch), asked])
    path = epochs.tag * MAX_ANCHORS + np.append(made.anchor, anchor)
    order = order_by(path, epochs.time_s)
    path = path[order]
    time_s = epochs.time_s[order]
    value_m = np.append(made.value_m, zeros)[order]
    information = np.append(1 / (USUAL_ERROR_M**2 + made.variance_m2), zeros)[order]

    basis = Basis.covering(path, time_s, find_gaps(path, time_s))
    start_m = np.full((1, basis.grid.size), np.median(made.value_m))
    data = of_values(basis, value_m, information[None, None], start_m)
    normal = with_prior(data, basis.grid, walking(basis.grid, 1), start_m)
    range_m = basis.evaluate(start_m + normal.step())[0]
    variance_m2 = basis.between_knots(normal.covariance_m2())[0, 0]

    asked_rows = np.argsort(order)[len(made.anchor) :]
    return range_m[asked_rows], variance_m2[asked_rows]
