"""What owr plan predicts, as JSON holds it. Lengths are metres and shares run from 0 to 1."""

from dataclasses import dataclass, field
from typing import Annotated

from owrcli.assessment.reporting.document import Errors, Gate
from owrcli.common.findings import Finding
from owrcli.formats.documents import NotebookView

VERSION = 1

Number = float | None


@dataclass(frozen=True, kw_only=True)
class Assumptions:
    """How the site is taken to treat a signal."""

    like: Annotated[str | None, "The calibration that the errors are from; else they are usual."]
    noise: Annotated[float, "The error that is new in each measurement."]
    lasting: Annotated[float, "The error that averaging does not shrink."]
    blocked: Annotated[float, "The share of paths that people and things block at any time."]
    reach: Annotated[Number, "How far a signal goes. Null if there is no limit."]
    reach_from: Annotated[str, "given, like or usual."]


@dataclass(frozen=True, kw_only=True)
class PlannedAnchor:
    """One anchor of the layout."""

    position: list[float]
    added: Annotated[bool, "Whether this plan proposes it."]
    seen: Annotated[float, "The share of the floor that has it in view."]
    coverage_without: Annotated[float, "The plan's coverage if this anchor alone were lost."]
    hops: Annotated[int | None, "Links from the first master of its group. Null for ranges."]


@dataclass(frozen=True, kw_only=True)
class Step:
    """The layout once one more of the proposed anchors is mounted."""

    anchor: Annotated[str | None, "Null for the layout as it was given."]
    availability: float
    coverage: float
    horizontal: Annotated[Number, "The RMS error where there is a position."]
    vertical: Annotated[Number, "The RMS error where there is a height."]


@dataclass(frozen=True, kw_only=True)
class WeakPlace:
    """One of the worst cells."""

    x: float
    y: float
    anchors: Annotated[int, "How many are in view."]
    horizontal: Annotated[Number, "95% of errors are within this. Null if it has no position."]


@dataclass(frozen=True, kw_only=True)
class Plan(NotebookView):
    """What owr plan predicts of a layout. The max of an error is its p95 in the worst cell."""

    version: int = VERSION
    area: Annotated[list[float], "x0, y0, x1, y1."]
    height: Annotated[float, "Of the tags."]
    known_height: Annotated[bool, "Whether the solver is told that."]
    ceiling: Annotated[Number, "Where anchors were proposed, unless among given candidates."]
    cell: Annotated[list[float], "A cell's size along x and y."]
    measure: Annotated[str, "differences or ranges."]
    assumed: Assumptions
    target: Annotated[float, "A cell meets it if 95% of its horizontal errors are within it."]
    coverage: Annotated[float, "The share of the floor that meets the target."]
    availability: Annotated[float, "The share of the floor that has a position."]
    heights: Annotated[float, "The share of the floor that has a height as well."]
    checked: Annotated[float, "The share on which any anchor that read a metre wrong would show."]
    errors: Annotated[Errors, "Of fixes spread evenly over the floor that has a position."]
    worst: list[WeakPlace]
    anchors: dict[str, PlannedAnchor]
    most_needed: Annotated[str | None, "The anchor whose loss would hurt most."]
    masters: Annotated[list[str], "The anchors that should send. Empty for ranges."]
    steps: Annotated[list[Step], "What each proposed anchor gains."] = field(default_factory=list)
    gates: list[Gate] = field(default_factory=list)
    findings: list[Finding] = field(default_factory=list)
