"""Arrivals as a table of differences, and back again from any connected set of pairs."""

from collections import Counter
from collections.abc import Iterable
from dataclasses import replace
from typing import Any

import numpy as np
import pyarrow as pa

from owrcli.common.arrays import (
    Bools,
    Floats,
    Ints,
    Records,
    changes,
    group_mean,
    group_numbers,
    order_by,
    ranges,
    take,
)
from owrcli.common.graph import components, solve_levels
from owrcli.common.limits import BLINK_MARGIN_S, MAX_ANCHORS
from owrcli.common.reporter import Reporter
from owrcli.common.spool import Window
from owrcli.formats.anchors import Anchors
from owrcli.formats.arrow import MISSING, from_codes, from_floats, id_lists
from owrcli.formats.options import ReadOptions
from owrcli.recording.measurements import rounds
from owrcli.recording.measurements.grouping import blink_key, seq_reach_s
from owrcli.recording.measurements.model import Clock, Epochs, Measurements, no_measurements
from owrcli.recording.measurements.ready_made import StoredTable
from owrcli.recording.measurements.source import Excerpt

# Differences come one pair at a time if they have fewer rows than this to each blink.
_FEWEST_PAIRS = 1.5


def to_differences(measured: Measurements, names: list[str], ids: list[str], reference: int) -> Any:
    """Pair each anchor with the reference, or if that missed the blink, with the best timed."""
    count, synced = len(measured.epochs), np.isfinite(measured.variance_m2)
    merit = np.where(synced & (measured.anchor == reference), -1, measured.variance_m2)
    base = order_by(measured.epoch, merit)[changes(measured.epoch)]
    paired = synced & (np.arange(len(synced)) != base[measured.epoch])
    shown = paired.copy()
    shown[base[np.bincount(measured.epoch[paired], minlength=count) == 0]] = True
    row = np.flatnonzero(shown)
    row = row[np.argsort(measured.epoch[row] * MAX_ANCHORS + measured.anchor[row])]
    blink, blank = measured.epoch[row], np.where(paired[row], 0, np.nan)
    other = base[blink]
    unsynced = id_lists(measured.epoch[~synced], measured.anchor[~synced], count, ids)
    return pa.table(
        take(measured.epochs, blink).columns(names)
        | {
            "anchor": from_codes(measured.anchor[row], ids),
            "reference": from_codes(measured.anchor[other], ids),
            "difference": from_floats(measured.value_m[row] - measured.value_m[other] + blank),
            "anchor_sigma": from_floats(np.sqrt(measured.variance_m2[row]) + blank),
            "reference_sigma": from_floats(np.sqrt(measured.variance_m2[other]) + blank),
            "unsynced": unsynced.take(blink),
        }
    )


class StoredDifferences(StoredTable):
    """A source of measurements."""

    record = np.dtype(
        [(name, "f8") for name in ("time", "difference", "anchor_sigma", "reference_sigma")]
        + [("seq", "i8")]
        + [(name, "i4") for name in ("tag", "anchor", "reference", "unsynced")]
    )
    value, ends = "difference", ("anchor", "reference")

    def __init__(
        self,
        file: str,
        tables: Iterable[Any],
        anchors: Anchors,
        options: ReadOptions,
        reporter: Reporter,
    ) -> None:
        super().__init__(file, tables, anchors, options, reporter)
        members = [split_ids(text, anchors.ids) for text in self._lists.names]
        self._list_sizes = np.array([len(found) for found in members] + [0])
        self._list_members = np.array([n for found in members for n in found], dtype=int)
        records, first = _by_blink(self.spool.read(self.windows[0].start, self.windows[0].end))
        # What owr replay wrote has sigmas, and is blinks however few anchors heard them.
        replayed = not np.isnan(records["anchor_sigma"]).all()
        self.one_at_a_time = len(records) < _FEWEST_PAIRS * first.sum() and not replayed

    def as_epochs(self, records: Records) -> tuple[Records, Bools]:
        """Return the rows blink by blink, and a mark on each blink's first."""
        return _by_blink(records)

    def read(self, window: Window, margin_s: int = 0) -> Excerpt:
        reach_s = BLINK_MARGIN_S + margin_s
        records = self.spool.read(window.start - reach_s, window.end + reach_s)
        if len(records) == 0:
            return Excerpt(no_measurements(), Counter())
        if self.one_at_a_time:
            measured, wild = _pair_rounds(records, window, len(self.anchors.ids))
            return Excerpt(measured.around(window, margin_s), Counter(wild=wild))
        records, first = _by_blink(records)
        blinks = Epochs(*(records[name][first] for name in ("tag", "seq", "time")))
        paired = _solve_pairs(records, group_numbers(first), len(self.anchors.ids))
        code = records["unsynced"][first]
        sizes = self._list_sizes[code]
        starts = np.cumsum(self._list_sizes) - self._list_sizes
        members = self._list_members[ranges(starts[code], sizes)]
        unknown = np.full(len(members), np.inf)
        unsynced = (np.repeat(np.arange(len(code)), sizes), members, 0.0 * members, unknown)
        columns: list[Any] = list(map(np.append, paired, unsynced))
        measured = Measurements.of(blinks, Clock.FREE, *columns)
        measured = measured.where(np.argsort(measured.epoch, kind="stable"))
        own = window.holds(blinks.time_s - window.start)
        return Excerpt(replace(measured, own=own).around(window, margin_s), Counter())


def split_ids(text: str, ids: list[str]) -> list[int]:
    """Return the anchors in a list joined by |. An id may hold a | itself."""
    code, parts = {name: n for n, name in enumerate(ids)}, text.split("|")
    found, longest = [], 1 + max(name.count("|") for name in ids)
    while parts:
        taken = next((n for n in range(longest, 0, -1) if "|".join(parts[:n]) in code), 0)
        if taken:
            found.append(code["|".join(parts[:taken])])
        parts = parts[taken or 1 :]
    return found


def _pair_rounds(records: Records, window: Window, anchors: int) -> tuple[Measurements, int]:
    """Chain pairs into rounds, so that a late anchor is one error and not two.

    A chain would spread a wild pair over all its anchors, so those go first, and are counted.
    """
    records = records[
        ~np.isnan(records["difference"]) & (records["anchor"] != records["reference"])
    ]
    if len(records) == 0:
        return no_measurements(), 0
    records = records[order_by(records["tag"], records["time"])]
    tag, anchor, other = (records[name].astype(int) for name in ("tag", "anchor", "reference"))
    since_s = records["time"] - window.start
    by_pair = rounds.Series(
        tag, anchor * anchors + other, since_s, records["difference"], 0.0 * tag, np.nan * tag
    )
    wild = rounds.wild_values(by_pair)
    records, by_pair, tag = records[~wild], take(by_pair, ~wild), tag[~wild]
    # Pairs may be drawn at random, so it is the anchors that come round.
    first = rounds.find_rounds(replace(by_pair, path=anchor[~wild]), window)
    round_ = group_numbers(first)
    epochs = Epochs(
        tag[first], np.full(first.sum(), MISSING), group_mean(round_, by_pair.time_s, 0)
    )
    records["difference"] = rounds.at_instants(by_pair, epochs.time_s[round_])
    measured = Measurements.of(epochs, Clock.FREE, *_solve_pairs(records, round_, anchors))
    return rounds.as_rounds(measured, window), int(np.sum(wild & window.holds(since_s)))


def _by_blink(records: Records) -> tuple[Records, Bools]:
    """A blink's rows share a tag and a time; with a sequence number, the time need only be near."""
    key = blink_key(records["tag"], records["seq"])
    order = order_by(key, records["time"])
    records, key = records.take(order), key[order]
    first, step_s = changes(key), np.diff(records["time"], prepend=0)
    if (step_s[~first] > 0).any():
        rows = Epochs(records["tag"], records["seq"], records["time"])
        reach_s = seq_reach_s(rows, records["anchor"] * 2 * MAX_ANCHORS + records["reference"])
        first |= step_s > np.where(records["seq"] == MISSING, 0, reach_s)
    return records, first


def _solve_pairs(records: Records, blink: Ints, anchors: int) -> tuple[Ints, Ints, Floats, Floats]:
    """Return the blink, anchor, value and variance of the arrivals that fit each blink's pairs.

    Of unconnected sets of pairs, the largest is kept.
    """
    paired = ~np.isnan(records["difference"]) & (records["anchor"] != records["reference"])
    records, blink = records[paired], blink[paired]
    ends = np.stack([records["reference"], records["anchor"]]) + blink * anchors
    keys, node = np.unique(ends, return_inverse=True)
    (tail, head), size = node.reshape(2, -1), len(keys)
    sigma_m, value_m = np.zeros((2, size))
    sigma_m[tail], sigma_m[head] = records["reference_sigma"], records["anchor_sigma"]
    (epoch, anchor), variance_m2 = np.divmod(keys, anchors), np.nan_to_num(sigma_m) ** 2
    is_star = len(tail) + changes(blink).sum() == size and (changes(tail) == changes(blink)).all()
    if is_star:
        value_m[head] = records["difference"]
        return epoch, anchor, value_m, variance_m2
    part = components(tail, head, size)
    value_m[:] = solve_levels(tail, head, records["difference"], np.ones(len(tail)), part)
    first = changes(epoch)
    largest = part[order_by(epoch, -np.bincount(part)[part])][first]
    variance_m2[part != largest[group_numbers(first)]] = np.inf
    return epoch, anchor, value_m, variance_m2
