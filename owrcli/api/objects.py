"""A recording that is read once, and the positions that are found in it."""

from collections.abc import Sequence
from dataclasses import dataclass, replace
from typing import Any, Literal, Unpack

import pyarrow as pa

from owrcli.api.arguments import Tables, listed, takes_read_keywords
from owrcli.assessment.inspection.document import Inspection
from owrcli.assessment.timing.document import ClockReport
from owrcli.common.findings import Finding, ranked
from owrcli.common.text import counted
from owrcli.estimation.calibration.saved import load_calibration
from owrcli.estimation.tracks.trajectory import TrackOptions
from owrcli.formats.calibration import Calibration
from owrcli.formats.containers.typed import TableInput
from owrcli.formats.files.source import PathName
from owrcli.formats.options import Reading, ReadKeywords, ReadOptions
from owrcli.formats.selection import Moment
from owrcli.pipeline.clocks import ClockRequest, judge_clocks
from owrcli.pipeline.inputs import open_inputs, read, read_optional_anchors
from owrcli.pipeline.options import BodyOptions, FixOptions, LogOptions, Request
from owrcli.pipeline.sites import CalibrationRequest, calibrate_recording, inspect_recording
from owrcli.pipeline.stages import position_tags
from owrcli.pipeline.truths import TruthOptions, read_truth


@dataclass(frozen=True, repr=False)
class Positions:
    """The fixes or the tracks of a `Recording`. It can stand wherever a table of fixes can."""

    table: pa.Table  # the rows that `owr locate` or `owr track` would write
    findings: list[Finding]  # of every stage from the files to these rows, the most harmful first
    residuals: pa.Table  # a row for each measurement, as `--residuals` would write them

    def __arrow_c_stream__(self, requested_schema: Any = None) -> Any:
        """Hand the table to `owrcli.report`, or to any library that takes Arrow's streams."""
        return self.table.__arrow_c_stream__(requested_schema)

    def __repr__(self) -> str:
        codes = [finding.code for finding in self.findings]
        return f"<owrcli.Positions: {counted(len(self.table), 'row')}, findings {codes}>"


class Recording:
    """A log, or a table of differences or ranges, which is read and checked once.

    Its rows are kept in temporary files, so it may be larger than memory. The arguments here and
    in its methods are those of the functions with the same names. The methods raise no warnings:
    each result has its `findings`.
    """

    @takes_read_keywords
    def __init__(
        self,
        log: Tables,
        anchors: TableInput | None = None,
        *,
        sync: Literal["smooth", "live", "paper", "wired"] = "smooth",
        sync_interval: float | None = None,
        reference: str | None = None,
        radio: str = "dw1000",
        tick_hz: float | None = None,
        counter_bits: int | None = None,
        **keywords: Unpack[ReadKeywords],
    ) -> None:
        self._options = LogOptions(
            radio, tick_hz, counter_bits, reference, None, sync, sync_interval
        )
        self._reading = Reading(ReadOptions.of(keywords))
        survey = read_optional_anchors(anchors, self._reading)
        inputs = open_inputs(listed(log), survey, self._options, self._reading)
        self._stored = read(inputs, self._reading)

    def inspect(self) -> Inspection:
        """Summarise what the recording holds, and what stands in the way of positions."""
        return inspect_recording(self._stored, self._options, self._reading.continued())

    def clocks(self) -> ClockReport:
        """Judge each anchor's clock, and the timing error against the beacon interval."""
        request = ClockRequest(self._options)
        return judge_clocks(self._stored, request, self._reading.continued())

    def calibrate(
        self,
        *,
        truth: TableInput | None = None,
        truth_unit: str = "m",
        truth_axes: str = "x,y,z",
        lever_arm: Sequence[float] | Literal["auto"] | None = None,
        time_offset: float | Literal["auto"] = 0.0,
        height: float | None = None,
    ) -> Calibration:
        """Find the anchors' offsets and delays, and the suspect links."""
        known = TruthOptions(
            truth=truth,
            truth_unit=truth_unit,
            truth_axes=truth_axes,
            lever_arm=lever_arm,
            time_offset=time_offset,
        )
        request = CalibrationRequest(self._options, height, known)
        reading = self._reading.continued()
        return calibrate_recording(self._stored, read_truth(known, reading), request, reading)

    def locate(
        self,
        *,
        calibration: Calibration | PathName | None = None,
        height: float | None = None,
        bounds: Sequence[float] | None = None,
        max_sigma: float | None = None,
        tags: Sequence[str] = (),
        start: Moment = None,
        end: Moment = None,
    ) -> Positions:
        """Solve a position for each blink, or each round of the anchors."""
        fixes = FixOptions.of(height, bounds, max_sigma, tags, start, end)
        return self._positions(calibration, Request(self._options, fixes))

    def track(
        self,
        *,
        motion: float | None = None,
        max_gap: float | None = None,
        rate: float = 10.0,
        bodies: TableInput | None = None,
        odometry: TableInput | None = None,
        calibration: Calibration | PathName | None = None,
        height: float | None = None,
        bounds: Sequence[float] | None = None,
        max_sigma: float | None = None,
        tags: Sequence[str] = (),
        start: Moment = None,
        end: Moment = None,
    ) -> Positions:
        """Fit each tag's trajectory to its measurements."""
        fixes = FixOptions.of(height, bounds, max_sigma, tags, start, end)
        tracks = TrackOptions(motion, max_gap, rate)
        return self._positions(
            calibration, Request(self._options, fixes, tracks, BodyOptions(bodies, odometry))
        )

    def __repr__(self) -> str:
        return f"<owrcli.Recording of {self._stored.name}>"

    def _positions(self, calibration: Calibration | PathName | None, request: Request) -> Positions:
        reading = self._reading.continued()
        saved = load_calibration(calibration, reading)
        request = replace(request, keeps_residuals=True)
        outcome = position_tags(self._stored, saved, request, reading)
        reading.finish()
        assert outcome.residuals is not None
        return Positions(
            table=pa.concat_tables(outcome.tables()),
            findings=ranked(reading.reporter.findings),
            residuals=pa.concat_tables(outcome.residuals.tables()),
        )
