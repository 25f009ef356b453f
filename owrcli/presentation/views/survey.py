"""A survey, for people."""

import numpy as np

from owrcli.common.text import counted
from owrcli.estimation.survey.document import Survey
from owrcli.formats.documents import optional
from owrcli.presentation.views.answer import add_other_findings, add_verdict
from owrcli.presentation.views.sheet import Sheet, coordinate, number


def survey_sheet(survey: Survey) -> Sheet:
    """Show each anchor's position; or its suggested move, if a given survey was checked."""
    was_checked = survey.move_m is not None
    sheet = Sheet()
    add_verdict(sheet, _verdict(survey), survey.findings)
    sheet.heading("Suggested moves (m)" if was_checked else "Anchors (m)")
    sheet.table(
        ["anchor", "x", "y", "z", "sigma x", "sigma y", "sigma z", "status"],
        [_row(survey, anchor) for anchor in range(len(survey.ids))],
        left=(0, 7),
    )
    if was_checked:
        sheet.line(
            "Each is measured against the others, and is left blank if it could not be checked. "
            "Only a clear move is made in the output."
        )
    add_other_findings(sheet, survey.findings)
    return sheet


def _verdict(survey: Survey) -> str:
    anchors = len(survey.ids)
    verdict = f"{survey.status.count('ok')} of {counted(anchors, 'anchor')} are placed well."
    if survey.move_m is not None:
        moved = sum(_was_moved(survey, anchor) for anchor in range(anchors))
        verdict += f" The recording moves {moved} of them."
    return verdict


def _row(survey: Survey, anchor: int) -> list[str]:
    if survey.move_m is None:
        xyz = [coordinate(optional(value_m), 2) for value_m in survey.position_m[anchor]]
    else:
        xyz = [coordinate(optional(value_m), 2, sign="+") for value_m in survey.move_m[anchor]]
    sigmas = [number(optional(sigma_m), 2) for sigma_m in survey.sigma_m[anchor]]
    status = survey.status[anchor]
    if _was_moved(survey, anchor):
        status += ", moved"
    return [survey.ids[anchor], *xyz, *sigmas, status]


def _was_moved(survey: Survey, anchor: int) -> bool:
    if survey.given_m is None:
        return False
    return bool(np.any(survey.position_m[anchor] != survey.given_m[anchor]))
