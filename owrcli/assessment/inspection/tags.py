"""Count each tag's blinks or rounds, and the anchors that heard them."""

from collections import Counter
from dataclasses import dataclass

import numpy as np

from owrcli.assessment.inspection.document import TagActivity
from owrcli.common.arrays import Floats, Ints, changes, group_quantile, group_sum, stable_order
from owrcli.common.reporter import Reporter
from owrcli.common.text import naturally
from owrcli.formats.documents import optional
from owrcli.recording.measurements.model import Clock, Epochs, Measurements
from owrcli.recording.measurements.source import MeasurementSource, each_window

# A blink has four unknowns: x, y, z and when it was sent.
ENOUGH_ANCHORS = 4
# A tag does a thing if this share of its epochs shows it.
_HABIT_SHARE = 0.2


@dataclass(frozen=True)
class EpochCounts:
    """A recording's blinks or rounds, counted by tag and by anchor."""

    tags: dict[str, TagActivity]  # in natural order
    heard_by: Ints  # entry n counts the epochs that have n anchors
    receptions: Ints  # each anchor's measurements
    power_dbm: Floats  # their mean power, or NaN if none was logged
    unused: Counter[str]  # the rows that were of no use, by kind


def count_epochs(source: MeasurementSource, jobs: int | None, reporter: Reporter) -> EpochCounts:
    """Read the whole recording, a window at a time, and count its epochs."""
    anchor_count = len(source.anchors.ids)
    totals = _TagTotals(len(source.names))
    heard_by = np.zeros(anchor_count + 1, dtype=int)
    receptions = np.zeros(anchor_count, dtype=int)
    power_sum_dbm = np.zeros(anchor_count)
    power_count = np.zeros(anchor_count)
    unused = source.unused.copy()
    for excerpt in each_window(source.read, source.windows, "counting blinks", jobs, reporter):
        measured = excerpt.measured
        own = measured.select(np.flatnonzero(measured.own))
        unused.update(excerpt.unused)
        totals.add(own, other_tags=measured.epochs.tag[~measured.own])
        heard_by += np.bincount(own.sizes, minlength=anchor_count + 1)
        receptions += np.bincount(own.anchor, minlength=anchor_count)
        if own.power_dbm is not None:
            power_sum_dbm += group_sum(own.anchor, np.nan_to_num(own.power_dbm), anchor_count)
            power_count += group_sum(own.anchor, ~np.isnan(own.power_dbm), anchor_count)

    tags = {source.names[tag]: totals.activity(tag) for tag in totals.tags_heard()}
    return EpochCounts(
        tags={name: tags[name] for name in sorted(tags, key=naturally)},
        heard_by=heard_by,
        receptions=receptions,
        power_dbm=power_sum_dbm / np.where(power_count > 0, power_count, np.nan),
        unused=unused,
    )


class _TagTotals:
    """Sums over the windows read so far, with an entry for each tag's code."""

    def __init__(self, size: int) -> None:
        self._epochs = np.zeros(size)
        self._measurements = np.zeros(size)
        self._solvable = np.zeros(size)
        self._blinks = np.zeros(size)
        self._ranging_rounds = np.zeros(size)
        self._other_epochs = np.zeros(size)
        # Each window's median interval counts once for each epoch that the tag has there.
        self._interval_count = np.zeros(size)
        self._interval_sum_s = np.zeros(size)

    def add(self, own: Measurements, other_tags: Ints) -> None:
        """Add a window's epochs that get a row of positions, and the tags of its other epochs."""
        size = len(self._epochs)
        tag = own.epochs.tag
        epochs = np.bincount(tag, minlength=size)
        self._epochs += epochs
        self._measurements += group_sum(tag, own.sizes, size)
        self._solvable += group_sum(tag, own.sizes >= ENOUGH_ANCHORS, size)
        self._blinks += group_sum(tag, own.is_blink, size)
        self._ranging_rounds += group_sum(tag, own.clock == Clock.NONE, size)
        self._other_epochs += np.bincount(other_tags, minlength=size)
        interval_s = _median_intervals_s(own.epochs, size)
        self._interval_count += np.where(interval_s > 0, epochs, 0)
        self._interval_sum_s += epochs * np.nan_to_num(interval_s)

    def tags_heard(self) -> Ints:
        return np.flatnonzero(self._epochs)

    def activity(self, tag: int) -> TagActivity:
        rate_hz = None
        if self._interval_count[tag]:
            rate_hz = optional(self._interval_count[tag] / self._interval_sum_s[tag])
        return TagActivity(
            blinks=int(self._epochs[tag]),
            rate_hz=rate_hz,
            anchors=float(self._measurements[tag] / self._epochs[tag]),
            solvable=int(self._solvable[tag]),
            does=self._habit(tag),
        )

    def _habit(self, tag: int) -> str:
        """Return what the tag does, in the words of `TagActivity.does`."""
        least = _HABIT_SHARE * self._epochs[tag]
        blinks = self._blinks[tag] > least
        ranges = self._ranging_rounds[tag] > least
        # The rounds that a blinking tag listens to get no rows of their own.
        also_listens = self._other_epochs[tag] > least
        if blinks:
            return "blinks and listens" if ranges or also_listens else "blinks"
        return "ranges" if ranges else "listens"


def _median_intervals_s(epochs: Epochs, size: int) -> Floats:
    """Return each tag's median time from one epoch to the next, or NaN if it has under two."""
    order = stable_order(epochs.tag)
    tag = epochs.tag[order]
    same_tag = ~changes(tag)[1:]
    step_s = np.diff(epochs.time_s[order])
    return group_quantile(tag[1:][same_tag], step_s[same_tag], size)
