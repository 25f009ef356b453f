"""owr calibrate"""

from typing import Any

import click

from owrcli.cli import options
from owrcli.cli.grouping import GroupedCommand
from owrcli.cli.terminal import running


@click.command("calibrate", cls=GroupedCommand)
@click.argument("log", nargs=-1, metavar="[LOG...|DIFFERENCES|RANGES]")
@options.anchors()
@click.option("--truth", metavar="FILE", help="Where tags were, to learn each anchor's bias.")
@options.truth_frame
@options.height
@click.option("-o", "--output", metavar="FILE", help="Save the calibration (JSON).")
@click.option("--exchanges", metavar="FILE", help="Write each double-sided exchange as a row.")
@click.option("--absolute", is_flag=True, help="Show the paper's absolute offset, even if unused.")
@options.sync_of_site
@options.as_json
@options.plot
@options.log
@options.jobs
@options.reading
def command(
    log: tuple[str, ...],
    anchors: str | None,
    truth: str | None,
    truth_unit: str,
    truth_axes: str,
    lever_arm: Any,
    time_offset: Any,
    height: float | None,
    output: str | None,
    exchanges: str | None,
    absolute: bool,
    as_json: bool,
    plot: str | None,
    **settings: Any,
) -> None:
    """Measure clock offsets, antenna delays and biases, and find bad links.

    \b
    Example:
      owr calibrate log.csv --anchors anchors.csv -o calibration.json
    """
    from owrcli.cli.screen import show
    from owrcli.common.text import counted
    from owrcli.formats.writing.writer import write_json
    from owrcli.pipeline.inputs import read_optional_anchors
    from owrcli.pipeline.options import LogOptions
    from owrcli.pipeline.sites import CalibrationRequest, calibrate_files
    from owrcli.pipeline.truths import TruthOptions
    from owrcli.presentation.views.calibration import calibration_sheet

    known = TruthOptions(
        truth=truth,
        truth_unit=truth_unit,
        truth_axes=truth_axes,
        lever_arm=lever_arm,
        time_offset=time_offset,
    )
    request = CalibrationRequest(LogOptions(**settings), height, known, exchanges, plot)
    with running(output, shows_findings=not as_json) as reading:
        survey = read_optional_anchors(anchors, reading)
        calibration = calibrate_files(log, survey, request, reading)
        if output is not None:
            write_json(calibration, output)
        reading.reporter.summary = (
            f"{counted(len(calibration.anchors), 'anchor')}, "
            f"{counted(len(calibration.links), 'link')} "
            f"({sum(link.suspect for link in calibration.links):,} suspect), "
            f"{counted(sum(link.frames for link in calibration.links), 'frame')}"
        )
        reading.reporter.finish_progress()
        if "-" in (output, exchanges):
            return
        if as_json:
            write_json(calibration, None)
        else:
            show(calibration_sheet(calibration, absolute))
