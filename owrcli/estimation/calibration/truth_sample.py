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

# A bias is learnt from this many epochs at most.
_MOST_EPOCHS = 5_000
# Multipath is much the same within a cell this wide.
CELL_M = 0.5
# The run is cut into this many stretches, which are dealt into this many folds.
_STRETCHES = 15
_FOLDS = 5


@dataclass(frozen=True)
class Sample:
    """`place_m` has a row for each epoch. Places are in the coordinates of `space`."""

    measured: Measurements
    place_m: Floats
    space: Space

    @cached_property
    def towards_m(self) -> Floats:
        return np.asarray(
            self.place_m[self.measured.epoch] - self.space.anchors_m[self.measured.anchor]
        )

    @cached_property
    def error_m(self) -> Floats:
        return np.asarray(self.measured.value_m - np.linalg.norm(self.towards_m, axis=1))

    @cached_property
    def power_dbm(self) -> Floats:
        given = self.measured.power_dbm
        return np.full(len(self.measured.anchor), np.nan) if given is None else given

    @cached_property
    def cell(self) -> Ints:
        """Each epoch's."""
        return np.unique(np.floor(self.place_m / CELL_M), axis=0, return_inverse=True)[1].ravel()

    @cached_property
    def fold(self) -> Ints:
        """Each measurement's. Stretches go by the cells passed, so a stop is held out whole."""
        epochs = self.measured.epochs
        order = order_by(epochs.tag, epochs.time_s)
        visit = group_numbers(changes(epochs.tag[order], self.cell[order]))
        if self.cell.max() == 0:
            visit = np.arange(len(order))
        fold, visits = np.empty(len(order), dtype=int), visit[-1] + 1
        fold[order] = visit * min(_STRETCHES, visits) // visits % _FOLDS
        return fold[self.measured.epoch]


def at_known_places(
    source: MeasurementSource, space: Space, truth: Truth, reporter: Reporter
) -> Sample:
    """Keep the epochs that drew the lowest lots, so that memory does not grow with the log."""
    kept, kept_m, lots = no_measurements(), np.zeros((0, 3)), np.zeros(0)
    rng, seen, matched, ends = np.random.default_rng(0), 0, 0, list[Epochs]()

    def places_m(epochs: Epochs) -> Floats:
        coded = replace(epochs, tag=truth.codes(source.names, epochs.tag, reporter))
        return truth.match(coded, reporter).position_m - space.origin_m

    # Sequence numbers may have to be matched in order, and then the truth is as long as the log.
    whole_m = None
    if truth.form == "seq":
        whole_m = places_m(
            concatenate([source.read(window).measured.epochs for window in source.windows])
        )
    for excerpt in ordered_map(source.read, source.windows):
        measured = excerpt.measured
        if (count := len(measured.epochs)) == 0:
            continue
        place_m = places_m(measured.epochs) if whole_m is None else whole_m[seen : seen + count]
        firsts = np.unique(measured.epochs.tag, return_index=True)[1]
        ends = [*ends[:1], take(measured.epochs, np.append(firsts, count - 1))]
        measured = measured.synced()
        telling = measured.sizes > (measured.clock == Clock.FREE)
        known = np.flatnonzero(telling & ~np.isnan(place_m[:, 0]))
        seen, matched = seen + count, matched + len(known)
        lots = np.append(lots, rng.random(len(known)))
        chosen = np.sort(np.argsort(lots)[:_MOST_EPOCHS])
        kept, lots = join([kept, measured.select(known)]).select(chosen), lots[chosen]
        kept_m = np.vstack([kept_m, place_m[known]])[chosen]
    if matched < FEWEST_TO_JUDGE:
        edge = concatenate([kept.epochs, *ends])
        tags = [source.names[code] for code in np.unique(edge.tag)]
        raise OwrError(
            f"Only {counted(matched, 'blink')} of {seen:,} matched {truth.file}. "
            + contrast(tags, Span.of(edge.time_s), truth.tags, truth.span)
        )
    if space.axes == 2:
        kept_m[np.isnan(kept_m[:, 2]), 2] = space.height_m
    if np.isnan(kept_m).any():
        raise OwrError(f"{truth.file} has no z, which a bias needs. Add it, or give --height.")
    return Sample(kept, kept_m, space)
