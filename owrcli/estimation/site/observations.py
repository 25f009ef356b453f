"""What the site is fitted to: the ranges between anchors, and a sample of the tags' epochs."""

from dataclasses import dataclass, field
from functools import cached_property

import numpy as np

from owrcli.common.arrays import Bools, Floats, Ints
from owrcli.common.robust import NEARLY_ALL
from owrcli.estimation.fixes.block import unknowns
from owrcli.estimation.ranges import range_m
from owrcli.estimation.site.slow_rounds import at_one_instant
from owrcli.formats.anchors import Anchors
from owrcli.formats.calibration import Calibration, link_table
from owrcli.recording.measurements.model import Clock, Measurements, no_measurements
from owrcli.recording.measurements.source import at_random

# A sample of a recording has this many epochs, so that the work does not grow with its length.
SAMPLE_EPOCHS = 3_000
# For speed, the site is fitted to about this many of the sample's measurements.
_FITTED_ROWS = 3_200
# A large site has more unknowns, so it gets at least this many epochs for each anchor.
_EPOCHS_PER_ANCHOR = 15
# Of more tags than this, some share their unknowns, which keeps the normal matrix small.
MOST_TAGS = 200
# Multipath is much the same within a cell this wide and this high. Such a cell is one "place".
_CELL_WIDTH_M = 1.0
_CELL_HEIGHT_M = 2.0
# The middle of a walk is cut into at least this many cells, so that a short one has several places.
_CELLS_ACROSS = 4
# Antenna patterns are wider than a cell, so a whole walk is worth this many places for each anchor.
_PLACES_PER_ANCHOR = 3
# A cell's three indices are packed into one key in this base, which is more cells than a site has.
_KEY_BASE = 100_003


@dataclass(frozen=True)
class Links:
    """The ranges between anchors: range = distance + the delays at both ends + any excess.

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
        """Return the calibration's links that were heard both ways, and so have a range."""
        one, other, range_m = link_table(calibration, ids)
        has_range = ~np.isnan(range_m)
        return cls(one[has_range], other[has_range], range_m[has_range])

    @classmethod
    def of(cls, calibration: Calibration, assumed: Anchors) -> "Links":
        """Return the two-way links; or if one master sends all the frames, its beacons."""
        one, other, range_m = link_table(calibration, assumed.ids)
        busiest = int(np.bincount(np.append(one, other), minlength=1).argmax())
        all_one_way = len(one) > 0 and np.isnan(range_m).all()
        is_in_every_link = ((one == busiest) | (other == busiest)).all()
        if not (all_one_way and is_in_every_link):
            return cls.two_way(calibration, assumed.ids)
        sender = np.full(len(one), busiest)
        receiver = np.where(one == busiest, other, one)
        return cls(sender, receiver, assumed.distance_m(sender, receiver), master=busiest)

    @property
    def are_measured(self) -> bool:
        """Whether there are ranges that were measured both ways, and not just assumed."""
        return len(self) > 0 and self.master is None

    def counts(self, anchors: int) -> Ints:
        """Return how many links each anchor has."""
        return np.bincount(np.append(self.one, self.other), minlength=anchors)


@dataclass(frozen=True)
class Observations:
    """The links, and a sample of the tags' measurements that still hold the anchors' delays.

    `truth_m` has x, y and z in a column for each epoch. If it is given, the tags are held there.
    """

    links: Links = field(default_factory=Links)
    tags: Measurements = field(default_factory=no_measurements)
    truth_m: Floats | None = None

    @cached_property
    def tag_codes(self) -> Ints:
        """The tags that range, and so have a delay."""
        return np.unique(self.tags.epochs.tag[self.tags.clock == Clock.NONE])

    @property
    def slots(self) -> int:
        """How many tags' delays are unknowns of the site. There is always at least one."""
        return int(np.clip(len(self.tag_codes), 1, MOST_TAGS))

    @cached_property
    def slot(self) -> Ints:
        """Which of the tags' delays each epoch has, if it is of ranges."""
        return np.searchsorted(self.tag_codes, self.tags.epochs.tag) % self.slots

    @cached_property
    def range_mask(self) -> Bools:
        """Marks the tags' measurements that are ranges. The others have a free clock term."""
        return np.asarray((self.tags.clock == Clock.NONE)[self.tags.epoch])

    def has_spare(self, axes: int) -> Bools:
        """Mark the epochs that have more measurements than their own unknowns use up."""
        if self.truth_m is not None:
            axes = 0
        return np.asarray(self.tags.sizes > unknowns(self.tags.clock, axes))


def solvable_sample(
    measured: Measurements, axes: int, anchors: int, rows: int = _FITTED_ROWS
) -> Measurements:
    """Return a random share, of about `rows` measurements, of the epochs that give a position."""
    measured = measured.synced()
    wanted = rows * len(measured.epochs) // max(len(measured.anchor), 1)
    wanted = max(wanted, _EPOCHS_PER_ANCHOR * anchors)

    # An epoch with nothing to spare says nothing of the site, so is taken only for lack of others.
    spare = measured.sizes - unknowns(measured.clock, axes)
    usable = spare > 0
    if np.count_nonzero(usable) <= wanted / 2:
        usable = spare >= 0
    if measured.after_s is not None:  # a slow round can borrow from its neighbours
        usable |= measured.clock == Clock.NONE

    measured = at_one_instant(measured, at_random(np.flatnonzero(usable), wanted))
    return measured.select(np.flatnonzero(measured.sizes >= unknowns(measured.clock, axes)))


def cells(position_m: Floats, least_m: Floats | float = 0.0) -> Ints:
    """Return the number, counting from 0, of the cell that each position is in.

    `position_m` has x, y and z on its first axis. A short walk gets small cells, but none narrower
    than `least_m`.
    """
    if position_m.size == 0:
        return np.zeros(0, dtype=int)
    low_m, high_m = np.quantile(position_m, [1 - NEARLY_ALL, NEARLY_ALL], axis=1, keepdims=True)
    walk_m = (high_m - low_m)[:2].max()
    width_m = min(walk_m / _CELLS_ACROSS, _CELL_WIDTH_M)
    size_m = np.maximum([[width_m], [width_m], [_CELL_HEIGHT_M]], least_m) + 1e-3  # never zero
    x, y, z = np.rint((position_m - (low_m + high_m) / 2) / size_m).astype(np.int64)
    cell: Ints = np.unique((x * _KEY_BASE + y) * _KEY_BASE + z, return_inverse=True)[1]
    return cell


def shared_places(one_m: Floats, other_m: Floats) -> float:
    """Return the share of each walk's positions that the other walk comes by: the lesser one."""
    is_near = range_m(one_m[:, :, None] - other_m[:, None]) < _CELL_WIDTH_M / 2
    if is_near.size == 0:
        return 0.0
    return float(min(is_near.any(axis=0).mean(), is_near.any(axis=1).mean()))


def crowds(cell: Ints, anchors: int) -> Floats:
    """Return, for each epoch, how many epochs share its lasting errors: about those in its cell."""
    count = np.bincount(cell)
    # A stray fix is alone in its cell, and must not count for as much as a whole place.
    mean_count = len(cell) / max(len(count), 1)
    crowd = np.maximum(count, mean_count)[cell]
    places = np.sum(1 / crowd)
    most_places = _PLACES_PER_ANCHOR * anchors
    return np.asarray(crowd * max(1, places / most_places))
