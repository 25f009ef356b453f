"""What the site is fitted to: the ranges between anchors, and a sample of the tags' epochs."""

from dataclasses import dataclass, field
from functools import cached_property

import numpy as np

from owrcli.common.arrays import Floats, Ints
from owrcli.common.robust import NEARLY_ALL
from owrcli.estimation.fixes.block import unknowns
from owrcli.estimation.site.slow_rounds import at_one_instant
from owrcli.formats.anchors import Anchors
from owrcli.formats.calibration import Calibration, link_table
from owrcli.recording.measurements.model import Clock, Measurements, no_measurements
from owrcli.recording.measurements.source import at_random

# A sample of a recording has this many epochs.
SAMPLE_EPOCHS = 3_000
# The site is fitted to this many measurements, or to so many epochs an anchor if that is more.
ROWS = 3_200
_EPOCHS_AN_ANCHOR = 15
# Of more tags than this, some share their unknowns.
MOST_TAGS = 200
# Multipath is much the same within a cell this wide.
CELL_M = 1.0
_CELL_HEIGHT_M = 2.0
# The middle of a walk is cut into this many cells each way at least.
_CELLS_ACROSS = 4
# Antenna patterns are wider than a cell, so a whole walk is worth this many places an anchor.
_PLACES_AN_ANCHOR = 3


def cells(position_m: Floats, least_m: Floats | float = 0.0) -> Ints:
    """Number the cells that positions (x, y and z first) lie in.

    A short walk gets small cells, but none narrower than `least_m`.
    """
    if position_m.size == 0:
        return np.zeros(0, dtype=int)
    low_m, high_m = np.quantile(position_m, [1 - NEARLY_ALL, NEARLY_ALL], axis=1, keepdims=True)
    floor_m = min((high_m - low_m)[:2].max() / _CELLS_ACROSS, CELL_M)
    width_m = np.maximum([[floor_m], [floor_m], [_CELL_HEIGHT_M]], least_m) + 1e-3
    x, y, z = np.rint((position_m - (low_m + high_m) / 2) / width_m).astype(np.int64)
    cell: Ints = np.unique((x * 100_003 + y) * 100_003 + z, return_inverse=True)[1]
    return cell


def crowds(cell: Ints, anchors: int) -> Floats:
    """Return how many epochs share each one's errors."""
    count = np.bincount(cell)
    # A stray fix is alone in its cell, and must not count for as much as a whole place.
    count = np.maximum(count, len(cell) / max(len(count), 1))
    places = np.sum(1 / count[cell])
    return np.asarray(count[cell] * max(1, places / (_PLACES_AN_ANCHOR * anchors)))


@dataclass(frozen=True)
class Links:
    """range = distance + the delays at both ends + any excess.

    A `master`'s beacons, which get no answer, were timed by the survey. Each acts as a link from
    the master whose range is the distance assumed: whatever that is short by arrives with the
    receiver's blinks, as a delay would. Such a link has the delay of its `other` end alone.
    """

    one: Ints = field(default_factory=lambda: np.zeros(0, dtype=int))
    other: Ints = field(default_factory=lambda: np.zeros(0, dtype=int))
    range_m: Floats = field(default_factory=lambda: np.zeros(0))
    master: int | None = None

    def __len__(self) -> int:
        return len(self.one)

    @classmethod
    def two_way(cls, calibration: Calibration, ids: list[str]) -> "Links":
        one, other, range_m = link_table(calibration, ids)
        ranged = ~np.isnan(range_m)
        return cls(one[ranged], other[ranged], range_m[ranged])

    @classmethod
    def of(cls, calibration: Calibration, assumed: Anchors) -> "Links":
        """Return the two-way links; or if one master sends all the frames, its beacons."""
        one, other, range_m = link_table(calibration, assumed.ids)
        master = int(np.bincount(np.append(one, other), minlength=1).argmax())
        if len(one) and np.isnan(range_m).all() and ((one == master) | (other == master)).all():
            one, other = np.full(len(one), master), one + other - master
            return cls(one, other, assumed.distance_m(one, other), master)
        return cls.two_way(calibration, assumed.ids)

    def counts(self, anchors: int) -> Ints:
        return np.bincount(np.append(self.one, self.other), minlength=anchors)


@dataclass(frozen=True)
class Observations:
    """The tags' measurements still hold the anchors' delays. `truth_m` has a column an epoch."""

    links: Links = field(default_factory=Links)
    tags: Measurements = field(default_factory=no_measurements)
    truth_m: Floats | None = None

    @cached_property
    def tag_codes(self) -> Ints:
        """The tags that range, and so have a delay."""
        return np.unique(self.tags.epochs.tag[self.tags.clock == Clock.NONE])

    @cached_property
    def slot(self) -> Ints:
        """Which of the tags' delays each epoch has, if it is of ranges."""
        return np.searchsorted(self.tag_codes, self.tags.epochs.tag) % self.slots

    @property
    def slots(self) -> int:
        return int(np.clip(len(self.tag_codes), 1, MOST_TAGS))

    @cached_property
    def is_range(self) -> Floats:
        """1 for each measurement that is a range, and 0 for one with a free clock term."""
        return np.asarray(1.0 * (self.tags.clock == Clock.NONE)[self.tags.epoch])


def solvable(measured: Measurements, axes: int, anchors: int, rows: int = ROWS) -> Measurements:
    """Return a share of the epochs that have enough measurements for a position."""
    measured = measured.synced()
    most = rows * len(measured.epochs) // max(len(measured.anchor), 1)
    most = max(most, _EPOCHS_AN_ANCHOR * anchors)
    spare = measured.sizes - unknowns(measured.clock, axes)
    # An epoch with nothing to spare says nothing of the site, so is taken only for lack of others.
    enough = spare > 0 if np.count_nonzero(spare > 0) > most / 2 else spare >= 0
    if measured.after_s is not None:  # a slow round can borrow from its neighbours
        enough |= measured.clock == Clock.NONE
    measured = at_one_instant(measured, at_random(np.flatnonzero(enough), most))
    return measured.select(np.flatnonzero(measured.sizes >= unknowns(measured.clock, axes)))
