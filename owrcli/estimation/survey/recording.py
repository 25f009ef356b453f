"""Survey a recording: work out which nodes are anchors, then find them or check them."""

from collections.abc import Iterable, Iterator
from dataclasses import dataclass, replace
from typing import Any

import numpy as np
import pyarrow as pa
import pyarrow.compute as pc

from owrcli.common.radio import Radio
from owrcli.common.reporter import Reporter
from owrcli.common.spool import Shelf
from owrcli.common.text import listing
from owrcli.errors import OwrError
from owrcli.estimation.calibration.frames import calibrate_frames
from owrcli.estimation.calibration.timing import radio_timing
from owrcli.estimation.site.observations import SAMPLE_EPOCHS, Links
from owrcli.estimation.survey import nodes
from owrcli.estimation.survey.check import check
from owrcli.estimation.survey.datum import Datum
from owrcli.estimation.survey.document import Survey
from owrcli.estimation.survey.find import find
from owrcli.estimation.survey.observer import Observer
from owrcli.estimation.survey.tape import as_taped
from owrcli.formats.anchors import Anchors, check_spacing
from owrcli.formats.arrow import with_column
from owrcli.formats.batches import Batch, Reader
from owrcli.formats.calibration import blank_calibration
from owrcli.formats.options import Reading
from owrcli.formats.tables import DISTANCES, LOG, RANGES, TableSpec
from owrcli.recording.clocks.chosen_frames import with_chosen_frames
from owrcli.recording.clocks.log_clocks import fit_clocks
from owrcli.recording.clocks.methods import Sync, Timer
from owrcli.recording.log.identity import respelled
from owrcli.recording.log.store import store_log
from owrcli.recording.log.stream import LogFile
from owrcli.recording.measurements.differences import StoredDifferences
from owrcli.recording.measurements.model import Measurements, no_measurements
from owrcli.recording.measurements.ranges import StoredRanges
from owrcli.recording.measurements.replay import Replay
from owrcli.recording.measurements.source import sample


@dataclass(frozen=True, kw_only=True)
class _Recording:
    """A recording's rows, kept since they are read twice and may be a pipe, and their options."""

    parts: list[LogFile]
    spec: TableSpec
    radio: Radio
    sync: Sync
    sync_interval_s: float | None
    reading: Reading

    @property
    def file(self) -> str:
        """The name of the first file, which stands for all of them in messages."""
        name, _, _ = self.parts[0]
        return name

    def tables(self) -> Iterator[Any]:
        return (batch.table for _, _, batches in self.parts for batch in batches)


def survey(
    readers: Iterable[Reader],
    known: Anchors | None,
    radio: Radio,
    sync: Sync,
    sync_interval_s: float | None,
    height_m: float | None,
    reading: Reading,
) -> Survey:
    """Find the anchors' coordinates that are not known. If all are known, check them.

    `known` has NaN for each coordinate that is to be found, and may lack whole anchors. `height_m`
    is that of the tags.
    """
    if known is None:
        known = Anchors([], np.zeros((0, 3)), "the anchors found")
    parts, spec = _keep_rows(readers)
    recording = _Recording(
        parts=parts,
        spec=spec,
        radio=radio,
        sync=sync,
        sync_interval_s=sync_interval_s,
        reading=reading,
    )

    pairs = None
    if spec is RANGES:
        pairs = nodes.RangedPairs(recording.tables())
    elif spec is DISTANCES:
        pairs = nodes.RangedPairs(_as_ranges(table) for table in recording.tables())
    datum = _datum(known, _anchor_ids(recording, pairs, known.ids), recording.file)
    anchors = Anchors(datum.ids, np.nan_to_num(datum.known_m), known.file)
    if spec is LOG:
        observer = _observer_of_log(recording, anchors, height_m)
    else:
        links = Links() if pairs is None else pairs.links(anchors.ids)
        observer = _observer_of_table(recording, anchors, links, height_m)

    if not datum.held.all():
        found = find(observer, datum, recording.file)
        return as_taped(found, datum) if observer.is_taped else found
    check_spacing(anchors, reading.reporter)
    return check(observer, radio if spec is LOG else None)


def _keep_rows(readers: Iterable[Reader]) -> tuple[list[LogFile], TableSpec]:
    """Return each file's rows, on disk, and the kind of table that they are."""
    parts: list[LogFile] = []
    for reader in readers:
        spec = reader.spec
        shelf: Shelf[Batch] = Shelf()
        for batch in reader.batches():
            shelf.append(_with_distinct_tags(batch) if spec is RANGES else batch)
        parts.append((reader.name, reader.unit, shelf))
    if not any(len(batch.table) for _, _, batches in parts for batch in batches):
        raise OwrError(f"{parts[0][0]} has a header but no rows. Check how it was written.")
    return parts, spec


def _as_ranges(distances: Any) -> Any:
    return distances.rename_columns({"from": "tag", "to": "anchor", "distance": "range"})


def _with_distinct_tags(batch: Batch) -> Batch:
    """Rename the tags of a batch of ranges, if they have the same names as its anchors.

    Some kits number both tags and anchors from 0. A radio that ranges to itself shows that.
    """
    tag = batch.table["tag"].cast(pa.string())
    anchor = batch.table["anchor"].cast(pa.string())
    if not pc.any(pc.equal(tag, anchor)).as_py():
        return batch
    renamed = pc.binary_join_element_wise("tag ", tag, "")
    return replace(batch, table=with_column(batch.table, "tag", renamed))


def _anchor_ids(
    recording: _Recording, pairs: nodes.RangedPairs | None, listed: list[str]
) -> list[str]:
    """Return the nodes that the recording shows to be anchors. A ranges table has `pairs`."""
    if pairs is not None:
        return pairs.names if recording.spec is DISTANCES else pairs.anchors(listed)
    if recording.spec is not LOG:
        return nodes.anchors_of_differences(recording.tables())
    # This reading is silent, since the log is read again once its anchors are known.
    log = store_log(recording.parts, None, recording.radio, Reporter())
    clocks = fit_clocks(log, None, Reporter())
    if recording.sync == "wired":
        return clocks.log.anchor_ids
    return nodes.anchors_of_log(clocks, listed) if clocks.are_usable else []


def _datum(known: Anchors, found: list[str], file: str) -> Datum:
    """Return the known anchors, and then the others that were found, with no coordinates."""
    already_listed = {*known.ids, *respelled(found, known.ids)}
    new_ids = [name for name in found if name not in already_listed]
    ids = known.ids + new_ids
    if len(ids) < 3:
        raise OwrError(
            f"{file}: of its nodes, {listing(ids)} can be told to stand still, and a survey takes "
            "three. Give --anchors with a row for each anchor; x, y and z may be empty."
        )
    return Datum(ids, np.vstack([known.position_m, np.full((len(new_ids), 3), np.nan)]))


def _observer_of_log(recording: _Recording, anchors: Anchors, height_m: float | None) -> Observer:
    reporter = recording.reading.reporter
    log = store_log(recording.parts, anchors, recording.radio, reporter)
    log = with_chosen_frames(log, recording.sync, recording.sync_interval_s, reporter)
    clocks = fit_clocks(log, recording.reading.options.jobs, reporter)
    if clocks.are_usable and recording.sync != "wired":
        calibration = calibrate_frames(clocks, None, None).calibration
    else:
        calibration = blank_calibration(anchors.ids, recording.radio)

    def sample_tags(guess: Anchors) -> Measurements:
        timing = radio_timing(calibration, anchors.ids)
        return sample(Replay(Timer(recording.sync, clocks, guess, timing)), SAMPLE_EPOCHS)

    return Observer(
        anchors=anchors,
        links=Links.two_way(calibration, anchors.ids),
        calibration=calibration,
        sample_tags=sample_tags,
        sync=recording.sync,
        height_m=height_m,
    )


def _observer_of_table(
    recording: _Recording, anchors: Anchors, links: Links, height_m: float | None
) -> Observer:
    """Ranges and differences are lengths already, so no guess at the survey changes them."""
    is_taped = recording.spec is DISTANCES
    measured = no_measurements() if is_taped else _sample_of_table(recording, anchors)
    return Observer(
        anchors=anchors,
        links=links,
        calibration=blank_calibration(anchors.ids, recording.radio),
        sample_tags=lambda _: measured,
        is_taped=is_taped,
        sync=recording.sync,
        height_m=height_m,
    )


def _sample_of_table(recording: _Recording, anchors: Anchors) -> Measurements:
    """Return a sample of the tags' rows. Those with an anchor under `tag` are links instead."""
    ids = pa.array(anchors.ids)

    def tables_of_tags() -> Iterator[Any]:
        for table in recording.tables():
            of_tags = table.filter(pc.invert(pc.is_in(table["tag"].cast(pa.string()), ids)))
            if len(of_tags):
                yield of_tags

    if next(tables_of_tags(), None) is None:
        return no_measurements()
    unplaced = replace(anchors, position_m=np.zeros_like(anchors.position_m))
    store = StoredRanges if recording.spec is RANGES else StoredDifferences
    reading = recording.reading
    source = store(recording.file, tables_of_tags(), unplaced, reading.options, reading.reporter)
    return sample(source, SAMPLE_EPOCHS)
