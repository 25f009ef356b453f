"""How often each anchor heard the tags, from all rows, and a sample from all of the time."""

from dataclasses import dataclass

import numpy as np

from owrcli.common.arrays import Floats, Ints
from owrcli.common.reporter import Reporter
from owrcli.common.spool import Window
from owrcli.estimation.site.slow_rounds import at_one_instant
from owrcli.recording.measurements.model import Measurements, join
from owrcli.recording.measurements.source import MeasurementSource, at_random, each_window

# For memory, the counts are kept for about this many bins of time, of a second or more each.
_MOST_BINS = 4_000
# The sample has an epoch this often, so that a change of a minute or two shows in a whole day.
_SAMPLE_INTERVAL_S = 2.0
# But a short recording's has this many epochs, or so many for each anchor of a large site.
_FEWEST_EPOCHS = 2_000
_EPOCHS_PER_ANCHOR = 100
# And for memory, no sample has more than this many.
_MOST_EPOCHS = 40_000
# On real sites an anchor is shaded for up to this long, or for this share of a short recording.
_LASTING_S = 60.0
_LASTING_SHARE = 0.3


@dataclass(frozen=True)
class Timeline:
    """Counts for each bin of time that has any epoch, and some of those epochs."""

    bin_s: float
    start_s: Floats  # of each bin, in order
    epochs: Ints  # in each bin
    heard: Ints  # [bin, anchor]: in how many of those the anchor has a measurement
    untimed: Ints  # [bin, anchor]: how many of its measurements no clock could time
    sample: Measurements  # as they were measured
    instants: Measurements  # the same, but each slow round has all its ranges at one instant

    @property
    def span_s(self) -> tuple[float, float]:
        """From the first bin's start to the last one's end."""
        return float(self.start_s[0]), float(self.start_s[-1] + self.bin_s)

    def is_lasting(self, start_s: float, end_s: float) -> bool:
        """Return whether a spell is too long to be the work of a tag's place, or of passers-by."""
        bins = np.count_nonzero((self.start_s + self.bin_s > start_s) & (self.start_s < end_s))
        return bool(bins * self.bin_s >= _LASTING_S or bins >= _LASTING_SHARE * len(self.start_s))

    @classmethod
    def of(cls, measured: Measurements, window: Window, source: MeasurementSource) -> "Timeline":
        """Return the timeline of one window's own epochs."""
        anchors = len(source.anchors.ids)
        recorded_s = sum(one.end - one.start for one in source.windows)
        bin_s = float(np.ceil(recorded_s / _MOST_BINS))
        wanted = max(recorded_s / _SAMPLE_INTERVAL_S, _FEWEST_EPOCHS, _EPOCHS_PER_ANCHOR * anchors)
        wanted = min(wanted, _MOST_EPOCHS) * (window.end - window.start) / recorded_s

        own = np.flatnonzero(measured.own)
        chosen = at_random(own, int(np.ceil(wanted)))
        sample = measured.select(chosen)
        instants = sample.synced()
        if measured.after_s is not None:
            instants = at_one_instant(measured.synced(), chosen)

        numbers, own_bin = np.unique(measured.epochs.time_s[own] // bin_s, return_inverse=True)
        bins = len(numbers)
        bin_of_epoch = np.full(len(measured.epochs), bins)  # a last one takes the margins' epochs
        bin_of_epoch[own] = own_bin
        cell = (anchors * bin_of_epoch).take(measured.epoch) + measured.anchor

        def table(cells: Ints) -> Ints:
            counts = np.bincount(cells, minlength=(bins + 1) * anchors)
            return counts.reshape(-1, anchors)[:bins].astype(np.int32)

        return cls(
            bin_s=bin_s,
            start_s=bin_s * numbers,
            epochs=np.bincount(own_bin, minlength=bins),
            heard=table(cell),
            untimed=table(cell[np.isinf(measured.variance_m2)]),
            sample=sample,
            instants=instants,
        )

    @classmethod
    def joined(cls, parts: list["Timeline"]) -> "Timeline":
        """Return the timeline of all these windows, which may share a bin at their ends."""
        all_starts_s = np.concatenate([part.start_s for part in parts])
        start_s, bin_ = np.unique(all_starts_s, return_inverse=True)

        def summed(counts: list[Ints]) -> Ints:
            rows = np.concatenate(counts)
            total = np.zeros((len(start_s), *rows.shape[1:]), dtype=int)
            np.add.at(total, bin_, rows)
            return total

        return cls(
            bin_s=parts[0].bin_s,
            start_s=start_s,
            epochs=summed([part.epochs for part in parts]),
            heard=summed([part.heard for part in parts]),
            untimed=summed([part.untimed for part in parts]),
            sample=join([part.sample for part in parts]),
            instants=join([part.instants for part in parts]),
        )


def read_timeline(source: MeasurementSource, jobs: int | None, reporter: Reporter) -> Timeline:
    """Read a recording for its timeline alone. Whoever solves it gets that on the way instead."""

    def work(window: Window) -> Timeline:
        return Timeline.of(source.read(window).measured, window, source)

    return Timeline.joined(list(each_window(work, source.windows, "following", jobs, reporter)))
