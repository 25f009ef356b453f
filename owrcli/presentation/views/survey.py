"""A survey, for people."""

import numpy as np

from owrcli.common.text import counted
from owrcli.estimation.survey.document import Survey
from owrcli.formats.documents import optional
from owrcli.presentation.views import answer
from owrcli.presentation.views.sheet import Sheet, number


def survey_sheet(found: Survey) -> Sheet:
    """A survey that was checked shows each anchor's move, and any other its position."""
    checked = found.move_m is not None
    shown_m = found.position_m if found.move_m is None else found.move_m
    out = Sheet()
    moved = sum(_was_moved(found, anchor) for anchor in range(len(found.ids)))
    verdict = f"{found.status.count('ok')} of {counted(len(found.ids), 'anchor')} are placed well."
    verdict += f" The recording moves {moved} of them." * checked
    answer.first(out, verdict, found.findings, "Nothing looks wrong.")
    out.heading("Suggested moves (m)" if checked else "Anchors (m)")
    out.table(
        ["anchor", "x", "y", "z", "sigma x", "sigma y", "sigma z", "status"],
        (
            [
                name,
                *(number(optional(v), 2, sign="+" * checked).replace(",", "") for v in shown_m[n]),
                *(number(optional(v), 2) for v in found.sigma_m[n]),
                found.status[n] + ", moved" * _was_moved(found, n),
            ]
            for n, name in enumerate(found.ids)
        ),
        left=(0, 7),
    )
    if checked:
        out.line("Each is measured against the others. Only a clear move is made in the output.")
    answer.last(out, found.findings)
    return out


def _was_moved(found: Survey, anchor: int) -> bool:
    return found.given_m is not None and bool(
        np.any(found.position_m[anchor] != found.given_m[anchor])
    )
