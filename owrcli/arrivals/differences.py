"""Arrivals as a table of differences, and back again from any connected set of pairs."""

from collections.abc import Iterable
from dataclasses import replace
from typing import Any

import numpy as np
import pyarrow as pa

from owrcli.arrays import (
    Bools,
    Ints,
    Records,
    changes,
    concatenate,
    group_numbers,
    order_by,
    ranges,
    take,
)
from owrcli.arrivals.grouping import blink_key, seq_reach_s
from owrcli.arrivals.model import Arrivals, Blinks, Heard, anchor_lists, no_arrivals
from owrcli.context import Context, counted, listing
from owrcli.errors import OwrError
from owrcli.files.anchors import Anchors
from owrcli.files.arrow import MISSING, Names, floats, from_codes, from_floats, ints
from owrcli.graph import components, solve_levels
from owrcli.limits import BLINK_MARGIN_S, MAX_ANCHORS, MAX_TAGS
from owrcli.log.identity import check_spelling
from owrcli.log.timeline import mend_times, report_mended
from owrcli.spool import Spool, Window, cut_windows, sample_windows

_RECORD = np.dtype(
    [(name, "f8") for name in ("time", "difference", "anchor_sigma", "reference_sigma")]
    + [("seq", "i8")]
    + [(name, "i4") for name in ("tag", "anchor", "reference", "unsynced")]
)
_WINDOW_ROWS = 200_000


def to_differences(arrivals: Arrivals, names: list[str], ids: list[str], reference: int) -> Any:
    """Pair each anchor with the reference, or if that missed the blink, with the best timed."""
    heard, count = arrivals.heard, len(arrivals.blinks)
    synced = np.isfinite(heard.variance_m2)
    merit = np.where(synced & (heard.anchor == reference), -1, heard.variance_m2)
    base = order_by(heard.blink, merit)[changes(heard.blink)]
    paired = synced & (np.arange(len(synced)) != base[heard.blink])
    shown = paired.copy()
    shown[base[np.bincount(heard.blink[paired], minlength=count) == 0]] = True
    row = np.flatnonzero(shown)
    row = row[np.argsort(heard.blink[row] * MAX_ANCHORS + heard.anchor[row])]
    blink, other, blank = heard.blink[row], base[heard.blink[row]], np.where(paired[row], 0, np.nan)
    unsynced = anchor_lists(heard.blink[~synced], heard.anchor[~synced], count, ids)
    return pa.table(
        take(arrivals.blinks, blink).columns(names)
        | {
            "anchor": from_codes(heard.anchor[row], ids),
            "reference": from_codes(heard.anchor[other], ids),
            "difference": from_floats(heard.range_m[row] - heard.range_m[other] + blank),
            "anchor_sigma": from_floats(np.sqrt(heard.variance_m2[row]) + blank),
            "reference_sigma": from_floats(np.sqrt(heard.variance_m2[other]) + blank),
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
    """A source of arrivals."""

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
        self.names = tags.names
        self.windows = cut_windows([self._spool], _WINDOW_ROWS, 10, 3600)
        members = [split_ids(text, anchors.ids) for text in lists.names]
        self._list_sizes = np.array([len(found) for found in members] + [0])
        self._list_members = np.array([n for found in members for n in found], dtype=int)

    def everything(self) -> tuple[Records, Bools]:
        """Return all the rows, blink by blink, and a mark on each blink's first."""
        return _by_blink(self._spool.read(self.windows[0].start, self.windows[-1].end))

    def samples(self, rows: int) -> list[Window]:
        return sample_windows(self._spool, self.windows, rows)

    def read(self, window: Window) -> Arrivals:
        records = self._spool.read(window.start - BLINK_MARGIN_S, window.end + BLINK_MARGIN_S)
        if len(records) == 0:
            return no_arrivals()
        records, first = _by_blink(records)
        blinks = Blinks(*(records[name][first] for name in ("tag", "seq", "time")))
        heard = _solve_pairs(records, group_numbers(first), len(self.anchors.ids))
        code = records["unsynced"][first]
        sizes = self._list_sizes[code]
        members = self._list_members[
            ranges((np.cumsum(self._list_sizes) - self._list_sizes)[code], sizes)
        ]
        unknown = np.full(len(members), np.inf)
        heard = concatenate(
            [
                heard,
                Heard(
                    np.repeat(np.arange(len(code)), sizes), members, np.zeros(len(members)), unknown
                ),
            ]
        )
        heard = take(heard, np.argsort(heard.blink, kind="stable"))
        own = np.flatnonzero(window.holds(blinks.time_s - window.start))
        return Arrivals(blinks, heard).select(own[np.argsort(blinks.time_s[own], kind="stable")])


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
        rows = Blinks(records["tag"], records["seq"], records["time"])
        reach_s = seq_reach_s(rows, records["anchor"] * 2 * MAX_ANCHORS + records["reference"])
        first |= step_s > np.where(records["seq"] == MISSING, 0, reach_s)
    return records, first


def _solve_pairs(records: Records, blink: Ints, anchors: int) -> Heard:
    """Find the arrivals that fit each blink's pairs. Of unconnected sets, the largest is kept."""
    paired = ~np.isnan(records["difference"]) & (records["anchor"] != records["reference"])
    records, blink = records[paired], blink[paired]
    ends = np.stack([records["reference"], records["anchor"]]) + blink * anchors
    keys, node = np.unique(ends, return_inverse=True)
    (tail, head), size = node.reshape(2, -1), len(keys)
    variance_m2, range_m = np.zeros((2, size))
    variance_m2[tail], variance_m2[head] = records["reference_sigma"], records["anchor_sigma"]
    heard = Heard(keys // anchors, keys % anchors, range_m, np.nan_to_num(variance_m2) ** 2)
    is_star = len(tail) + changes(blink).sum() == size and (changes(tail) == changes(blink)).all()
    if is_star:
        range_m[head] = records["difference"]
        return heard
    part = components(tail, head, size)
    range_m[:] = solve_levels(tail, head, records["difference"], np.ones(len(tail)), part)
    first = changes(heard.blink)
    largest = part[order_by(heard.blink, -np.bincount(part)[part])][first]
    apart = part != largest[group_numbers(first)]
    return replace(heard, range_m=range_m, variance_m2=np.where(apart, np.inf, heard.variance_m2))
