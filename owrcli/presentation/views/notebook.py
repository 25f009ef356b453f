"""The terminal's tables as HTML, which a notebook shows for a result."""

from collections.abc import Iterator
from html import escape

from owrcli.assessment.inspection.document import Inspection
from owrcli.assessment.planning.document import Plan
from owrcli.assessment.reporting.document import Report
from owrcli.assessment.timing.document import ClockReport
from owrcli.formats.calibration import Calibration
from owrcli.formats.documents import as_html
from owrcli.presentation.views.calibration import calibration_sheet
from owrcli.presentation.views.clocks import clocks_sheet
from owrcli.presentation.views.inspection import inspection_sheet
from owrcli.presentation.views.plan import plan_sheet
from owrcli.presentation.views.report import report_sheet
from owrcli.presentation.views.sheet import Heading, Line, Sheet, Table


def register() -> None:
    """Tell `as_html` how to show each kind of result."""
    as_html.register(Inspection, lambda inspection: _html(inspection_sheet(inspection)))
    as_html.register(Calibration, lambda calibration: _html(calibration_sheet(calibration)))
    as_html.register(ClockReport, lambda report: _html(clocks_sheet(report)))
    as_html.register(Plan, lambda plan: _html(plan_sheet(plan)))
    as_html.register(Report, _report_html)


def _report_html(report: Report) -> str:
    return _html(report_sheet(report, first=None, has_truth=report.counts.matched > 0, bar=""))


def _html(sheet: Sheet) -> str:
    # Notebooks take text between dollar signs for mathematics, except in these classes.
    return f'<div class="tex2jax_ignore mathjax_ignore">{"".join(_parts(sheet))}</div>'


def _parts(sheet: Sheet) -> Iterator[str]:
    for block in sheet.blocks:
        if isinstance(block, Heading):
            yield f"<h4>{escape(block.text)}</h4>"
        elif isinstance(block, Line):
            yield f"<p>{escape(block.text)}</p>"
        else:
            head = _row(block, block.header, "th") if any(block.header) else ""
            body = "".join(_row(block, row, "td") for row in block.rows)
            yield f"<table>{head}{body}</table>"


def _row(table: Table, cells: list[str], element: str) -> str:
    sides = ("left" if is_word else "right" for is_word in table.words)
    inner = (
        f'<{element} style="text-align:{side}">{escape(cell)}</{element}>'
        for cell, side in zip(cells, sides, strict=True)
    )
    return f"<tr>{''.join(inner)}</tr>"
