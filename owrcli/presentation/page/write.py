"""Fill the page's template. Jinja escapes all text, and plotly.js, inlined, draws the charts."""

from collections.abc import Callable
from dataclasses import dataclass
from datetime import UTC, datetime
from importlib.resources import files
from itertools import product
from typing import Any

import numpy as np

from owrcli import __version__
from owrcli.assessment.reporting.document import KINDS, LABELS, Report, Run
from owrcli.assessment.reporting.gates import spelled
from owrcli.assessment.reporting.measured import Measured
from owrcli.common.limits import UNIX_S
from owrcli.common.text import counted, printable
from owrcli.formats.anchors import Anchors
from owrcli.formats.calibration import Calibration
from owrcli.formats.output import open_output
from owrcli.formats.source import PathName
from owrcli.presentation.page.charts import MOST_POINTS, chart_data, listed
from owrcli.presentation.page.origin import Origin
from owrcli.presentation.plots.canvas import COLOURS, need
from owrcli.presentation.plots.floor_plan import FloorPlan
from owrcli.presentation.views import report as view
from owrcli.presentation.views.calibration import calibration_sheet
from owrcli.presentation.views.sheet import Heading, Line, Sheet, percent

# More runs than this are compared in the table, but have no charts or tables of their own.
_MOST_RUNS = 8
# Of one table, shared out among the runs; and of one cell.
_MOST_ROWS = 400
_MOST_CHARACTERS = 600


@dataclass(frozen=True)
class Card:
    """A figure of the verdict. `key` is its place in the JSON."""

    title: str
    key: str
    value: str
    note: str


def check_page() -> None:
    need("--html", "jinja2", "plotly")


def write_page(
    path: PathName,
    report: Report,
    runs: list[Measured],
    has_truth: bool,
    anchors: Anchors | None,
    site: Calibration | None,
    plan: FloorPlan | None,
    origin: Origin,
) -> None:
    import jinja2

    unit, shown = view.Unit(report), runs[:_MOST_RUNS]
    anchors = anchors or (_surveyed(site) if site else None)
    data = {
        "unit": {"name": unit.name, "scale": unit.scale},
        "colours": COLOURS,
        "runs": [chart_data(run, anchors, MOST_POINTS // len(shown)) for run in shown],
        "anchors": anchors
        and {"ids": [printable(n) for n in anchors.ids], "at": listed(anchors.position_m.T)},
        "plan": plan and {"url": plan.data_url(), "extent": plan.extent_m},
    }

    def of_runs(*parts: Callable[[Sheet, Run, view.Unit], None]) -> list[Sheet]:
        sheets = [Sheet() for _ in shown]
        for (out, one), part in product(zip(sheets, shown, strict=True), parts):
            part(out, one.run, unit)
        return sheets

    gates, compared, inputs = Sheet(), Sheet(), Sheet()
    view.gates(gates, report)
    if report.runs:
        view.compare(compared, report.runs, unit, has_truth)
    inputs.table(["input", "file", "bytes", "SHA-256"], origin.inputs, left=(0, 1, 3))
    environment = jinja2.Environment(
        loader=jinja2.PackageLoader("owrcli.presentation.page", "assets"),
        autoescape=True,
        undefined=jinja2.StrictUndefined,
        trim_blocks=True,
        lstrip_blocks=True,
    )
    environment.policies["json.dumps_kwargs"] = {"separators": (",", ":"), "allow_nan": False}
    environment.filters["printable"] = printable
    environment.tests |= {"heading": _is(Heading), "line": _is(Line)}
    text = environment.get_template("page.html").render(
        report=report,
        summary=_summary(runs[0], anchors),
        cards=_cards(report, unit),
        has_truth=has_truth,
        failed=[
            f"{g.run}: " * bool(report.runs) + spelled(g) for g in report.gates if not g.passed
        ],
        gates=gates,
        compared=compared,
        counts=of_runs(lambda out, run, _: view.counts(out, run, has_truth), view.alignment),
        errors=of_runs(view.errors),
        groups=of_runs(view.groups),
        blamed=of_runs(view.anchors),
        site=site and calibration_sheet(site),
        inputs=inputs,
        command=origin.command,
        version=__version__,
        most_rows=_MOST_ROWS // len(shown),
        most_characters=_MOST_CHARACTERS,
        data=data,
        plotly=files("plotly").joinpath("package_data", "plotly.min.js").read_text("utf-8"),
    )
    with open_output(path) as stream:
        stream.write(text.encode())


def _is(kind: type) -> Callable[[Any], bool]:
    return lambda block: isinstance(block, kind)


def _surveyed(site: Calibration) -> Anchors | None:
    places = {name: a.position for name, a in site.anchors.items() if len(a.position or ()) == 3}
    return Anchors(list(places), np.array(list(places.values()))) if places else None


def _summary(run: Measured, anchors: Anchors | None) -> str:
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
    cards = [
        Card(
            f"{LABELS[kind]} error",
            f"errors.{kind}",
            f"{unit(found.p50)} {unit.name}",
            f"median; 95% within {unit(found.p95)} {unit.name}",
        )
        for kind in KINDS
        if (found := getattr(report.errors, kind))
    ]
    for kind in () if cards else ("horizontal", "vertical"):
        scatters = [found for tag in report.tags.values() if (found := getattr(tag.scatter, kind))]
        if scatters:
            p50_m = float(np.median([found.p50 for found in scatters]))
            note = f"median, of {counted(len(scatters), 'still tag')}"
            cards.append(
                Card(f"{kind} scatter", f"scatter.{kind}", f"{unit(p50_m)} {unit.name}", note)
            )
    note = f"{report.counts.solved:,} of {report.counts.frames:,} have a position"
    return [*cards, Card("availability", "availability", percent(report.availability), note)]
