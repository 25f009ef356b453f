"""The Python API: one function a command. Tables go in as file names or Arrow tables."""

import warnings
from collections.abc import Iterator, Mapping, Sequence
from contextlib import contextmanager
from dataclasses import dataclass, replace
from typing import Literal

import pyarrow as pa

from owrcli.assessment.inspection.document import Inspection as Inspection
from owrcli.assessment.reporting.document import Report as Report
from owrcli.assessment.reporting.gates import checked
from owrcli.common.context import Context
from owrcli.common.radio import choose_radio
from owrcli.errors import OwrError as OwrError
from owrcli.errors import OwrWarning as OwrWarning
from owrcli.estimation.tracks.trajectory import TrackOptions
from owrcli.formats.anchors import read_anchors, read_known
from owrcli.formats.calibration import Calibration as Calibration
from owrcli.formats.reader import TableInput
from owrcli.formats.source import PathName
from owrcli.formats.tables import check_columns
from owrcli.formats.units import check_units
from owrcli.pipeline.ingest import ingest_files
from owrcli.pipeline.inputs import LogOptions
from owrcli.pipeline.report import ReportOptions, report_on
from owrcli.pipeline.sites import calibrate_input, inspect_input, survey_input
from owrcli.pipeline.tags import FixOptions, locate_tags, replay_log, track_tags
from owrcli.recording.truth.frame import Frame
from owrcli.recording.truth.stored import StoredTruth
from owrcli.simulation.run import play
from owrcli.simulation.scenes import choose_scene

Inputs = TableInput | Sequence[TableInput]


@dataclass(frozen=True)
class Simulated:
    """The three tables of a simulated scene."""

    anchors: pa.Table
    log: pa.Table
    truth: pa.Table


def _context(
    strict: bool,
    columns: Mapping[str, str] | None,
    units: Mapping[str, str] | None,
    ok: Sequence[str],
    jobs: int | None,
) -> Context:
    check_columns(columns or {})
    check_units(units or {})
    if jobs is not None and jobs < 1:
        raise OwrError(f"jobs is {jobs}. Give 1 or more, or None.")
    return Context(strict=strict, columns=columns or {}, units=units or {}, ok_words=ok, jobs=jobs)


@contextmanager
def _warning(
    strict: bool = False,
    columns: Mapping[str, str] | None = None,
    units: Mapping[str, str] | None = None,
    ok: Sequence[str] = (),
    jobs: int | None = None,
) -> Iterator[Context]:
    context = _context(strict, columns, units, ok, jobs)
    try:
        yield context
    finally:
        for finding in context.findings:
            warnings.warn(finding.text, OwrWarning, stacklevel=4)


def _listed(inputs: Inputs) -> list[TableInput]:
    if not isinstance(inputs, list | tuple):
        return [inputs]
    if not inputs:
        raise OwrError("The list of inputs is empty. Name a file or give a table.")
    return list(inputs)


def simulate(
    scene: str, *, seed: int = 1, anchors: TableInput | None = None, duration: float | None = None
) -> Simulated:
    """Play a named scene, on its own anchors or on yours."""
    chosen = choose_scene(scene)
    with _warning() as context:
        layout = chosen.anchors if anchors is None else read_anchors(anchors, context)
    found = play(replace(chosen, anchors=layout, duration_s=duration or chosen.duration_s), seed)
    return Simulated(found.anchors, found.log, found.truth)


def ingest(
    raw: PathName | Sequence[PathName],
    format: PathName | None = None,
    *,
    radio: str = "dw1000",
    tick_hz: float | None = None,
    counter_bits: int | None = None,
    strict: bool = False,
    columns: Mapping[str, str] | None = None,
    units: Mapping[str, str] | None = None,
) -> pa.Table:
    """Turn raw files into a table. `format` is a shipped format's name or a TOML file."""
    with _warning(strict, columns, units) as context:
        chosen = choose_radio(radio, tick_hz, counter_bits)
        return pa.concat_tables(ingest_files(_listed(raw), format, chosen, context)[1])


def inspect(
    log: Inputs,
    anchors: TableInput | None = None,
    *,
    radio: str = "dw1000",
    tick_hz: float | None = None,
    counter_bits: int | None = None,
    sync: Literal["smooth", "wired"] = "smooth",
    jobs: int | None = None,
    strict: bool = False,
    columns: Mapping[str, str] | None = None,
    units: Mapping[str, str] | None = None,
) -> Inspection:
    """Summarise a log. Nothing is warned of: it is all in `findings`."""
    context = _context(strict, columns, units, (), jobs)
    site = None if anchors is None else read_anchors(anchors, context)
    options = LogOptions(radio, tick_hz, counter_bits, sync=sync)
    return inspect_input(_listed(log), site, options, context)


def calibrate(
    log: Inputs,
    anchors: TableInput | None = None,
    *,
    truth: TableInput | None = None,
    truth_unit: str = "m",
    truth_axes: str = "x,y,z",
    height: float | None = None,
    reference: str | None = None,
    radio: str = "dw1000",
    tick_hz: float | None = None,
    counter_bits: int | None = None,
    sync: Literal["smooth", "wired"] = "smooth",
    jobs: int | None = None,
    strict: bool = False,
    columns: Mapping[str, str] | None = None,
    units: Mapping[str, str] | None = None,
) -> Calibration:
    """Find the anchors' offsets and delays, and the suspect links."""
    with _warning(strict, columns, units, jobs=jobs) as context:
        site = None if anchors is None else read_anchors(anchors, context)
        frame = Frame(truth_unit, truth_axes)
        known = None if truth is None else StoredTruth(truth, context, None, frame).whole()
        options = LogOptions(radio, tick_hz, counter_bits, reference, sync=sync)
        found, _ = calibrate_input(_listed(log), site, options, known, height, context)
        return found.calibration


def survey(
    log: Inputs,
    anchors: TableInput | None = None,
    *,
    height: float | None = None,
    radio: str = "dw1000",
    tick_hz: float | None = None,
    counter_bits: int | None = None,
    sync: Literal["smooth", "wired"] = "smooth",
    jobs: int | None = None,
    strict: bool = False,
    columns: Mapping[str, str] | None = None,
    units: Mapping[str, str] | None = None,
) -> pa.Table:
    """Return the anchors' positions, with sigmas and a status. `anchors` is what is known."""
    with _warning(strict, columns, units, jobs=jobs) as context:
        known = None if anchors is None else read_known(anchors, context)
        options = LogOptions(radio, tick_hz, counter_bits, sync=sync)
        found = survey_input(_listed(log), known, options, height, context)
        context.findings += found.findings
        return found.table()


def replay(
    log: Inputs,
    anchors: TableInput,
    *,
    calibration: Calibration | PathName | None = None,
    sync: Literal["smooth", "paper", "wired"] = "smooth",
    reference: str | None = None,
    radio: str | None = None,
    tick_hz: float | None = None,
    counter_bits: int | None = None,
    jobs: int | None = None,
    strict: bool = False,
    columns: Mapping[str, str] | None = None,
    units: Mapping[str, str] | None = None,
) -> pa.Table:
    """Return the differences of a log's blinks."""
    options = LogOptions(radio, tick_hz, counter_bits, reference, calibration, sync)
    with _warning(strict, columns, units, jobs=jobs) as context:
        site = read_anchors(anchors, context)
        return pa.concat_tables(replay_log(_listed(log), site, options, context))


def locate(
    log: Inputs,
    anchors: TableInput,
    *,
    calibration: Calibration | PathName | None = None,
    sync: Literal["smooth", "paper", "wired"] = "smooth",
    height: float | None = None,
    bounds: Sequence[float] | None = None,
    max_sigma: float | None = None,
    reference: str | None = None,
    radio: str | None = None,
    tick_hz: float | None = None,
    counter_bits: int | None = None,
    jobs: int | None = None,
    strict: bool = False,
    columns: Mapping[str, str] | None = None,
    units: Mapping[str, str] | None = None,
) -> pa.Table:
    """Return a row of fixes for each blink or round of a log, of differences or of ranges."""
    options = LogOptions(radio, tick_hz, counter_bits, reference, calibration, sync)
    with _warning(strict, columns, units, jobs=jobs) as context:
        site = read_anchors(anchors, context)
        wanted = FixOptions(height, bounds, max_sigma)
        return pa.concat_tables(locate_tags(_listed(log), site, options, wanted, context))


def track(
    fixes: Inputs,
    anchors: TableInput | None = None,
    *,
    motion: float | None = None,
    max_gap: float | None = None,
    rate: float = 10.0,
    ok: Sequence[str] = (),
    calibration: Calibration | PathName | None = None,
    sync: Literal["smooth", "paper", "wired"] = "smooth",
    height: float | None = None,
    bounds: Sequence[float] | None = None,
    max_sigma: float | None = None,
    reference: str | None = None,
    radio: str | None = None,
    tick_hz: float | None = None,
    counter_bits: int | None = None,
    jobs: int | None = None,
    strict: bool = False,
    columns: Mapping[str, str] | None = None,
    units: Mapping[str, str] | None = None,
) -> pa.Table:
    """Return each tag's track, with its velocity.

    `fixes` are smoothed. With `anchors`, give what `locate` takes instead, and the tracks are
    fitted to the measurements themselves.
    """
    options = LogOptions(radio, tick_hz, counter_bits, reference, calibration, sync)
    wanted = FixOptions(height, None if bounds is None else list(bounds), max_sigma)
    with _warning(strict, columns, units, ok, jobs) as context:
        site = None if anchors is None else read_anchors(anchors, context)
        moving = TrackOptions(motion, max_gap, rate)
        return pa.concat_tables(track_tags(_listed(fixes), site, options, wanted, moving, context))


def report(
    fixes: Inputs,
    truth: TableInput | None = None,
    anchors: TableInput | None = None,
    *,
    truth_unit: str = "m",
    truth_axes: str = "x,y,z",
    align: Literal["shift", "rigid"] | None = None,
    time_offset: float | Literal["auto"] = 0.0,
    max_gap: float | None = None,
    tags: Sequence[str] = (),
    ok: Sequence[str] = (),
    limits: Mapping[str, float] | None = None,
    html: PathName | None = None,
    calibration: Calibration | PathName | None = None,
    plot: PathName | None = None,
    floor_plan: PathName | None = None,
    floor_extent: Sequence[float] | None = None,
    columns: Mapping[str, str] | None = None,
    units: Mapping[str, str] | None = None,
) -> Report:
    """Measure fixes, differences or ranges against the truth. Several are compared in `runs`.

    `limits` are those of --max, and fill `gates`. `html` and `plot` name files to write.
    """
    wanted = ReportOptions(
        truth=truth,
        truth_unit=truth_unit,
        truth_axes=truth_axes,
        align=align,
        time_offset=time_offset,
        max_gap=max_gap,
        anchors=anchors,
        tags=tuple(tags),
        limits=tuple(checked(*limit) for limit in (limits or {}).items()),
        calibration=calibration,
        floor_plan=floor_plan,
        floor_extent=floor_extent,
        plot=plot,
        html=html,
    )
    with _warning(False, columns, units, ok) as context:
        return report_on(_listed(fixes), wanted, context)[0]
