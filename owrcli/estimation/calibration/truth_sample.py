"""A bounded sample of a run's measurements, each with its error against the truth."""

from dataclasses import dataclass, replace
from functools import cached_property

import numpy as np

from owrcli.common.arrays import Floats, Ints, changes, concatenate, group_numbers, order_by, take
from owrcli.common.parallel import ordered_map
from owrcli.common.reporter import Reporter
from owrcli.common.robust import FEWEST_TO_JUDGE
from owrcli.common.text import counted
from owrcli.errors import OwrError
from owrcli.estimation.fixes.space import Space
from owrcli.recording.measurements.model import Clock, Epochs, Measurements, join, no_measurements
from owrcli.recording.measurements.source import MeasurementSource
from owrcli.recording.truth.matching import Span, Truth, contrast

# A bias is learnt from this many epochs at most, so that memory does not grow with the log.
_MOST_EPOCHS = 5_000
# Multipath is much the same within a cell this wide.
CELL_M = 0.5
# For cross-validation the run is cut into this many stretches, which are dealt into the folds.
_STRETCHES = 15
_FOLDS = 5


@dataclass(frozen=True)
class TruthSample:
    """Measurements whose tags' true places are known.

    `place_m` has a row for each epoch, in the coordinates of `space`. Each property has a row for
    each measurement, except `cell`.
    """

    measured: Measurements
    place_m: Floats
    space: Space

    @cached_property
    def towards_m(self) -> Floats:
        """The vector from the anchor to the tag."""
        return np.asarray(
            self.place_m[self.measured.epoch] - self.space.anchors_m[self.measured.anchor]
        )

    @cached_property
    def distance_m(self) -> Floats:
        return np.asarray(np.linalg.norm(self.towards_m, axis=1))

    @cached_property
    def error_m(self) -> Floats:
        """The value less the true distance. It still holds any clock term."""
        return np.asarray(self.measured.value_m - self.distance_m)

    @cached_property
    def power_dbm(self) -> Floats:
        """The received power, or NaN where it was not logged."""
        given = self.measured.power_dbm
        return np.full(len(self.measured.anchor), np.nan) if given is None else given

    @cached_property
    def cell(self) -> Ints:
        """The cell that each epoch lies in. The cells that were visited are numbered from 0."""
        _, cell = np.unique(np.floor(self.place_m / CELL_M), axis=0, return_inverse=True)
        return cell.ravel()

    @cached_property
    def fold(self) -> Ints:
        """The fold that the measurement is held out with.

        Stretches have equally many visits to cells, so that a stop is held out whole.
        """
        epochs = self.measured.epochs
        order = order_by(epochs.tag, epochs.time_s)
        if self.cell.max() > 0:
            visit = group_numbers(changes(epochs.tag[order], self.cell[order]))
        else:  # one stop is all there is, so it has to be split
            visit = np.arange(len(order))
        visits = visit[-1] + 1
        stretch = visit * min(_STRETCHES, visits) // visits
        fold_of_epoch = np.empty(len(order), dtype=int)
        fold_of_epoch[order] = stretch % _FOLDS
        return fold_of_epoch[self.measured.epoch]


class _Reservoir:
    """A uniform sample of all the epochs offered to it: those that drew the lowest random lots."""

    def __init__(self) -> None:
        self.measured = no_measurements()
        self.place_m: Floats = np.zeros((0, 3))
        self.offered = 0
        self._lots: Floats = np.zeros(0)
        self._rng = np.random.default_rng(0)

    def offer(self, measured: Measurements, place_m: Floats) -> None:
        lots = np.append(self._lots, self._rng.random(len(place_m)))
        kept = np.sort(np.argsort(lots)[:_MOST_EPOCHS])
        self.measured = join([self.measured, measured]).select(kept)
        self.place_m = np.vstack([self.place_m, place_m])[kept]
        self.offered += len(place_m)
        self._lots = lots[kept]


def at_known_places(
    source: MeasurementSource, space: Space, truth: Truth, reporter: Reporter
) -> TruthSample:
    """Return a sample of the epochs that match the truth, from all through the recording."""

    def true_places_m(epochs: Epochs) -> Floats:
        coded = replace(epochs, tag=truth.codes(source.names, epochs.tag, reporter))
        return truth.match(coded, reporter).position_m - space.origin_m

    # Sequence numbers may have to be matched in order, and then the truth is as long as the log.
    all_places_m = None
    if truth.form == "seq":
        all_places_m = true_places_m(
            concatenate([source.read(window).measured.epochs for window in source.windows])
        )

    reservoir = _Reservoir()
    epochs_read = 0
    outlines: list[Epochs] = []  # of the first window and the latest, to explain a failure
    for excerpt in ordered_map(source.read, source.windows):
        measured = excerpt.measured.synced()
        count = len(measured.epochs)
        if count == 0:
            continue
        if all_places_m is None:
            place_m = true_places_m(measured.epochs)
        else:
            place_m = all_places_m[epochs_read : epochs_read + count]
        epochs_read += count
        outlines = [*outlines[:1], _outline(measured.epochs)]
        # A free clock term uses up one measurement.
        fewest = np.where(measured.clock == Clock.FREE, 2, 1)
        usable = np.flatnonzero((measured.sizes >= fewest) & ~np.isnan(place_m[:, 0]))
        reservoir.offer(measured.select(usable), place_m[usable])

    if reservoir.offered < FEWEST_TO_JUDGE:
        outline = concatenate([reservoir.measured.epochs, *outlines])
        tags = [source.names[code] for code in np.unique(outline.tag)]
        raise OwrError(
            f"Only {counted(reservoir.offered, 'blink')} of {epochs_read:,} matched {truth.file}. "
            + contrast(tags, Span.of(outline.time_s), truth.tags, truth.span)
        )
    place_m = reservoir.place_m
    if space.axes == 2:
        place_m[np.isnan(place_m[:, 2]), 2] = space.height_m
    if np.isnan(place_m).any():
        raise OwrError(f"{truth.file} has no z, which a bias needs. Add it, or give --height.")
    return TruthSample(reservoir.measured, place_m, space)


def _outline(epochs: Epochs) -> Epochs:
    """Return each tag's first epoch and the last of all, which show the tags and the span."""
    _, firsts = np.unique(epochs.tag, return_index=True)
    return take(epochs, np.append(firsts, len(epochs) - 1))
