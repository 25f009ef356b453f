"""The result of `owr survey`, and the limits and findings that finding and checking share."""

from dataclasses import dataclass
from typing import Any

import numpy as np
import pyarrow as pa

from owrcli.common.arrays import Bools, Floats
from owrcli.common.findings import Finding
from owrcli.common.text import listing
from owrcli.estimation.calibration.links import MIN_EXCESS_M
from owrcli.estimation.site.explain import Verdict
from owrcli.estimation.site.observations import Links
from owrcli.formats.arrow import from_floats

# An anchor is imprecise beyond these sigmas: on the floor, and in height.
MOST_FLOOR_SIGMA_M = 0.3
MOST_HEIGHT_SIGMA_M = 0.5
# A finding names no more links than this, so that it stays readable.
_MOST_NAMED_LINKS = 12


@dataclass(frozen=True, kw_only=True)
class Survey:
    """Where each anchor is, and how well that is known. Positions have a row for each anchor."""

    ids: list[str]
    position_m: Floats
    sigma_m: Floats
    status: list[str]
    links: Links
    excess_m: Floats  # how long each link reads
    tags_m: Floats | None  # x, y and z in a column for each epoch that was used
    findings: list[Finding]
    # Only a complete survey that was checked has these.
    given_m: Floats | None = None
    move_m: Floats | None = None  # to where the recording alone would put it; NaN if unchecked
    verdict: Verdict | None = None

    def table(self) -> Any:
        """Return the survey as an anchors table."""
        columns = {
            "id": self.ids,
            **_xyz_columns("", self.position_m),
            **_xyz_columns("sigma_", self.sigma_m),
            "status": pa.array(self.status),
        }
        if self.move_m is not None:
            columns |= _xyz_columns("move_", self.move_m)
        return pa.table(columns)


def _xyz_columns(prefix: str, values_m: Floats) -> dict[str, Any]:
    return {prefix + axis: from_floats(values_m[:, n]) for n, axis in enumerate("xyz")}


def link_findings(ids: list[str], links: Links, excess_m: Floats) -> list[Finding]:
    """Name the links that read clearly long, and those that read clearly short."""

    def named(chosen: Bools) -> str:
        names = (
            f"{ids[links.one[n]]}-{ids[links.other[n]]} ({excess_m[n]:+.2f} m)"
            for n in np.flatnonzero(chosen)
        )
        return listing(names, _MOST_NAMED_LINKS)

    def ends(chosen: Bools) -> list[str]:
        return [ids[n] for n in np.union1d(links.one[chosen], links.other[chosen])]

    findings = []
    long = excess_m > MIN_EXCESS_M
    if long.any():
        text = f"These links read long, as a reflection does, and were set aside: {named(long)}."
        findings.append(Finding("long_links", text, anchors=ends(long)))
    short = excess_m < -MIN_EXCESS_M
    if short.any():
        text = f"These links read short, so a given coordinate may be wrong: {named(short)}."
        findings.append(Finding("short_links", text, anchors=ends(short)))
    return findings
