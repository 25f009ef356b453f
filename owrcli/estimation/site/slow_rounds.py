"""Make epochs of ranges that came seconds apart.

A track uses each such range at its own time, but a fix and the site's fit need all anchors at one
instant. So each path's ranges are smoothed on their own, and read off at the rounds' instants
with the variance that the wait has added.
"""

from dataclasses import replace

import numpy as np

from owrcli.common.arrays import Floats, Ints, concatenate, order_by, ranges, take
from owrcli.common.limits import MAX_ANCHORS
from owrcli.estimation.error_model import USUAL_ERROR_M
from owrcli.estimation.fixes.choice import ELSEWHERE_M
from owrcli.estimation.fixes.neighbours import find_gaps
from owrcli.estimation.splines.knots import Basis
from owrcli.estimation.splines.motion_noise import walking
from owrcli.estimation.splines.normal import of_values, with_prior
from owrcli.recording.measurements.model import Clock, Epochs, Measurements, join


def read_off(measured: Measurements) -> Measurements:
    """Return the same rows, each range of a slow round as it was at that round's instant."""
    if measured.after_s is None:
        return measured
    rows = np.flatnonzero(measured.after_s)
    value_m, variance_m2 = measured.value_m.copy(), measured.variance_m2.copy()
    asked = take(measured.epochs, measured.epoch[rows])
    value_m[rows], variance_m2[rows] = _smoothed(measured, asked, measured.anchor[rows])
    return replace(measured, value_m=value_m, variance_m2=variance_m2)


def at_one_instant(measured: Measurements, chosen: Ints) -> Measurements:
    """Return the chosen epochs. A slow round gets a range to every anchor that its tag has."""
    if measured.after_s is None:
        return measured.select(chosen)
    tag, anchors = measured.epochs.tag[measured.epoch], measured.anchor.max(initial=0) + 1
    slow = np.isin(measured.epochs.tag, tag[measured.after_s != 0]) & (measured.clock == Clock.NONE)
    paths, slow = np.unique((tag * anchors + measured.anchor)[slow[measured.epoch]]), slow[chosen]
    epochs = take(measured.epochs, chosen[slow])
    low, high = (np.searchsorted(paths, (epochs.tag + n) * anchors) for n in (0, 1))
    anchor = paths[ranges(low, high - low)] % anchors
    epoch = np.repeat(np.arange(len(epochs)), high - low)
    value_m, variance_m2 = _smoothed(measured, take(epochs, epoch), anchor)
    read = Measurements.of(epochs, Clock.NONE, epoch, anchor, value_m, variance_m2)
    # With a larger sigma, a range is too far from any that was measured.
    return join([measured.select(chosen[~slow]), read.where(variance_m2 < ELSEWHERE_M**2)])


def _smoothed(measured: Measurements, asked: Epochs, anchor: Ints) -> tuple[Floats, Floats]:
    """Return the range to each anchor at each epoch asked for, and its variance."""
    made, blank = measured.as_made(), np.zeros(len(anchor))
    if len(anchor) == 0:
        return blank, blank
    made = made.where((made.clock == Clock.NONE)[made.epoch])
    both = concatenate([take(made.epochs, made.epoch), asked])
    path = both.tag * MAX_ANCHORS + np.append(made.anchor, anchor)
    order = order_by(path, both.time_s)
    path, time_s = path[order], both.time_s[order]
    information = np.append(1 / (USUAL_ERROR_M**2 + made.variance_m2), blank)[order]
    basis = Basis.covering(path, time_s, find_gaps(path, time_s))
    start_m = np.full((1, basis.grid.size), np.median(made.value_m))
    data = of_values(basis, np.append(made.value_m, blank)[order], information[None, None], start_m)
    normal = with_prior(data, basis.grid, walking(basis.grid, 1), start_m)
    range_m = basis.evaluate(start_m + normal.step())[0]
    rows = np.argsort(order)[len(made.anchor) :]
    return range_m[rows], basis.between_knots(normal.covariance_m2())[0, 0, rows]
