"""Fill the page's template. Jinja escapes all text, and plotly.js, inlined, draws the charts."""

import re
from collections.abc import Callable
from dataclasses import dataclass, replace
from datetime import UTC, datetime
from importlib.resources import files
from itertools import product
from pathlib import Path
from typing import Any

import numpy as np

from owrcli import __version__
from owrcli.assessment.reporting.document import KINDS, LABELS, Report, Run
from owrcli.assessment.reporting.gates import spelled
from owrcli.assessment.reporting.measured import RunFigures
from owrcli.assessment.reporting.residuals import ByAnchor
from owrcli.common.findings import to_act_on
from owrcli.common.limits import UNIX_S
from owrcli.common.reporter import Reporter
from owrcli.common.text import counted, printable
from owrcli.errors import OwrError
from owrcli.formats.anchors import Anchors
from owrcli.formats.calibration import Calibration
from owrcli.formats.files.source import PathName, read_text
from owrcli.formats.options import Reading
from owrcli.formats.writing.output import open_output
from owrcli.presentation.page.anchors import link_data, residual_data
from owrcli.presentation.page.charts import MOST_POINTS, chart_data
from owrcli.presentation.page.numbers import listed
from owrcli.presentation.page.provenance import Provenance
from owrcli.presentation.plots.canvas import COLOURS, GOOD_TO_BAD, need
from owrcli.presentation.plots.floor_plan import FloorPlan
from owrcli.presentation.views import report as view
from owrcli.presentation.views.answer import seen
from owrcli.presentation.views.calibration import calibration_tables
from owrcli.presentation.views.sheet import Heading, Line, Sheet, percent

# More runs than this are compared in the table, but have no charts or tables of their own.
_MOST_RUNS = 8
# Of one table, shared out among the runs; and of one cell.
_MOST_ROWS = 400
_MOST_CHARACTERS = 600
_MOST_NOTES_BYTES = 50_000
# The folders before a file's name, in what an older calibration found.
_FOLDERS = r"[^\s\"(]*[/\\](?=[^\s/\\]+\.[A-Za-z]\w*)"


@dataclass(frozen=True)
class Card:
    """A figure of the verdict. `key` is its place in the JSON."""

    title: str
    key: str
    value: str
    note: str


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
    residuals: ByAnchor | None


def check_page(name: str) -> None:
    need(name, "jinja2", "plotly")


def read_notes(path: PathName | None) -> list[str]:
    """Return the lines of the user's notes."""
    if path is None:
        return []
    if Path(path).is_file() and Path(path).stat().st_size > _MOST_NOTES_BYTES:
        raise OwrError(f"{path} is over the limit of {_MOST_NOTES_BYTES:,} bytes. Shorten it.")
    return read_text(path, Reading()).strip().expandtabs().splitlines()


def _without_folders(page: Page, reporter: Reporter) -> Page:
    """Runs whose files have one name are numbered."""
    short = [reporter.without_folders(one.run.name) for one in page.runs]
    names = {
        one.run.name: f"{name} ({number})" if short.count(name) > 1 else name
        for number, (one, name) in enumerate(zip(page.runs, short, strict=True), 1)
    }
    runs = [replace(one, run=replace(one.run, name=names[one.run.name])) for one in page.runs]
    findings = [
        replace(one, text=re.sub(_FOLDERS, "", reporter.without_folders(one.text)))
        for one in page.report.findings
    ]
    report = replace(
        page.report,
        name=runs[0].run.name,
        runs=[one.run for one in runs] if page.report.runs else [],
        gates=[replace(gate, run=names[gate.run]) for gate in page.report.gates],
        findings=findings,
        fix_first=to_act_on(findings),
    )
    return replace(page, report=report, runs=runs)


def _data(page: Page, anchors: Anchors | None, unit: view.Unit, plan: FloorPlan | None) -> Any:
    """Return what the page's script draws."""
    shown, residuals = page.runs[:_MOST_RUNS], page.residuals
    kept = residuals.kept if residuals else None
    return {
        "unit": {"name": unit.name, "scale": unit.scale},
        "colours": COLOURS,
        "goodToBad": GOOD_TO_BAD,
        "runs": [chart_data(run, anchors, kept, MOST_POINTS // len(shown)) for run in shown],
        "anchors": anchors
        and {"ids": [printable(n) for n in anchors.ids], "at": listed(anchors.position_m.T)},
        "plan": plan and {"url": plan.data_url(), "extent": plan.extent_m},
        "residuals": residuals and residual_data(residuals, shown[0].span.start_s),
        "links": page.site and anchors and link_data(page.site, anchors),
    }


def write_page(
    path: PathName,
    page: Page,
    subject: str,
    extras: Extras,
    provenance: Provenance,
    reporter: Reporter,
) -> None:
    import jinja2

    page = _without_folders(page, reporter)
    report, runs, has_truth, site = page.report, page.runs, page.has_truth, page.site
    unit, shown = view.Unit(report), runs[:_MOST_RUNS]
    anchors = page.anchors or (_surveyed(site) if site else None)

    def of_runs(*parts: Callable[[Sheet, Run, view.Unit], None]) -> list[Sheet]:
        sheets = [Sheet() for _ in shown]
        for (out, one), part in product(zip(sheets, shown, strict=True), parts):
            part(out, one.run, unit)
        return sheets

    gates, compared, inputs, residuals, calibration = (Sheet() for _ in range(5))
    view.residuals(residuals, report, unit)
    if site:
        calibration_tables(calibration, site)
    view.gates(gates, report)
    if report.runs:
        view.compare(compared, report.runs, unit, has_truth)
    inputs.table(["input", "file", "bytes", "SHA-256"], provenance.described(), left=(0, 1, 3))
    environment = jinja2.Environment(
        loader=jinja2.PackageLoader("owrcli.presentation.page", "assets"),
        autoescape=True,
        undefined=jinja2.StrictUndefined,
        trim_blocks=True,
        lstrip_blocks=True,
    )
    environment.policies["json.dumps_kwargs"] = {"separators": (",", ":"), "allow_nan": False}
    environment.filters |= {"printable": printable, "seen": seen}
    environment.tests |= {"heading": _is(Heading), "line": _is(Line)}
    text = environment.get_template("page.html").render(
        report=report,
        title=extras.title or "UWB positioning report",
        subject=reporter.without_folders(subject),
        notes=extras.notes,
        all_clear=view.all_clear(report),
        residuals=residuals,
        summary=_summary(runs[0], anchors),
        cards=_cards(report, unit),
        has_truth=has_truth,
        failed=[
            (f"{g.run}: " if report.runs else "") + spelled(g) for g in report.gates if not g.passed
        ],
        gates=gates,
        compared=compared,
        counts=of_runs(lambda out, run, _: view.counts(out, run, has_truth), view.alignment),
        errors=of_runs(view.errors),
        groups=of_runs(view.groups),
        blamed=of_runs(view.anchors),
        calibration=calibration,
        inputs=inputs,
        command=provenance.command,
        version=__version__,
        most_rows=_MOST_ROWS // len(shown),
        most_characters=_MOST_CHARACTERS,
        data=_data(page, anchors, unit, extras.plan),
        plotly=files("plotly").joinpath("package_data", "plotly.min.js").read_text("utf-8"),
    )
    with open_output(path) as stream:
        stream.write(text.encode())


def _is(kind: type) -> Callable[[Any], bool]:
    return lambda block: isinstance(block, kind)


def _surveyed(site: Calibration) -> Anchors | None:
    places = {name: a.position for name, a in site.anchors.items() if len(a.position or ()) == 3}
    return Anchors(list(places), np.array(list(places.values()))) if places else None


def _summary(run: RunFigures, anchors: Anchors | None) -> str:
    parts = [
        counted(len(run.tags), "tag"),
        *([counted(len(anchors.ids), "anchor")] if anchors else []),
    ]
    if run.span:
        parts.append(f"{run.span.end_s - run.span.start_s:,.0f} s")
        if UNIX_S[0] < run.span.start_s < UNIX_S[1]:
            parts[-1] += f" from {datetime.fromtimestamp(run.span.start_s, UTC):%Y-%m-%d %H:%M} UTC"
    return ", ".join(parts)


def _cards(report: Report, unit: view.Unit) -> list[Card]:
    fixed = ("vertical", "spatial") if report.fixed_height else ()
    cards = [
        Card(
            f"{LABELS[kind]} error",
            f"errors.{kind}",
            f"{unit(found.p50)} {unit.name}",
            f"median; 95% within {unit(found.p95)} {unit.name}",
        )
        for kind in KINDS
        if kind not in fixed and (found := getattr(report.errors, kind))
    ]
    for kind in () if cards else ("horizontal", "vertical"):
        scatters = [found for tag in report.tags.values() if (found := getattr(tag.scatter, kind))]
        if scatters and kind not in fixed:
            p50_m = float(np.median([found.p50 for found in scatters]))
            note = f"median, of {counted(len(scatters), 'still tag')}"
            cards.append(
                Card(f"{kind} scatter", f"scatter.{kind}", f"{unit(p50_m)} {unit.name}", note)
            )
    note = f"{report.counts.solved:,} of {report.counts.frames:,} have a position"
    return [*cards, Card("availability", "availability", percent(report.availability), note)]
