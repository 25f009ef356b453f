"""Arrivals as a table of differences, and back again from any connected set of pairs."""

from collections.abc import Iterable
from dataclasses import replace
from typing import Any

import numpy as np
import pyarrow as pa

from owrcli.arrays import (
    Bools,
    Floats,
    Ints,
    Records,
    changes,
    group_numbers,
    order_by,
    ranges,
    take,
)
from owrcli.context import Context, counted, listing
from owrcli.errors import OwrError
from owrcli.files.anchors import Anchors
from owrcli.files.arrow import MISSING, Names, floats, from_codes, from_floats, id_lists, ints
from owrcli.graph import components, solve_levels
from owrcli.limits import BLINK_MARGIN_S, MAX_ANCHORS, MAX_TAGS
from owrcli.log.identity import check_spelling
from owrcli.log.timeline import mend_times, report_mended
from owrcli.measurements.grouping import blink_key, seq_reach_s
from owrcli.measurements.model import Clock, Epochs, Measurements, no_measurements
from owrcli.spool import Spool, Window, cut_windows, sample_windows

_RECORD = np.dtype(
    [(name, "f8") for name in ("time", "difference", "anchor_sigma", "reference_sigma")]
    + [("seq", "i8")]
    + [(name, "i4") for name in ("tag", "anchor", "reference", "unsynced")]
)
_WINDOW_ROWS = 200_000


def to_differences(found: Measurements, names: list[str], ids: list[str], reference: int) -> Any:
    """Pair each anchor with the reference, or if that missed the blink, with the best timed."""
    count, synced = len(found.epochs), np.isfinite(found.variance_m2)
    merit = np.where(synced & (found.anchor == reference), -1, found.variance_m2)
    base = order_by(found.epoch, merit)[changes(found.epoch)]
    paired = synced & (np.arange(len(synced)) != base[found.epoch])
    shown = paired.copy()
    shown[base[np.bincount(found.epoch[paired], minlength=count) == 0]] = True
    row = np.flatnonzero(shown)
    row = row[np.argsort(found.epoch[row] * MAX_ANCHORS + found.anchor[row])]
    blink, other, blank = found.epoch[row], base[found.epoch[row]], np.where(paired[row], 0, np.nan)
    unsynced = id_lists(found.epoch[~synced], found.anchor[~synced], count, ids)
    return pa.table(
        take(found.epochs, blink).columns(names)
        | {
            "anchor": from_codes(found.anchor[row], ids),
            "reference": from_codes(found.anchor[other], ids),
            "difference": from_floats(found.value_m[row] - found.value_m[other] + blank),
            "anchor_sigma": from_floats(np.sqrt(found.variance_m2[row]) + blank),
            "reference_sigma": from_floats(np.sqrt(found.variance_m2[other]) + blank),
            "unsynced": unsynced.take(blink),
        }
    )


def _check_pairs(file: str, ids: list[str], used: set[str], anchors: Anchors) -> None:
    """`ids` lists the anchors file's ids, then any others that the differences name."""
    if strangers := ids[len(anchors.ids) :]:
        check_spelling(file, strangers, used, anchors)
        if len(used & set(anchors.ids)) < 2:
            raise OwrError(
                f"{file}: its anchors ({listing(strangers)}) are not in {anchors.file}, which has "
                f"{listing(anchors.ids)}. Give this site's anchors file."
            )


class StoredDifferences:
    """A source of measurements."""

    def __init__(
        self, file: str, tables: Iterable[Any], anchors: Anchors, context: Context
    ) -> None:
        self.file, self.anchors, self._spool = file, anchors, Spool(_RECORD)
        tags, ids, lists = Names(), Names(anchors.ids), Names()
        used, strange, mended = np.zeros(len(anchors.ids), dtype=bool), 0, 0
        for table in tables:
            records = _records(table, tags, ids, lists)
            records["time"], wild = mend_times(records["time"])
            mended += wild
            if len(tags) > MAX_TAGS or len(ids) > 2 * MAX_ANCHORS:
                raise OwrError(
                    f"{file} has more ids than the limits of {MAX_TAGS:,} tags and "
                    f"{MAX_ANCHORS:,} anchors. Check that its id columns hold ids."
                )
            ends = np.stack([records["anchor"], records["reference"]])
            used[ends[ends < len(used)]] = True
            foreign = (ends >= len(used)).any(axis=0)
            records["difference"][foreign] = np.nan
            strange += int(foreign.sum())
            self._spool.append(records)
        self._spool.seal()
        if self._spool.rows == 0:
            raise OwrError(f"{file} has a header but no rows. Check how it was written.")
        _check_pairs(file, ids.names, {ids.names[n] for n in np.flatnonzero(used)}, anchors)
        if strange:
            context.warn(
                "unknown_receiver",
                f"{file}: anchor {listing(ids.names[len(used) :])} is not in {anchors.file}, "
                f"so {counted(strange, 'difference')} cannot be used. Add its position.",
            )
        report_mended(file, mended, context)
        self.names = self.tags = tags.names
        self.windows = cut_windows([self._spool], _WINDOW_ROWS, 10, 3600)
        members = [split_ids(text, anchors.ids) for text in lists.names]
        self._list_sizes = np.array([len(found) for found in members] + [0])
        self._list_members = np.array([n for found in members for n in found], dtype=int)

    def everything(self) -> tuple[Records, Bools]:
        """Return all the rows, blink by blink, and a mark on each blink's first."""
        return _by_blink(self._spool.read(self.windows[0].start, self.windows[-1].end))

    def skipped(self, receptions: int) -> str:
        return ""

    def samples(self, rows: int) -> list[Window]:
        return sample_windows(self._spool, self.windows, rows)

    def read(self, window: Window, margin_s: int = 0) -> Measurements:
        reach_s = BLINK_MARGIN_S + margin_s
        records = self._spool.read(window.start - reach_s, window.end + reach_s)
        if len(records) == 0:
            return no_measurements()
        records, first = _by_blink(records)
        blinks = Epochs(*(records[name][first] for name in ("tag", "seq", "time")))
        paired = _solve_pairs(records, group_numbers(first), len(self.anchors.ids))
        code = records["unsynced"][first]
        sizes = self._list_sizes[code]
        members = self._list_members[
            ranges((np.cumsum(self._list_sizes) - self._list_sizes)[code], sizes)
        ]
        unknown = np.full(len(members), np.inf)
        unsynced = (np.repeat(np.arange(len(code)), sizes), members, 0.0 * members, unknown)
        columns: list[Any] = list(map(np.append, paired, unsynced))
        found = Measurements.of(blinks, Clock.FREE, *columns)
        found = found.where(np.argsort(found.epoch, kind="stable"))
        since_s = blinks.time_s - window.start
        kept = np.flatnonzero(window.holds(since_s, margin_s))
        found = replace(found, own=window.holds(since_s))
        return found.select(kept[np.argsort(since_s[kept], kind="stable")])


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


def _records(table: Any, tags: Names, ids: Names, lists: Names) -> Records:
    records = np.empty(len(table), _RECORD)
    for name in ("time", "difference", "anchor_sigma", "reference_sigma"):
        records[name] = floats(table, name)
    records["seq"], records["tag"] = ints(table, "seq"), tags.encode(table["tag"])
    records["anchor"], records["reference"] = (
        ids.encode(table[n]) for n in ("anchor", "reference")
    )
    records["unsynced"] = lists.encode_column(table, "unsynced")
    return records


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
