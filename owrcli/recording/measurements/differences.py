"""Arrivals as a table of differences, and back again from any connected set of pairs."""

from collections import Counter
from collections.abc import Iterable
from dataclasses import dataclass, replace
from typing import Any

import numpy as np
import pyarrow as pa

from owrcli.common.arrays import (
    Bools,
    Floats,
    Ints,
    Records,
    changes,
    concatenate,
    group_mean,
    group_numbers,
    group_scatter,
    order_by,
    ranges,
    take,
)
from owrcli.common.graph import components, solve_levels
from owrcli.common.limits import MAX_ANCHORS
from owrcli.common.reporter import Reporter
from owrcli.common.spool import Window
from owrcli.formats.anchors import Anchors
from owrcli.formats.arrow import MISSING, from_codes, from_floats, id_lists
from owrcli.formats.options import ReadOptions
from owrcli.recording.measurements.grouping import blink_key, seq_reach_s
from owrcli.recording.measurements.model import Clock, Epochs, Measurements, no_measurements
from owrcli.recording.measurements.rounds import as_rounds, find_rounds
from owrcli.recording.measurements.series import Series, at_instants, wild_values
from owrcli.recording.measurements.source import Excerpt
from owrcli.recording.measurements.stored_table import MOST_IDS, StoredTable

# Differences come one pair at a time if they have fewer rows than this to each blink.
_FEWEST_PAIRS = 1.5
# Sound pairs jitter up to this many times as much as the median one.
_USUAL_JITTER_RATIO = 1.5
# A pair is wild if it misses its running median by this much more than noise would.
_WILD_M = 0.3


@dataclass(frozen=True)
class _Arrivals:
    """A value for each anchor of each epoch. Only the differences within an epoch mean anything."""

    epoch: Ints
    anchor: Ints
    value_m: Floats
    variance_m2: Floats

    def measurements(self, epochs: Epochs) -> Measurements:
        return Measurements.of(
            epochs, Clock.FREE, self.epoch, self.anchor, self.value_m, self.variance_m2
        )


def to_differences(measured: Measurements, names: list[str], ids: list[str], reference: int) -> Any:
    """Return the table of differences. `names` are those of the tags' codes, `ids` the anchors'.

    Each anchor is paired with the reference, or if that missed the blink, with the best timed
    anchor. A blink that gives no pair still gets one row, whose figures are empty.
    """
    epoch = measured.epoch
    epoch_count = len(measured.epochs)
    synced = np.isfinite(measured.variance_m2)
    rank = np.where(synced & (measured.anchor == reference), -1, measured.variance_m2)
    base_of_epoch = order_by(epoch, rank)[changes(epoch)]
    paired = synced & (np.arange(len(epoch)) != base_of_epoch[epoch])

    has_no_pair = np.bincount(epoch[paired], minlength=epoch_count) == 0
    shown = paired.copy()
    shown[base_of_epoch[has_no_pair]] = True
    row = np.flatnonzero(shown)
    row = row[np.argsort(epoch[row] * MAX_ANCHORS + measured.anchor[row])]
    blink = epoch[row]
    base = base_of_epoch[blink]

    blank = np.where(paired[row], 0, np.nan)  # adding NaN empties a cell
    unsynced = id_lists(epoch[~synced], measured.anchor[~synced], epoch_count, ids)
    return pa.table(
        take(measured.epochs, blink).columns(names)
        | {
            "anchor": from_codes(measured.anchor[row], ids),
            "reference": from_codes(measured.anchor[base], ids),
            "difference": from_floats(measured.value_m[row] - measured.value_m[base] + blank),
            "anchor_sigma": from_floats(np.sqrt(measured.variance_m2[row]) + blank),
            "reference_sigma": from_floats(np.sqrt(measured.variance_m2[base]) + blank),
            "unsynced": unsynced.take(blink),
        }
    )


class StoredDifferences(StoredTable):
    """A table of differences as a source of measurements.

    Its rows are several pairs to a blink, or else come `one_at_a_time` and are chained into rounds.
    """

    record = np.dtype(
        [
            ("time", "f8"),
            ("difference", "f8"),
            ("anchor_sigma", "f8"),
            ("reference_sigma", "f8"),
            ("seq", "i8"),
            ("tag", "i4"),
            ("anchor", "i4"),
            ("reference", "i4"),
            ("unsynced", "i4"),  # the code of a list of anchors, or MISSING
        ]
    )
    value = "difference"
    ends = ("anchor", "reference")

    def __init__(
        self,
        file: str,
        tables: Iterable[Any],
        anchors: Anchors,
        options: ReadOptions,
        reporter: Reporter,
    ) -> None:
        super().__init__(file, tables, anchors, options, reporter)
        lists = [split_ids(text, anchors.ids) for text in self._unsynced_lists.names]
        lists.append([])  # which the code MISSING selects, being -1
        self._list_sizes = np.array([len(members) for members in lists])
        self._list_members = np.array([code for members in lists for code in members], dtype=int)

        records, first = _by_blink(self._first_window_records())
        has_few_pairs = len(records) < _FEWEST_PAIRS * np.count_nonzero(first)
        # What owr replay wrote has sigmas, and is blinks however few anchors heard them.
        has_sigmas = not np.isnan(records["anchor_sigma"]).all()
        self.one_at_a_time = has_few_pairs and not has_sigmas

    def as_epochs(self, records: Records) -> tuple[Records, Bools]:
        """Return the rows blink by blink, and a mark on each blink's first."""
        return _by_blink(records)

    def read(self, window: Window, margin_s: int = 0) -> Excerpt:
        records = self._records_around(window, margin_s)
        if len(records) == 0:
            return Excerpt(no_measurements(), Counter())
        if self.one_at_a_time:
            measured, wild = _chain_into_rounds(records, window, len(self.anchors.ids))
            return Excerpt(measured.around(window, margin_s), Counter(wild=wild))

        records, first = _by_blink(records)
        blinks = Epochs(records["tag"][first], records["seq"][first], records["time"][first])
        paired = _solve_pairs(records, group_numbers(first), len(self.anchors.ids))
        unsynced = self._unsynced_arrivals(records["unsynced"][first])
        measured = concatenate([paired, unsynced]).measurements(blinks)
        measured = measured.where(np.argsort(measured.epoch, kind="stable"))
        measured = replace(measured, own=window.holds(blinks.time_s - window.start))
        return Excerpt(measured.around(window, margin_s), Counter())

    def _unsynced_arrivals(self, list_code: Ints) -> _Arrivals:
        """Return an arrival of infinite variance for each anchor in each blink's unsynced list."""
        sizes = self._list_sizes[list_code]
        starts = np.cumsum(self._list_sizes) - self._list_sizes
        anchor = self._list_members[ranges(starts[list_code], sizes)]
        return _Arrivals(
            epoch=np.repeat(np.arange(len(list_code)), sizes),
            anchor=anchor,
            value_m=np.zeros(len(anchor)),
            variance_m2=np.full(len(anchor), np.inf),
        )


def split_ids(text: str, ids: list[str]) -> list[int]:
    """Return the codes of the anchors in a list joined by |. Unknown names are passed over.

    An id may hold a | itself, so the longest one that fits is taken.
    """
    code_of = {name: code for code, name in enumerate(ids)}
    most_parts = 1 + max(name.count("|") for name in ids)
    parts = text.split("|")
    codes = []
    while parts:
        taken = 1
        for count in range(most_parts, 0, -1):
            name = "|".join(parts[:count])
            if name in code_of:
                codes.append(code_of[name])
                taken = count
                break
        parts = parts[taken:]
    return codes


def _chain_into_rounds(
    records: Records, window: Window, anchor_count: int
) -> tuple[Measurements, int]:
    """Chain pairs into rounds, so that a late anchor is one error and not two.

    A chain would spread a wild pair over all its anchors, so those go first. Also returns how many
    of them lay in the window.
    """
    records = records[_is_pair(records)]
    if len(records) == 0:
        return no_measurements(), 0
    records = records[order_by(records["tag"], records["time"])]
    anchor = records["anchor"].astype(int)
    by_pair = Series(
        tag=records["tag"].astype(int),
        path=anchor * anchor_count + records["reference"],
        time_s=records["time"] - window.start,
        value_m=records["difference"],
        variance_m2=np.zeros(len(records)),
        power_dbm=np.full(len(records), np.nan),
    )
    wild = wild_values(by_pair, _WILD_M)
    wild_count = int(np.count_nonzero(wild & window.holds(by_pair.time_s)))
    records = records[~wild]
    by_pair = take(by_pair, ~wild)

    # Pairs may be drawn at random, so it is the anchors that come round.
    first = find_rounds(replace(by_pair, path=anchor[~wild]), window)
    round_ = group_numbers(first)
    epochs = Epochs(
        tag=by_pair.tag[first],
        seq=np.full(np.count_nonzero(first), MISSING),
        time_s=group_mean(round_, by_pair.time_s, 0),
    )
    records["difference"] = at_instants(by_pair, epochs.time_s[round_])
    measured = _solve_pairs(records, round_, anchor_count).measurements(epochs)
    return as_rounds(measured, window), wild_count


def _is_pair(records: Records) -> Bools:
    """Mark the rows that have a difference between two different anchors."""
    has_value = ~np.isnan(records["difference"])
    return np.asarray(has_value & (records["anchor"] != records["reference"]))


def _by_blink(records: Records) -> tuple[Records, Bools]:
    """Return the rows blink by blink, and a mark on each blink's first.

    A blink's rows share a tag and a time. With a sequence number, the time need only be near.
    """
    key = blink_key(records["tag"], records["seq"])
    order = order_by(key, records["time"])
    records = records.take(order)
    first = changes(key[order])
    step_s = np.diff(records["time"], prepend=0)
    if (step_s[~first] > 0).any():
        rows = Epochs(records["tag"], records["seq"], records["time"])
        pair = records["anchor"] * MOST_IDS + records["reference"]
        reach_s = np.where(records["seq"] == MISSING, 0, seq_reach_s(rows, witness=pair))
        first |= step_s > reach_s
    return records, first


def _solve_pairs(records: Records, epoch: Ints, anchor_count: int) -> _Arrivals:
    """Return the arrivals that best fit each epoch's pairs, sorted by epoch and anchor.

    They are the nodes of a graph, in which each pair leads from its reference to its anchor. If an
    epoch's pairs are not all connected, only the largest set keeps a finite variance.
    """
    is_pair = _is_pair(records)
    records = records[is_pair]
    epoch = epoch[is_pair]
    ends = np.stack([records["reference"], records["anchor"]]) + epoch * anchor_count
    keys, node = np.unique(ends, return_inverse=True)
    tail, head = node.reshape(2, -1)
    node_count = len(keys)
    node_epoch, node_anchor = np.divmod(keys, anchor_count)

    sigma_m = np.zeros(node_count)
    sigma_m[tail] = records["reference_sigma"]
    sigma_m[head] = records["anchor_sigma"]
    variance_m2 = np.nan_to_num(sigma_m) ** 2

    # Usually an epoch's pairs all have one reference, and each has an anchor of its own.
    share_reference = (changes(tail) == changes(epoch)).all()
    if share_reference and node_count == len(tail) + np.count_nonzero(changes(epoch)):
        value_m = np.zeros(node_count)
        value_m[head] = records["difference"]
        return _Arrivals(node_epoch, node_anchor, value_m, variance_m2)

    component = components(tail, head, node_count)
    level_m = solve_levels(tail, head, records["difference"], _pair_weights(records), component)
    first = changes(node_epoch)
    largest_first = order_by(node_epoch, -np.bincount(component)[component])
    largest = component[largest_first][first]
    variance_m2[component != largest[group_numbers(first)]] = np.inf
    return _Arrivals(node_epoch, node_anchor, level_m, variance_m2)


def _pair_weights(records: Records) -> Floats:
    """Return a weight for each row: 1, or less if its pair jitters far more than the usual one.

    Where pairs close a loop, a noisy anchor's errors then stay its own, and do not spread round.
    """
    _, pair = np.unique(records["anchor"] * MOST_IDS + records["reference"], return_inverse=True)
    if len(pair) == 0:
        return np.zeros(0)
    path = records["tag"].astype(np.int64) * (pair.max() + 1) + pair
    order = order_by(path, records["time"])
    # A tag's motion cancels in the second differences of one pair's values.
    is_inside = path[order][2:] == path[order][:-2]
    bend_m = np.diff(records["difference"][order], 2)[is_inside]
    if len(bend_m) == 0:
        return np.ones(len(pair))
    jitter_m = group_scatter(pair[order][2:][is_inside], bend_m, pair.max() + 1)
    usual_m = _USUAL_JITTER_RATIO * np.nanmedian(jitter_m) + 1e-9
    return np.asarray(np.fmax(jitter_m / usual_m, 1)[pair] ** -2)
