"""Survey a recording: work out which nodes are anchors, then find them or check them."""

from collections.abc import Callable, Iterable, Iterator
from dataclasses import replace
from typing import Any

import numpy as np
import pyarrow as pa
import pyarrow.compute as pc

from owrcli.common.arrays import Floats
from owrcli.common.radio import Radio
from owrcli.common.reporter import Reporter
from owrcli.common.spool import Shelf
from owrcli.common.text import listing
from owrcli.errors import OwrError
from owrcli.estimation.calibration.frames import calibrate_frames
from owrcli.estimation.calibration.timing import radio_timing
from owrcli.estimation.error_model import ANY_SIZE_M
from owrcli.estimation.fixes.block import unknowns
from owrcli.estimation.site.observations import (
    SAMPLE_EPOCHS,
    Links,
    Observations,
    solvable,
)
from owrcli.estimation.site.priors import DelayPrior
from owrcli.estimation.survey import nodes
from owrcli.estimation.survey.check import check
from owrcli.estimation.survey.document import Survey
from owrcli.estimation.survey.find import find
from owrcli.estimation.survey.frame import Datum
from owrcli.formats.anchors import Anchors, check_spacing
from owrcli.formats.arrow import with_column
from owrcli.formats.batches import Batch, Reader
from owrcli.formats.calibration import blank_calibration, link_table
from owrcli.formats.options import Reading
from owrcli.formats.tables import LOG, RANGES
from owrcli.recording.clocks.whole import fit_clocks
from owrcli.recording.log.identity import respelled
from owrcli.recording.log.store import store_log
from owrcli.recording.log.stream import Part
from owrcli.recording.measurements.differences import StoredDifferences
from owrcli.recording.measurements.model import Measurements, no_measurements
from owrcli.recording.measurements.ranges import StoredRanges
from owrcli.recording.measurements.replay import Replay
from owrcli.recording.measurements.source import Sync, sample

# More than the site's usual sample: in clutter, a smaller one shows in the result.
_ROWS = 4_800


def survey(
    readers: Iterable[Reader],
    known: Anchors | None,
    radio: Radio,
    sync: Sync,
    height_m: float | None,
    reading: Reading,
) -> Survey:
    """`known` has NaN for each coordinate that is to be found, and may lack whole anchors."""
    reporter = reading.reporter
    parts, known = list[Part](), known or Anchors([], np.zeros((0, 3)), "the anchors found")
    for reader in readers:  # kept, since the log is read twice and may be a pipe
        spec, shelf = reader.spec, Shelf[Batch]()
        for batch in reader.batches():
            shelf.append(_tags_apart(batch) if spec is RANGES else batch)
        parts.append((reader.name, reader.unit, shelf))
    file, ranged = parts[0][0], nodes.RangedPairs(_tables(parts)) if spec is RANGES else None
    if spec is LOG:
        found = _anchors_of_log(parts, known.ids, radio, sync)
    elif ranged:
        found = ranged.anchors(known.ids)
    else:
        found = nodes.anchors_of_differences(_tables(parts))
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
    sampled: Callable[[Anchors], Measurements]
    if spec is LOG:
        clocks = fit_clocks(
            store_log(parts, listed, radio, reporter), reading.options.jobs, reporter
        )
        if clocks.hold and sync != "wired":
            calibration = calibrate_frames(clocks, None, None).calibration

        def sampled(anchors: Anchors) -> Measurements:
            return sample(
                Replay(clocks, anchors, radio_timing(calibration, ids), sync), SAMPLE_EPOCHS
            )
    else:
        of_table = _sample_of_table(parts, listed, spec is RANGES, reading)

        def sampled(anchors: Anchors) -> Measurements:
            return of_table

    links = ranged.links(ids) if ranged else Links.two_way(calibration, ids)

    def observer(position_m: Floats) -> tuple[Observations, DelayPrior]:
        anchors = replace(listed, position_m=position_m)
        axes = 3 if height_m is None else 2
        tags = solvable(sampled(anchors), axes, len(ids), _ROWS)
        tags = tags.select(np.flatnonzero(tags.sizes > unknowns(tags.clock, axes)))
        seen = Observations(links if len(links) else Links.of(calibration, anchors), tags)
        # A cable, or a one-way link that was timed by a guess, may add anything.
        one_way = np.isin(np.arange(len(ids)), link_table(calibration, ids)[:2])
        any_size = (sync == "wired") | (one_way & (seen.links.counts(len(ids)) == 0))
        delays = DelayPrior.of(seen, len(ids))
        fixed_m = np.maximum(delays.fixed_m, np.pad(any_size, (0, seen.slots)) * ANY_SIZE_M)
        return seen, replace(delays, fixed_m=fixed_m)

    if np.isnan(known_m).any():
        return find(observer, links, Datum(ids, known_m), height_m, file)
    check_spacing(listed, reporter)
    return check(observer, links, listed, height_m, radio if spec is LOG else None)


def _tables(parts: list[Part]) -> Iterator[Any]:
    return (batch.table for _, _, batches in parts for batch in batches)


def _sample_of_table(
    parts: list[Part], listed: Anchors, of_ranges: bool, reading: Reading
) -> Measurements:
    """Rows with an anchor under `tag` are links, and no part of the tags' sample."""
    ids = pa.array(listed.ids)

    def of_tags() -> Iterator[Any]:
        for table in _tables(parts):
            yield table.filter(pc.invert(pc.is_in(table["tag"].cast(pa.string()), ids)))

    if not any(map(len, of_tags())):
        return no_measurements()
    unplaced = replace(listed, position_m=0 * listed.position_m)
    kind = StoredRanges if of_ranges else StoredDifferences
    return sample(
        kind(parts[0][0], filter(len, of_tags()), unplaced, reading.options, reading.reporter),
        SAMPLE_EPOCHS,
    )


def _anchors_of_log(parts: list[Part], listed: list[str], radio: Radio, sync: Sync) -> list[str]:
    clocks = fit_clocks(store_log(parts, None, radio, Reporter()), None, Reporter())
    if sync == "wired":
        return clocks.log.anchor_ids
    return nodes.anchors_of_log(clocks, listed) if clocks.hold else []


def _tags_apart(batch: Batch) -> Batch:
    """Some kits number both tags and anchors from 0. A radio that ranges to itself shows that."""
    tag, anchor = (batch.table[name].cast(pa.string()) for name in ("tag", "anchor"))
    if not pc.any(pc.equal(tag, anchor)).as_py():
        return batch
    tag = pc.binary_join_element_wise("tag ", tag, "")
    return replace(batch, table=with_column(batch.table, "tag", tag))
