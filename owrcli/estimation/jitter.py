"""Measure the noise that is new in each measurement, apart from all that changes smoothly."""

import numpy as np

from owrcli.common.arrays import MAD_TO_SIGMA, Floats, Ints, changes, order_by
from owrcli.common.robust import FEWEST_FOR_SCATTER
from owrcli.estimation.error_model import LASTING_S
from owrcli.recording.measurements.model import Measurements


def jitter_m(measured: Measurements, rows: Ints, value_m: Floats) -> float:
    """Return the sigma of the white noise in a value for each of some rows, or 0 if none shows.

    Second differences along each path have 6 times its variance. They remove the tag's motion, and
    the error that a wrong survey causes, as long as the measurements follow closely.
    """
    epoch = measured.epoch[rows]
    time_s = measured.epochs.time_s[epoch]
    path = measured.epochs.tag[epoch] * (measured.anchor.max(initial=0) + 1) + measured.anchor[rows]
    order = order_by(path, time_s)
    follows = ~changes(path[order])[1:] & (np.diff(time_s[order]) < LASTING_S)
    bend_m = np.diff(value_m[order], 2)[follows[:-1] & follows[1:]]
    if len(bend_m) < FEWEST_FOR_SCATTER:
        return 0.0
    return float(MAD_TO_SIGMA * np.median(np.abs(bend_m)) / np.sqrt(6))
