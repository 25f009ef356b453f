"""Survey a recording: work out which nodes are anchors, then find them or check them."""

from collections.abc import Callable, Iterable
from dataclasses import replace

import numpy as np
import pyarrow.compute as pc

from owrcli.clocks.pairs import find_pairs
from owrcli.clocks.whole import fit_clocks
from owrcli.common.arrays import Floats, group_quantile
from owrcli.common.context import Context
from owrcli.common.radio import Radio
from owrcli.common.spool import Shelf
from owrcli.common.text import listing, naturally
from owrcli.errors import OwrError
from owrcli.estimation.calibration.frames import calibrate_frames
from owrcli.estimation.site.observations import Links, Observations, observe, without_delays
from owrcli.estimation.survey.check import check
from owrcli.estimation.survey.document import Survey
from owrcli.estimation.survey.find import find
from owrcli.estimation.survey.frame import Frame
from owrcli.estimation.survey.mistakes import swapped_back
from owrcli.files.anchors import Anchors, check_spacing
from owrcli.files.calibration import blank_calibration
from owrcli.files.reader import Batch, TableReader
from owrcli.files.tables import LOG, RANGES
from owrcli.log.identity import respelled
from owrcli.log.store import store_log
from owrcli.log.stream import Part
from owrcli.measurements.differences import StoredDifferences
from owrcli.measurements.ranges import StoredRanges
from owrcli.measurements.replay import Replay, Sync
from owrcli.measurements.source import Source

# A node whose links typically jitter by this much is on the move.
_MOVING_M = 0.5
# The best of an anchor's links are steady, however many moving tags it has links to.
_BEST_SHARE = 0.25

# Twice what the check in every run takes: in clutter, a smaller sample shows in the result.
_EPOCHS = 600


def survey(
    readers: Iterable[TableReader],
    known: Anchors | None,
    radio: Radio,
    sync: Sync,
    height_m: float | None,
    context: Context,
) -> Survey:
    """`known` has NaN for each coordinate that is to be found, and may lack whole anchors."""
    parts, known = list[Part](), known or Anchors([], np.zeros((0, 3)), "the anchors found")
    for reader in readers:  # kept, since the log is read twice and may be a pipe
        spec, shelf = reader.spec, Shelf[Batch]()
        for batch in reader.batches():
            shelf.append(batch)
        parts.append((reader.name, reader.unit, shelf))
    file = parts[0][0]
    found = _anchors_of_log(parts, known, radio, sync) if spec is LOG else _anchors_of_table(parts)
    named = {*known.ids, *respelled(found, known.ids)}
    ids = known.ids + [name for name in found if name not in named]
    known_m = np.vstack([known.position_m, np.full((len(ids) - len(known.ids), 3), np.nan)])
    if len(ids) < 3:
        raise OwrError(
            f"{file}: of its nodes, {listing(ids)} can be told to stand still, and a survey takes "
            "three. Give --anchors with a row for each anchor; x, y and z may be empty."
        )
    listed = Anchors(ids, np.nan_to_num(known_m), known.file)
    calibration = blank_calibration(ids, radio)
    source: Callable[[Anchors], Source]
    if spec is LOG:
        clocks = fit_clocks(store_log(parts, listed, radio, context), context)
        if clocks.hold and sync != "wired":
            calibration = without_delays(calibrate_frames(clocks, None, None).calibration)

        def source(anchors: Anchors) -> Source:
            return Replay(clocks, anchors, calibration, sync)
    else:
        tables = (batch.table for _, _, shelf in parts for batch in shelf)
        unplaced = replace(listed, position_m=0 * listed.position_m)
        stored = (StoredRanges if spec is RANGES else StoredDifferences)(
            file, tables, unplaced, context
        )

        def source(anchors: Anchors) -> Source:
            return stored

    def observer(position_m: Floats) -> Observations:
        anchors = replace(listed, position_m=position_m)
        return observe(source(anchors), calibration, anchors, sync == "wired", _EPOCHS)

    links = Links.two_way(calibration, ids)
    if np.isnan(known_m).any():
        return find(observer, links, Frame(ids, known_m), height_m, file)
    check_spacing(listed, context)
    mended, said = swapped_back(listed, calibration, source, height_m, sync == "wired")
    checked = check(observer(mended.position_m), links, mended, height_m)
    assert checked.move_m is not None
    move_m = checked.move_m + mended.position_m - known_m
    return replace(checked, given_m=known_m, move_m=move_m, findings=said + checked.findings)


def _anchors_of_table(parts: list[Part]) -> list[str]:
    tables = (batch.table for _, _, batches in parts for batch in batches)
    columns = (
        t[name] for t in tables for name in ("anchor", "reference") if name in t.column_names
    )
    return sorted(
        {name for column in columns for name in pc.unique(column).to_pylist()}, key=naturally
    )


def _anchors_of_log(parts: list[Part], known: Anchors, radio: Radio, sync: Sync) -> list[str]:
    """Return the nodes that stand still and are linked as the site's anchors are."""
    clocks = fit_clocks(store_log(parts, None, radio, Context()), Context())
    ids = clocks.log.anchor_ids
    if sync == "wired":
        return ids
    if not clocks.hold:
        return []
    pairs = find_pairs(clocks)
    ends, two_way = np.append(pairs.one, pairs.other), np.tile(~np.isnan(pairs.range_m), 2)
    steady = group_quantile(ends, np.tile(pairs.jitter_m, 2), len(ids), _BEST_SHARE) < _MOVING_M
    among = np.tile(steady[pairs.one] & steady[pairs.other], 2) & two_way
    if among.any():
        steady &= np.bincount(ends[among], minlength=len(ids)) > 0
    return [name for name, still in zip(ids, steady, strict=True) if still]
