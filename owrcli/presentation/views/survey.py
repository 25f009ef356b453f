"""A survey, for people."""

import numpy as np

from owrcli.common.text import counted
from owrcli.estimation.survey.document import Survey
from owrcli.formats.documents import optional
from owrcli.presentation.views import answer
from owrcli.presentation.views.sheet import Sheet, number


def survey_sheet(surveyed: Survey) -> Sheet:
    """A survey that was checked shows each anchor's move, and any other its position."""
    checked = surveyed.move_m is not None
    shown_m = surveyed.position_m if surveyed.move_m is None else surveyed.move_m
    out = Sheet()
    moved = sum(_was_moved(surveyed, anchor) for anchor in range(len(surveyed.ids)))
    verdict = (
        f"{surveyed.status.count('ok')} of {counted(len(surveyed.ids), 'anchor')} are placed well."
    )
    verdict += f" The recording moves {moved} of them." if checked else ""
    answer.first(out, verdict, surveyed.findings, "Nothing looks wrong.")
    out.heading("Suggested moves (m)" if checked else "Anchors (m)")
    out.table(
        ["anchor", "x", "y", "z", "sigma x", "sigma y", "sigma z", "status"],
        (
            [
                name,
                *(
                    number(optional(v), 2, sign=("+" if checked else "")).replace(",", "")
                    for v in shown_m[n]
                ),
                *(number(optional(v), 2) for v in surveyed.sigma_m[n]),
                surveyed.status[n] + ", moved" * _was_moved(surveyed, n),
            ]
            for n, name in enumerate(surveyed.ids)
        ),
        left=(0, 7),
    )
    if checked:
        out.line("Each is measured against the others. Only a clear move is made in the output.")
    answer.last(out, surveyed.findings)
    return out


def _was_moved(surveyed: Survey, anchor: int) -> bool:
    return surveyed.given_m is not None and bool(
        np.any(surveyed.position_m[anchor] != surveyed.given_m[anchor])
    )
