"""One function a command. Tables go in as file names, Arrow tables or data frames.

Each function that reads a file also takes the keywords of `formats.options.ReadKeywords`.
"""

import warnings
from collections.abc import Iterator, Mapping, Sequence
from contextlib import contextmanager
from dataclasses import dataclass
from typing import Any, Literal, Unpack, cast

import pyarrow as pa

from owrcli.api.arguments import Tables, listed, take_bodies_table, takes_read_keywords
from owrcli.assessment.inspection.document import Inspection
from owrcli.assessment.planning.document import Plan
from owrcli.assessment.planning.gates import checked_plan_limit
from owrcli.assessment.reporting.document import Report
from owrcli.assessment.reporting.gates import checked_limit
from owrcli.assessment.timing.document import ClockReport
from owrcli.assessment.timing.summary import checked_clock_limit
from owrcli.common import allowed
from owrcli.common.findings import NOTE, with_symptoms
from owrcli.common.radio import choose_radio
from owrcli.errors import OwrNote, OwrWarning
from owrcli.estimation.tracks.trajectory import TrackOptions
from owrcli.formats.anchors import read_anchors, read_known_anchors
from owrcli.formats.calibration import Calibration
from owrcli.formats.containers.typed import TableInput
from owrcli.formats.files.source import PathName
from owrcli.formats.options import Bodies, Reading, ReadKeywords, ReadOptions
from owrcli.formats.selection import Moment
from owrcli.formats.values.degrees import with_degrees
from owrcli.formats.walls import read_walls
from owrcli.pipeline.clocks import ClockRequest, judge_clock_files
from owrcli.pipeline.ingest import ingest_files
from owrcli.pipeline.inputs import read_optional_anchors
from owrcli.pipeline.options import BodyOptions, FixOptions, LogOptions, Request
from owrcli.pipeline.plan import PlanRequest, plan_site
from owrcli.pipeline.report import ReportOptions, report_on
from owrcli.pipeline.results_folder import run_all
from owrcli.pipeline.sites import CalibrationRequest, calibrate_files, inspect_files, survey_files
from owrcli.pipeline.tags import locate_or_track, replay_log
from owrcli.pipeline.truths import TruthOptions
from owrcli.simulation.play import play
from owrcli.simulation.scenes import choose_scene, varied


@dataclass(frozen=True)
class Simulated:
    """The three tables of a simulated scene."""

    anchors: pa.Table
    log: pa.Table
    truth: pa.Table


@contextmanager
def _warning(keywords: ReadKeywords) -> Iterator[Reading]:
    """Yield one call's reading of files, and raise its findings as warnings afterwards."""
    reading = Reading(ReadOptions.of(keywords))
    try:
        yield reading
        reading.finish()
    finally:
        for finding in reading.reporter.findings:
            category = OwrNote if finding.level == NOTE else OwrWarning
            warnings.warn(with_symptoms(finding.text, finding), category, stacklevel=5)


def _checked_limits(limits: Mapping[str, float] | None) -> tuple[tuple[str, float], ...]:
    return tuple(checked_limit(figure, limit) for figure, limit in (limits or {}).items())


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
    oscillator: Literal["crystal", "tcxo"] | None = None,
    beacon_interval: float | None = None,
    masters: int | Sequence[str] | None = None,
    area: Sequence[float] | None = None,
    walls: TableInput | None = None,
    height: float | None = None,
) -> Simulated:
    """Play a named scene, on its own anchors or on yours."""
    chosen = choose_scene(scene)
    allowed.SEED.check("seed", seed)
    allowed.SEED.check_optional("site_seed", site_seed)
    with _warning({}) as reading:
        layout = read_optional_anchors(anchors, reading)
        obstacles = read_walls(walls, reading)
    chosen = varied(
        chosen,
        snr,
        oscillator,
        anchors=layout,
        walls=obstacles,
        area_m=area,
        height_m=height,
        duration_s=duration,
        tags=tags,
        reach_m=reach,
        offset_ppm=offset_ppm,
        frame_interval_s=beacon_interval,
        masters=masters,
    )
    simulation = play(chosen, seed, site_seed)
    return Simulated(simulation.anchors, simulation.log, simulation.truth)


@takes_read_keywords
def plan(
    anchors: TableInput | None = None,
    area: Sequence[float] | None = None,
    *,
    height: float | None = None,
    known_height: bool = False,
    measure: Literal["differences", "ranges"] | None = None,
    walls: TableInput | None = None,
    reach: float | None = None,
    like: Calibration | PathName | None = None,
    target: float | None = None,
    add: int = 0,
    candidates: TableInput | None = None,
    ceiling: float | None = None,
    output: PathName | None = None,
    limits: Mapping[str, float] | None = None,
    cells: PathName | None = None,
    plot: PathName | None = None,
    floor_plan: PathName | None = None,
    floor_extent: Sequence[float] | None = None,
    **keywords: Unpack[ReadKeywords],
) -> Plan:
    """Predict a layout's errors over a floor, and propose where to `add` anchors.

    `limits` are those of --max, and fill `gates`. `output`, `cells` and `plot` name files to write.
    """
    request = PlanRequest(
        area=area,
        height=height,
        known_height=known_height,
        measure=measure,
        walls=walls,
        reach=reach,
        like=like,
        target=target,
        add=add,
        candidates=candidates,
        ceiling=ceiling,
        output=output,
        limits=[checked_plan_limit(figure, limit) for figure, limit in (limits or {}).items()],
        cells=cells,
        plot=plot,
        floor_plan=floor_plan,
        floor_extent=floor_extent,
    )
    with _warning(keywords) as reading:
        return plan_site(anchors, request, reading)


@takes_read_keywords
def ingest(
    raw: Tables,
    format: PathName | None = None,
    *,
    anchors: TableInput | None = None,
    tags: Sequence[str] = (),
    reference: str | None = None,
    radio: str = "dw1000",
    tick_hz: float | None = None,
    counter_bits: int | None = None,
    **keywords: Any,
) -> pa.Table:
    """Convert files into one table. `format` is a shipped format's name or a TOML file.

    `reference` has no effect here, as on the command line.
    """
    with _warning(cast(ReadKeywords, keywords | {"format": format})) as reading:
        site = None if anchors is None else read_known_anchors(anchors, reading)
        chosen = choose_radio(radio, tick_hz, counter_bits)
        return pa.concat_tables(
            ingest_files(listed(raw), site, chosen, allowed.names(tags), reading)[1]
        )


@takes_read_keywords
def inspect(
    log: Tables,
    anchors: TableInput | None = None,
    *,
    reference: str | None = None,
    radio: str = "dw1000",
    tick_hz: float | None = None,
    counter_bits: int | None = None,
    sync: Literal["smooth", "live", "wired"] = "smooth",
    sync_interval: float | None = None,
    **keywords: Unpack[ReadKeywords],
) -> Inspection:
    """Summarise a log. Nothing is warned of: it is all in `findings`."""
    reading = Reading(ReadOptions.of(keywords))
    site = read_optional_anchors(anchors, reading)
    options = LogOptions(
        radio, tick_hz, counter_bits, reference, sync=sync, sync_interval=sync_interval
    )
    return inspect_files(listed(log), site, options, reading)


@takes_read_keywords
def clocks(
    log: Tables,
    anchors: TableInput | None = None,
    *,
    limits: Mapping[str, float] | None = None,
    series: PathName | None = None,
    plot: PathName | None = None,
    sync_interval: float | None = None,
    reference: str | None = None,
    radio: str = "dw1000",
    tick_hz: float | None = None,
    counter_bits: int | None = None,
    **keywords: Unpack[ReadKeywords],
) -> ClockReport:
    """Judge each anchor's clock, and the timing error against the beacon interval.

    `limits` are those of --max, and fill `gates`. `series` and `plot` name files to write.
    """
    options = LogOptions(radio, tick_hz, counter_bits, reference, sync_interval=sync_interval)
    checked = [checked_clock_limit(figure, limit) for figure, limit in (limits or {}).items()]
    request = ClockRequest(options, checked, series, plot)
    with _warning(keywords) as reading:
        site = read_optional_anchors(anchors, reading)
        return judge_clock_files(listed(log), site, request, reading)


@takes_read_keywords
def calibrate(
    log: Tables,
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
    sync: Literal["smooth", "live", "wired"] = "smooth",
    sync_interval: float | None = None,
    **keywords: Unpack[ReadKeywords],
) -> Calibration:
    """Find the anchors' offsets and delays, and the suspect links."""
    with _warning(keywords) as reading:
        site = read_optional_anchors(anchors, reading)
        known = TruthOptions(
            truth=truth,
            truth_unit=truth_unit,
            truth_axes=truth_axes,
            lever_arm=lever_arm,
            time_offset=time_offset,
        )
        options = LogOptions(
            radio, tick_hz, counter_bits, reference, sync=sync, sync_interval=sync_interval
        )
        request = CalibrationRequest(options, height, known, exchanges, plot)
        return calibrate_files(listed(log), site, request, reading)


@takes_read_keywords
def survey(
    log: Tables,
    anchors: TableInput | None = None,
    *,
    height: float | None = None,
    plot: PathName | None = None,
    radio: str = "dw1000",
    tick_hz: float | None = None,
    counter_bits: int | None = None,
    sync: Literal["smooth", "live", "wired"] = "smooth",
    sync_interval: float | None = None,
    **keywords: Unpack[ReadKeywords],
) -> pa.Table:
    """Return the anchors' positions, with sigmas and a status. `anchors` is what is known."""
    with _warning(keywords) as reading:
        known = None if anchors is None else read_known_anchors(anchors, reading)
        options = LogOptions(radio, tick_hz, counter_bits, sync=sync, sync_interval=sync_interval)
        surveyed = survey_files(listed(log), known, options, height, plot, reading)
        reading.reporter.record_all(surveyed.findings)
        return with_degrees(surveyed.table(), reading.origin)


@takes_read_keywords
def replay(
    log: Tables,
    anchors: TableInput,
    *,
    calibration: Calibration | PathName | None = None,
    sync: Literal["smooth", "live", "paper", "wired"] = "smooth",
    sync_interval: float | None = None,
    reference: str | None = None,
    radio: str | None = None,
    tick_hz: float | None = None,
    counter_bits: int | None = None,
    **keywords: Unpack[ReadKeywords],
) -> pa.Table:
    """Return the differences of a log's blinks."""
    options = LogOptions(radio, tick_hz, counter_bits, reference, calibration, sync, sync_interval)
    with _warning(keywords) as reading:
        site = read_anchors(anchors, reading)
        return pa.concat_tables(replay_log(listed(log), site, options, reading))


@takes_read_keywords
def locate(
    log: Tables,
    anchors: TableInput | None = None,
    *,
    calibration: Calibration | PathName | None = None,
    sync: Literal["smooth", "live", "paper", "wired"] = "smooth",
    sync_interval: float | None = None,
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
    **keywords: Unpack[ReadKeywords],
) -> pa.Table:
    """Return a row of fixes for each blink or round of a log, of differences or of ranges."""
    options = LogOptions(radio, tick_hz, counter_bits, reference, calibration, sync, sync_interval)
    wanted = FixOptions.of(height, bounds, max_sigma, tags, start, end, residuals)
    with _warning(keywords) as reading:
        site = read_optional_anchors(anchors, reading)
        outcome = locate_or_track(listed(log), site, Request(options, wanted), reading)
        return pa.concat_tables(outcome.tables())


@takes_read_keywords
def track(
    fixes: Tables,
    anchors: TableInput | None = None,
    *,
    motion: float | None = None,
    max_gap: float | None = None,
    rate: float = 10.0,
    odometry: TableInput | None = None,
    calibration: Calibration | PathName | None = None,
    sync: Literal["smooth", "live", "paper", "wired"] = "smooth",
    sync_interval: float | None = None,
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
    **keywords: Unpack[ReadKeywords],
) -> pa.Table:
    """Return each tag's track, with its velocity.

    `fixes` are smoothed. With `anchors`, give what `locate` takes instead, and the tracks are
    fitted to the measurements themselves. `bodies` is then the table of --bodies.
    """
    options = LogOptions(radio, tick_hz, counter_bits, reference, calibration, sync, sync_interval)
    wanted = FixOptions.of(height, bounds, max_sigma, tags, start, end, residuals)
    riding = BodyOptions(take_bodies_table(keywords), odometry)
    request = Request(options, wanted, TrackOptions(motion, max_gap, rate), riding)
    with _warning(keywords) as reading:
        site = read_optional_anchors(anchors, reading)
        return pa.concat_tables(locate_or_track(listed(fixes), site, request, reading).tables())


@takes_read_keywords
def report(
    fixes: Tables | Mapping[str, TableInput],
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
    **keywords: Unpack[ReadKeywords],
) -> Report:
    """Measure fixes, differences or ranges against the truth. Several are compared in `runs`.

    A mapping gives each run its name. `limits` are those of --max, and fill `gates`. `errors`,
    `html` and `plot` name files to write.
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
        tags=allowed.names(tags),
        limits=_checked_limits(limits),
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
    with _warning(keywords) as reading:
        if isinstance(fixes, Mapping):
            names = allowed.names(fixes.keys())
            return report_on(listed(list(fixes.values())), wanted, reading, names)[0]
        return report_on(listed(fixes), wanted, reading)[0]


@takes_read_keywords
def run(
    recording: Tables,
    anchors: TableInput | None = None,
    truth: TableInput | None = None,
    *,
    output: PathName,
    calibration: Calibration | PathName | None = None,
    sync: Literal["smooth", "live", "paper", "wired"] = "smooth",
    sync_interval: float | None = None,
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
    odometry: TableInput | None = None,
    truth_bodies: Bodies = None,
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
    **keywords: Unpack[ReadKeywords],
) -> Report:
    """Write tracks.csv, calibration.json and report.html into `output`, and return the report.

    `bodies` is the table of --bodies, or the names of --body. To give both, the names are
    `truth_bodies`.
    """
    options = LogOptions(radio, tick_hz, counter_bits, reference, calibration, sync, sync_interval)
    solving = FixOptions.of(height, bounds, max_sigma, tags, start, end, residuals)
    riding = BodyOptions(take_bodies_table(keywords), odometry)
    request = Request(options, solving, TrackOptions(motion, max_gap, rate), riding)
    if truth_bodies is not None:
        keywords["bodies"] = truth_bodies
    allowed.UPPER_LIMIT.check_optional("truth_max_gap", truth_max_gap)
    wanted = ReportOptions(
        anchors=anchors,
        truth=truth,
        truth_unit=truth_unit,
        truth_axes=truth_axes,
        max_gap=truth_max_gap,
        lever_arm=lever_arm,
        align=align,
        time_offset=time_offset,
        limits=_checked_limits(limits),
        title=title,
        notes=notes,
        floor_plan=floor_plan,
        floor_extent=floor_extent,
        errors=errors,
        plot=plot,
    )
    with _warning(keywords) as reading:
        return run_all(listed(recording), output, request, wanted, reading)[0]
