"""Choose how fast the live filters let a clock's drift change, by maximum likelihood.

A filter's innovations v have the variances S if its noises are right, so their cost is

    sum of  v^2 / S + log S

Drift changes fastest as crystals warm up, so it is judged on the start of the log.
"""

from dataclasses import replace

import numpy as np

from owrcli.common.arrays import changes, group_numbers, group_places, spread_evenly, take
from owrcli.common.robust import OUTLIER_SIGMAS
from owrcli.recording.clocks.kalman import FRAMES_TO_SETTLE, Filters
from owrcli.recording.clocks.link_filters import Intervals, run_filters
from owrcli.recording.clocks.log_clocks import Clocks
from owrcli.recording.clocks.timing import ClockNoise
from owrcli.recording.log.frames import link_of
from owrcli.recording.log.in_order import frames_in_order, opening

# From a clock in an oven to one that was just switched on (m/s^2.5), by factors of two.
_DRIFT_WANDERS = 2.0 ** np.arange(-10, 5)
# The choice is made on this many links, with this many frames from all along each.
_LINKS = 12
_FRAMES_A_LINK = 120


def likeliest_drift_wander(clocks: Clocks, noise: ClockNoise) -> float:
    """Return the best `drift_wander` for filters that have the rest of this noise."""
    log = clocks.log
    frames = next(frames_in_order(log, [opening(log, clocks.windows[0].start)]), None)
    if frames is None:
        return noise.drift_wander
    new_link = changes(link_of(frames))
    link = group_numbers(new_link)
    stride = -(-np.bincount(link) // _FRAMES_A_LINK)
    is_tried = np.isin(link, spread_evenly(link[-1] + 1, _LINKS))
    frames = take(frames, is_tried & (group_places(new_link) % stride[link] == 0))
    intervals = Intervals.between(take(frames, np.arange(len(frames)) - 1), frames, log.radio)

    # Each choice gets a copy of every link, so that all are filtered together.
    choice, frame = np.divmod(np.arange(len(_DRIFT_WANDERS) * len(frames)), len(frames))
    new_copy = changes(choice, intervals.link[frame])
    copies = replace(take(intervals, frame), link=group_numbers(new_copy))
    noises = take(noise.of_links(frames.sender, frames.receiver), frame)
    noises = replace(noises, drift_m2_s5=2 * _DRIFT_WANDERS[choice] ** 2)
    found = run_filters(Filters.new(int(copies.link[-1]) + 1), copies, noises)

    # A filter that has just begun knows nothing, and pays for that by its wide S.
    judged = group_places(new_copy) >= FRAMES_TO_SETTLE
    variance_m2 = found.variance_m2[judged]
    cost = np.minimum(found.innovation_m[judged] ** 2 / variance_m2, OUTLIER_SIGMAS**2)
    cost += np.log(variance_m2)
    if len(cost) == 0:
        return noise.drift_wander
    return float(_DRIFT_WANDERS[np.bincount(choice[judged], cost).argmin()])
