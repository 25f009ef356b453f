"""Judge a survey that was made with a tape. A tape has no reflections, but it can be misread."""

from dataclasses import replace

import numpy as np

from owrcli.common.findings import Finding
from owrcli.common.text import listing
from owrcli.estimation.survey.datum import Datum
from owrcli.estimation.survey.document import Survey

# Careful measures between antennas fit together within this.
_MOST_MISFIT_M = 0.03
_REMEDIES = {
    "unheard": "No distance joins {} to the other anchors. Measure from it to three of them.",
    "ambiguous": "Another place fits nearly as well for {}. Measure more of their distances.",
    "imprecise": "The distances say little of where {} is. Give the heights with --anchors.",
    "unchecked": "No distance is to spare for {}, so a slip of the tape would not show. Give the "
    "heights with --anchors, measure more distances, or measure each twice.",
}


def as_taped(survey: Survey, datum: Datum) -> Survey:
    """Return the survey with advice that suits a tape.

    A slip spreads over the distances around it, so no anchor can be trusted while one shows.
    """
    findings = [finding for finding in survey.findings if finding.code == "frame"]
    misfit_m = np.abs(survey.excess_m)
    if misfit_m.max() > _MOST_MISFIT_M:
        links = survey.links
        worst = np.argsort(-misfit_m)[: np.count_nonzero(misfit_m > _MOST_MISFIT_M)]
        shown = listing(
            f"{survey.ids[links.one[n]]}-{survey.ids[links.other[n]]} ({survey.excess_m[n]:+.2f} m)"
            for n in worst
        )
        text = (
            f"The distances do not fit together. These miss the best layout: {shown}. Measure them "
            "again, from antenna to antenna in a straight line, and check the heights."
        )
        status = np.where(datum.held.all(axis=1), survey.status, "imprecise").tolist()
        return replace(survey, status=status, findings=[Finding("tape_misfit", text), *findings])

    for fault, remedy in _REMEDIES.items():
        names = [name for name, own in zip(survey.ids, survey.status, strict=True) if own == fault]
        if names:
            findings.append(Finding(fault, remedy.format(listing(names)), anchors=names))
    return replace(survey, findings=findings)
