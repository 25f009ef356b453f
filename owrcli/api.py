"""One function a command. Tables go in as file names, Arrow tables or data frames.

Each function that reads a recording also takes the options of `pipeline.reading.Reading`.
"""

import warnings
from collections.abc import Callable, Iterator, Mapping, Sequence
from contextlib import contextmanager
from dataclasses import dataclass
from functools import wraps
from inspect import Parameter, signature
from typing import Any, Literal, TypeVar, Unpack, cast

import pyarrow as pa

from owrcli.assessment.inspection.document import Inspection as Inspection
from owrcli.assessment.reporting.document import Report as Report
from owrcli.assessment.reporting.gates import checked
from owrcli.common.context import Context
from owrcli.common.findings import NOTE
from owrcli.common.radio import choose_radio
from owrcli.errors import OwrError as OwrError
from owrcli.errors import OwrNote as OwrNote
from owrcli.errors import OwrWarning as OwrWarning
from owrcli.estimation.tracks.trajectory import TrackOptions
from owrcli.formats.anchors import read_anchors, read_known
from owrcli.formats.calibration import Calibration as Calibration
from owrcli.formats.degrees import with_degrees
from owrcli.formats.period import Moment
from owrcli.formats.source import PathName
from owrcli.formats.typed import TableInput
from owrcli.pipeline.ingest import ingest_files
from owrcli.pipeline.inputs import LogOptions
from owrcli.pipeline.reading import DEFAULTS, Reading, context_for
from owrcli.pipeline.report import ReportOptions, report_on
from owrcli.pipeline.run import run_all
from owrcli.pipeline.sites import calibrate_input, inspect_input, survey_input
from owrcli.pipeline.tags import FixOptions, locate_tags, replay_log, track_tags
from owrcli.pipeline.truths import TruthOptions
from owrcli.presentation.views import notebook
from owrcli.simulation.run import play
from owrcli.simulation.scenes import choose_scene, varied

Function = TypeVar("Function", bound=Callable[..., Any])
Inputs = TableInput | Sequence[TableInput]

notebook.register()


@dataclass(frozen=True)
class Simulated:
    """The three tables of a simulated scene."""

    anchors: pa.Table
    log: pa.Table
    truth: pa.Table


def _reads(function: Function) -> Function:
    """Spell out `**reading` in a function's signature, for help() and editors, and check it."""
    own = signature(function)
    named = [one for one in own.parameters.values() if one.kind != one.VAR_KEYWORD]
    named += [
        Parameter(name, Parameter.KEYWORD_ONLY, default=default)
        for name, default in DEFAULTS.items()
        if name not in own.parameters
    ]
    whole = own.replace(parameters=named)

    @wraps(function)
    def checking(*arguments: Any, **options: Any) -> Any:
        whole.bind(*arguments, **options)
        return function(*arguments, **options)

    checking.__signature__ = whole  # type: ignore[attr-defined]
    return cast(Function, checking)


@contextmanager
def _warning(reading: Reading) -> Iterator[Context]:
    context = context_for(reading)
    try:
        yield context
        context.finish_reading()
    finally:
        for finding in context.findings:
            warnings.warn(
                finding.text, OwrNote if finding.level == NOTE else OwrWarning, stacklevel=5
            )


def _listed(inputs: Inputs) -> list[TableInput]:
    if not isinstance(inputs, list | tuple):
        return [cast(TableInput, inputs)]
    if not inputs:
        raise OwrError("The list of inputs is empty. Name a file or give a table.")
    return list(inputs)


def simulate(
    scene: str,
    *,
    seed: int = 1,
    site_seed: int | None = None,
    anchors: TableInput | None = None,
    duration: float | None = None,
    tags: int | None = None,
    reach: float | None = None,
    offset_ppm: float | None = None,
    snr: float | None = None,
) -> Simulated:
    """Play a named scene, on its own anchors or on yours."""
    chosen = choose_scene(scene)
    with _warning({}) as context:
        layout = None if anchors is None else read_anchors(anchors, context)
    changes = {"duration_s": duration, "tags": tags, "reach_m": reach, "offset_ppm": offset_ppm}
    simulation = play(varied(chosen, snr, anchors=layout, **changes), seed, site_seed)
    return Simulated(simulation.anchors, simulation.log, simulation.truth)


@_reads
def ingest(
    raw: Inputs,
    format: PathName | None = None,
    *,
    anchors: TableInput | None = None,
    reference: str | None = None,
    radio: str = "dw1000",
    tick_hz: float | None = None,
    counter_bits: int | None = None,
    **reading: Any,
) -> pa.Table:
    """Convert files into one table. `format` is a shipped format's name or a TOML file.

    `reference` has no effect here, as on the command line.
    """
    with _warning(cast(Reading, reading | {"format": format})) as context:
        site = None if anchors is None else read_known(anchors, context)
        chosen = choose_radio(radio, tick_hz, counter_bits)
        return pa.concat_tables(ingest_files(_listed(raw), site, chosen, context)[1])


@_reads
def inspect(
    log: Inputs,
    anchors: TableInput | None = None,
    *,
    reference: str | None = None,
    radio: str = "dw1000",
    tick_hz: float | None = None,
    counter_bits: int | None = None,
    sync: Literal["smooth", "wired"] = "smooth",
    **reading: Unpack[Reading],
) -> Inspection:
    """Summarise a log. Nothing is warned of: it is all in `findings`."""
    context = context_for(reading)
    site = None if anchors is None else read_anchors(anchors, context)
    options = LogOptions(radio, tick_hz, counter_bits, reference, sync=sync)
    return inspect_input(_listed(log), site, options, context)


@_reads
def calibrate(
    log: Inputs,
    anchors: TableInput | None = None,
    *,
    truth: TableInput | None = None,
    truth_unit: str = "m",
    truth_axes: str = "x,y,z",
    lever_arm: Sequence[float] | Literal["auto"] | None = None,
    time_offset: float | Literal["auto"] = 0.0,
    height: float | None = None,
    exchanges: PathName | None = None,
    plot: PathName | None = None,
    reference: str | None = None,
    radio: str = "dw1000",
    tick_hz: float | None = None,
    counter_bits: int | None = None,
    sync: Literal["smooth", "wired"] = "smooth",
    **reading: Unpack[Reading],
) -> Calibration:
    """Find the anchors' offsets and delays, and the suspect links."""
    with _warning(reading) as context:
        site = None if anchors is None else read_anchors(anchors, context)
        known = TruthOptions(
            truth=truth,
            truth_unit=truth_unit,
            truth_axes=truth_axes,
            lever_arm=lever_arm,
            time_offset=time_offset,
        )
        options = LogOptions(radio, tick_hz, counter_bits, reference, sync=sync)
        return calibrate_input(_listed(log), site, options, known, height, context, exchanges, plot)


@_reads
def survey(
    log: Inputs,
    anchors: TableInput | None = None,
    *,
    height: float | None = None,
    plot: PathName | None = None,
    radio: str = "dw1000",
    tick_hz: float | None = None,
    counter_bits: int | None = None,
    sync: Literal["smooth", "wired"] = "smooth",
    **reading: Unpack[Reading],
) -> pa.Table:
    """Return the anchors' positions, with sigmas and a status. `anchors` is what is known."""
    with _warning(reading) as context:
        known = None if anchors is None else read_known(anchors, context)
        options = LogOptions(radio, tick_hz, counter_bits, sync=sync)
        surveyed = survey_input(_listed(log), known, options, height, context, plot)
        context.findings += surveyed.findings
        return with_degrees(surveyed.table(), context)


@_reads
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
    **reading: Unpack[Reading],
) -> pa.Table:
    """Return the differences of a log's blinks."""
    options = LogOptions(radio, tick_hz, counter_bits, reference, calibration, sync)
    with _warning(reading) as context:
        site = read_anchors(anchors, context)
        return pa.concat_tables(replay_log(_listed(log), site, options, context))


@_reads
def locate(
    log: Inputs,
    anchors: TableInput | None = None,
    *,
    calibration: Calibration | PathName | None = None,
    sync: Literal["smooth", "paper", "wired"] = "smooth",
    height: float | None = None,
    bounds: Sequence[float] | None = None,
    max_sigma: float | None = None,
    tags: Sequence[str] = (),
    start: Moment = None,
    end: Moment = None,
    residuals: PathName | None = None,
    reference: str | None = None,
    radio: str | None = None,
    tick_hz: float | None = None,
    counter_bits: int | None = None,
    **reading: Unpack[Reading],
) -> pa.Table:
    """Return a row of fixes for each blink or round of a log, of differences or of ranges."""
    options = LogOptions(radio, tick_hz, counter_bits, reference, calibration, sync)
    with _warning(reading) as context:
        site = None if anchors is None else read_anchors(anchors, context)
        wanted = FixOptions(height, bounds, max_sigma, tuple(tags), start, end, residuals)
        return pa.concat_tables(locate_tags(_listed(log), site, options, wanted, context))


@_reads
def track(
    fixes: Inputs,
    anchors: TableInput | None = None,
    *,
    motion: float | None = None,
    max_gap: float | None = None,
    rate: float = 10.0,
    calibration: Calibration | PathName | None = None,
    sync: Literal["smooth", "paper", "wired"] = "smooth",
    height: float | None = None,
    bounds: Sequence[float] | None = None,
    max_sigma: float | None = None,
    tags: Sequence[str] = (),
    start: Moment = None,
    end: Moment = None,
    residuals: PathName | None = None,
    reference: str | None = None,
    radio: str | None = None,
    tick_hz: float | None = None,
    counter_bits: int | None = None,
    **reading: Unpack[Reading],
) -> pa.Table:
    """Return each tag's track, with its velocity.

    `fixes` are smoothed. With `anchors`, give what `locate` takes instead, and the tracks are
    fitted to the measurements themselves.
    """
    options = LogOptions(radio, tick_hz, counter_bits, reference, calibration, sync)
    wanted = FixOptions(
        height,
        None if bounds is None else list(bounds),
        max_sigma,
        tuple(tags),
        start,
        end,
        residuals,
    )
    with _warning(reading) as context:
        site = None if anchors is None else read_anchors(anchors, context)
        moving = TrackOptions(motion, max_gap, rate)
        return pa.concat_tables(track_tags(_listed(fixes), site, options, wanted, moving, context))


@_reads
def report(
    fixes: Inputs,
    truth: TableInput | None = None,
    anchors: TableInput | None = None,
    *,
    truth_unit: str = "m",
    truth_axes: str = "x,y,z",
    lever_arm: Sequence[float] | Literal["auto"] | None = None,
    align: Literal["shift", "rigid"] | None = None,
    time_offset: float | Literal["auto"] = 0.0,
    max_gap: float | None = None,
    tags: Sequence[str] = (),
    start: Moment = None,
    end: Moment = None,
    limits: Mapping[str, float] | None = None,
    title: str | None = None,
    notes: PathName | None = None,
    errors: PathName | None = None,
    html: PathName | None = None,
    calibration: Calibration | PathName | None = None,
    plot: PathName | None = None,
    floor_plan: PathName | None = None,
    floor_extent: Sequence[float] | None = None,
    **reading: Unpack[Reading],
) -> Report:
    """Measure fixes, differences or ranges against the truth. Several are compared in `runs`.

    `limits` are those of --max, and fill `gates`. `errors`, `html` and `plot` name files to write.
    """
    wanted = ReportOptions(
        truth=truth,
        truth_unit=truth_unit,
        truth_axes=truth_axes,
        lever_arm=lever_arm,
        errors=errors,
        align=align,
        time_offset=time_offset,
        max_gap=max_gap,
        anchors=anchors,
        tags=tuple(tags),
        limits=tuple(checked(*limit) for limit in (limits or {}).items()),
        start=start,
        end=end,
        title=title,
        notes=notes,
        calibration=calibration,
        floor_plan=floor_plan,
        floor_extent=floor_extent,
        plot=plot,
        html=html,
    )
    with _warning(reading) as context:
        return report_on(_listed(fixes), wanted, context)[0]


@_reads
def run(
    recording: Inputs,
    anchors: TableInput | None = None,
    truth: TableInput | None = None,
    *,
    output: PathName,
    calibration: Calibration | PathName | None = None,
    sync: Literal["smooth", "paper", "wired"] = "smooth",
    reference: str | None = None,
    radio: str | None = None,
    tick_hz: float | None = None,
    counter_bits: int | None = None,
    height: float | None = None,
    bounds: Sequence[float] | None = None,
    max_sigma: float | None = None,
    tags: Sequence[str] = (),
    start: Moment = None,
    end: Moment = None,
    residuals: PathName | None = None,
    motion: float | None = None,
    max_gap: float | None = None,
    rate: float = 10.0,
    truth_unit: str = "m",
    truth_axes: str = "x,y,z",
    truth_max_gap: float | None = None,
    lever_arm: Sequence[float] | Literal["auto"] | None = None,
    align: Literal["shift", "rigid"] | None = None,
    time_offset: float | Literal["auto"] = 0.0,
    limits: Mapping[str, float] | None = None,
    title: str | None = None,
    notes: PathName | None = None,
    floor_plan: PathName | None = None,
    floor_extent: Sequence[float] | None = None,
    errors: PathName | None = None,
    plot: PathName | None = None,
    **reading: Unpack[Reading],
) -> Report:
    """Write tracks.csv, calibration.json and report.html into `output`, and return the report."""
    options = LogOptions(radio, tick_hz, counter_bits, reference, calibration, sync)
    box = None if bounds is None else list(bounds)
    solving = FixOptions(height, box, max_sigma, tuple(tags), start, end, residuals)
    wanted = ReportOptions(
        anchors=anchors,
        truth=truth,
        truth_unit=truth_unit,
        truth_axes=truth_axes,
        max_gap=truth_max_gap,
        lever_arm=lever_arm,
        align=align,
        time_offset=time_offset,
        limits=tuple(checked(*limit) for limit in (limits or {}).items()),
        title=title,
        notes=notes,
        floor_plan=floor_plan,
        floor_extent=floor_extent,
        errors=errors,
        plot=plot,
    )
    with _warning(reading) as context:
        moving = TrackOptions(motion, max_gap, rate)
        return run_all(_listed(recording), output, options, solving, moving, wanted, context)[0]
