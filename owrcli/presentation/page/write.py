"""Fill the page's template. Jinja escapes all text, and plotly.js, inlined, draws the charts."""

import re
from dataclasses import dataclass, replace
from datetime import UTC, datetime
from importlib.resources import files
from pathlib import Path
from typing import Any, TypeVar

import numpy as np

from owrcli import __version__
from owrcli.assessment.reporting.document import Report, Run
from owrcli.assessment.reporting.figures import RunFigures
from owrcli.assessment.reporting.residuals import ResidualSummary
from owrcli.assessment.timing.document import ClockReport
from owrcli.common.findings import to_act_on
from owrcli.common.limits import UNIX_S
from owrcli.common.reporter import Reporter
from owrcli.common.text import counted, printable, short_paths
from owrcli.errors import OwrError
from owrcli.formats.anchors import Anchors
from owrcli.formats.calibration import Calibration
from owrcli.formats.files.source import PathName, read_text
from owrcli.formats.options import Reading
from owrcli.formats.writing.output import open_output
from owrcli.presentation.page.anchors import link_data, residual_data
from owrcli.presentation.page.cards import cards
from owrcli.presentation.page.charts import MOST_POINTS, chart_data
from owrcli.presentation.page.clocks import clock_data
from owrcli.presentation.page.numbers import listed
from owrcli.presentation.page.provenance import Provenance
from owrcli.presentation.plots.canvas import COLOURS, GOOD_TO_BAD, need
from owrcli.presentation.plots.floor_plan import FloorPlan
from owrcli.presentation.views import report as view
from owrcli.presentation.views.answer import seen
from owrcli.presentation.views.calibration import add_calibration
from owrcli.presentation.views.clocks import add_clocks, add_timing, timing_verdict
from owrcli.presentation.views.comparison import add_comparison
from owrcli.presentation.views.sheet import Heading, Line, Sheet
from owrcli.presentation.views.unit import Unit
from owrcli.presentation.views.verdict import add_limits, headline

# More runs than this are compared in the table, but have no charts or tables of their own.
_MOST_RUNS = 8
# These bound the page's size: the rows of a table, which the runs share among them, the characters
# of a cell or a finding, and the user's notes.
_MOST_ROWS = 400
_MOST_CHARACTERS = 600
_MOST_NOTES_BYTES = 50_000
# The folders before a file's name, in what an older calibration found.
_FOLDERS = r"[^\s\"(]*[/\\](?=[^\s/\\]+\.[A-Za-z]\w*)"

AnyRun = TypeVar("AnyRun", bound=Run)


@dataclass(frozen=True)
class Extras:
    """What the user adds to a page."""

    title: str | None
    notes: list[str]
    plan: FloorPlan | None


@dataclass(frozen=True)
class Page:
    """What a page is about."""

    report: Report
    runs: list[RunFigures]
    has_truth: bool
    anchors: Anchors | None
    site: Calibration | None
    residuals: ResidualSummary | None
    clocks: ClockReport | None = None


def check_page(name: str) -> None:
    """Refuse a page whose packages are not installed. The message calls it `name`."""
    need(name, "jinja2", "plotly")


def read_notes(path: PathName | None) -> list[str]:
    """Return the lines of the user's notes."""
    if path is None:
        return []
    if Path(path).is_file() and Path(path).stat().st_size > _MOST_NOTES_BYTES:
        raise OwrError(f"{path} is over the limit of {_MOST_NOTES_BYTES:,} bytes. Shorten it.")
    return read_text(path, Reading()).strip().expandtabs().splitlines()


def write_page(
    path: PathName,
    page: Page,
    subject: str,
    extras: Extras,
    provenance: Provenance,
    reporter: Reporter,
) -> None:
    """Write the page as one file. `subject` names the recording or the fixes in its title."""
    page = _without_folders(page, reporter)
    if page.anchors is None and page.site:
        page = replace(page, anchors=_surveyed_anchors(page.site))
    report = page.report
    unit = Unit.suiting(report)
    shown = page.runs[:_MOST_RUNS]
    text = _template().render(
        report=report,
        title=extras.title or "UWB positioning report",
        subject=reporter.without_folders(subject),
        notes=extras.notes,
        all_clear=view.all_clear(report),
        summary=_summary(page.runs[0], page.anchors),
        cards=cards(report, unit),
        has_truth=page.has_truth,
        headline=headline(report),
        **_sheets_of_page(page, provenance, unit),
        **_sheets_of_runs(shown, page, unit),
        command=provenance.command,
        version=__version__,
        most_rows=_MOST_ROWS // len(shown),
        most_characters=_MOST_CHARACTERS,
        data=_script_data(page, shown, unit, extras.plan),
        plotly=files("plotly").joinpath("package_data", "plotly.min.js").read_text("utf-8"),
    )
    with open_output(path) as stream:
        stream.write(text.encode())


def _template() -> Any:
    import jinja2

    environment = jinja2.Environment(
        loader=jinja2.PackageLoader("owrcli.presentation.page", "assets"),
        autoescape=True,
        undefined=jinja2.StrictUndefined,
        trim_blocks=True,
        lstrip_blocks=True,
    )
    environment.policies["json.dumps_kwargs"] = {"separators": (",", ":"), "allow_nan": False}
    environment.filters["printable"] = printable
    environment.filters["seen"] = seen
    environment.tests["heading"] = lambda block: isinstance(block, Heading)
    environment.tests["line"] = lambda block: isinstance(block, Line)
    return environment.get_template("page.html")


def _without_folders(page: Page, reporter: Reporter) -> Page:
    """Take the folders out of every file's name, but for those that tell runs apart."""
    old_names = [figures.run.name for figures in page.runs]
    names = [reporter.without_folders(name) for name in old_names]
    if len(set(names)) < len(names):
        names = short_paths(old_names)
    new_name = dict(zip(old_names, names, strict=True))

    def shortened(text: str) -> str:
        run = next((name for name in old_names if text.startswith(f"{name}: ")), None)
        rest = text if run is None else text.removeprefix(f"{run}: ")
        rest = re.sub(_FOLDERS, "", reporter.without_folders(rest))
        return rest if run is None else f"{new_name[run]}: {rest}"

    def for_others(run: AnyRun) -> AnyRun:
        findings = [replace(finding, text=shortened(finding.text)) for finding in run.findings]
        fix_first = to_act_on(findings)
        return replace(run, name=new_name[run.name], findings=findings, fix_first=fix_first)

    report = replace(
        for_others(page.report),
        runs=[for_others(run) for run in page.report.runs],
        gates=[replace(gate, run=new_name[gate.run]) for gate in page.report.gates],
        doubts=[shortened(doubt) for doubt in page.report.doubts],
    )
    runs = [replace(one, run=replace(one.run, name=new_name[one.run.name])) for one in page.runs]
    return replace(page, report=report, runs=runs)


def _surveyed_anchors(site: Calibration) -> Anchors | None:
    """Return the anchors whose positions a calibration kept, if there are any."""
    position_m = {
        name: anchor.position
        for name, anchor in site.anchors.items()
        if anchor.position and len(anchor.position) == 3
    }
    return Anchors(list(position_m), np.array(list(position_m.values()))) if position_m else None


def _sheets_of_page(page: Page, provenance: Provenance, unit: Unit) -> dict[str, Sheet]:
    """Return the tables that a page has once, by their names in the template."""
    names = ("gates", "compared", "residuals", "timing", "clocks", "calibration", "inputs")
    sheets = {name: Sheet() for name in names}
    add_limits(sheets["gates"], page.report)
    if page.report.runs:
        add_comparison(sheets["compared"], page.report.runs, unit, page.has_truth)
    view.add_residuals(sheets["residuals"], page.report, unit)
    if page.clocks:
        sheets["timing"].line(timing_verdict(page.clocks))
        add_timing(sheets["clocks"], page.clocks)
        add_clocks(sheets["clocks"], page.clocks)
    if page.site:
        add_calibration(sheets["calibration"], page.site)
    header = ["input", "file", "bytes", "SHA-256"]
    sheets["inputs"].table(header, provenance.described(), left=(0, 1, 3))
    return sheets


def _sheets_of_runs(runs: list[RunFigures], page: Page, unit: Unit) -> dict[str, list[Sheet]]:
    """Return the tables that a page has for each run, by their names in the template."""
    names = ("counts", "errors", "tags", "stops", "blamed")
    sheets = {name: [Sheet() for _ in runs] for name in names}
    for n, figures in enumerate(runs):
        view.add_counts(sheets["counts"][n], figures.run, page.has_truth)
        view.add_alignment(sheets["counts"][n], figures.run, unit)
        view.add_errors(sheets["errors"][n], figures.run, unit)
        view.add_axes(sheets["errors"][n], figures.run, unit)
        view.add_tags(sheets["tags"][n], figures.run, unit)
        view.add_stops(sheets["stops"][n], figures.run, unit)
        if not page.residuals:  # which say the same, and more
            view.add_anchors(sheets["blamed"][n], figures.run, unit)
    return sheets


def _script_data(
    page: Page, runs: list[RunFigures], unit: Unit, plan: FloorPlan | None
) -> dict[str, Any]:
    """Return what the page's script draws. A part that there is nothing to draw for is None."""
    anchors = page.anchors
    residuals = page.residuals
    stored = residuals.stored if residuals else None
    named = [name for finding in page.report.fix_first for name in finding.anchors]
    return {
        "unit": {"name": unit.name, "scale": unit.scale},
        "colours": COLOURS,
        "goodToBad": GOOD_TO_BAD,
        "runs": [chart_data(run, anchors, stored, MOST_POINTS // len(runs)) for run in runs],
        "anchors": _anchor_data(anchors) if anchors else None,
        "plan": {"url": plan.data_url(), "extent": plan.extent_m} if plan else None,
        "residuals": residual_data(residuals, runs[0].shown.start_s, named) if residuals else None,
        "links": link_data(page.site, anchors) if page.site and anchors else None,
        "clocks": clock_data(page.clocks) if page.clocks else None,
    }


def _anchor_data(anchors: Anchors) -> dict[str, Any]:
    return {"ids": [printable(name) for name in anchors.ids], "at": listed(anchors.position_m.T)}


def _summary(run: RunFigures, anchors: Anchors | None) -> str:
    """Return a line such as "2 tags, 8 anchors, 60 s from 2025-10-09 08:53 UTC"."""
    summary = counted(len(run.tags), "tag")
    if anchors:
        summary += f", {counted(len(anchors.ids), 'anchor')}"
    span = run.shown
    if span:
        summary += f", {span.end_s - span.start_s:,.0f} s"
        if UNIX_S[0] < span.start_s < UNIX_S[1]:
            summary += f" from {datetime.fromtimestamp(span.start_s, UTC):%Y-%m-%d %H:%M:%S} UTC"
    return summary
