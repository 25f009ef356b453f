"""Make epochs of ranges that came seconds apart, for the site's fit.

A track uses each such range at its own time, but the site's fit needs all anchors at one instant.
So each path's ranges are smoothed on their own, and read off at the rounds' instants with the
variance that the wait has added.
"""

import numpy as np

from owrcli.common.arrays import Ints, changes, order_by, ranges, take
from owrcli.common.smoother import Chain, smooth
from owrcli.estimation.error_model import USUAL_ERROR_M
from owrcli.measurements.model import Clock, Measurements, join

# The spectral density of a range's acceleration, for a tag at a walk (m^2/s^3).
_MOTION = 0.2
# A range that is read off with a larger sigma than this is too far from any that was measured.
_MOST_SIGMA_M = 0.7


def at_one_instant(found: Measurements, chosen: Ints) -> Measurements:
    """Return the chosen epochs. Those of a tag with slow rounds draw on all its ranges."""
    if found.after_s is None:
        return found.select(chosen)
    slow_tags = np.unique(found.epochs.tag[found.epoch[found.after_s != 0]])
    slow = np.isin(found.epochs.tag[chosen], slow_tags) & (found.clock[chosen] == Clock.NONE)
    epochs, made = take(found.epochs, chosen[slow]), found.as_made()
    made = made.where((made.clock == Clock.NONE)[made.epoch])
    anchors = made.anchor.max(initial=0) + 1
    path = made.epochs.tag[made.epoch] * anchors + made.anchor

    # Each epoch asks for every path of its tag.
    paths = np.unique(path)
    low, high = (np.searchsorted(paths, (epochs.tag + n) * anchors) for n in (0, 1))
    asked, epoch = paths[ranges(low, high - low)], np.repeat(np.arange(len(epochs)), high - low)
    path = np.append(path, asked)
    time_s = np.append(made.epochs.time_s[made.epoch], epochs.time_s[epoch])
    order, blank = order_by(path, time_s), np.zeros(len(asked))
    if len(asked) == 0:
        return found.select(chosen)
    smoothed = smooth(
        Chain(
            time_s=time_s[order],
            first=changes(path[order]),
            position_m=np.append(made.value_m, blank)[order, None],
            information=np.append(1 / (USUAL_ERROR_M**2 + made.variance_m2), blank)[
                order, None, None
            ],
            motion=np.full((len(order), 1), _MOTION),
        )
    )
    rows = np.argsort(order)[len(made.anchor) :]
    value_m, variance_m2 = smoothed.position_m[rows, 0], smoothed.covariance_m2()[rows, 0, 0]
    read = Measurements.of(epochs, Clock.NONE, epoch, asked % anchors, value_m, variance_m2)
    return join([found.select(chosen[~slow]), read.where(variance_m2 < _MOST_SIGMA_M**2)])
