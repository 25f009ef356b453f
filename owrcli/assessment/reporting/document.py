"""The report, as JSON holds it. Lengths are metres and shares run from 0 to 1."""

from dataclasses import dataclass, field, fields
from typing import Annotated, Literal

from owrcli.common.findings import Finding
from owrcli.formats.calibration import Detectable
from owrcli.formats.documents import NotebookView

# Of the JSON's layout.
VERSION = 1

Number = float | None


@dataclass(frozen=True)
class Statistics:
    """Sizes of errors (m). Percentiles are interpolated linearly."""

    mean: float
    rms: float
    p50: float
    p95: float
    max: float


@dataclass(frozen=True)
class Errors:
    """Null where there is nothing to measure."""

    horizontal: Statistics | None = None
    vertical: Statistics | None = None
    spatial: Statistics | None = None
    difference: Annotated[Statistics | None, "Ranging errors, for differences."] = None
    range: Annotated[Statistics | None, "Ranging errors, for two-way ranges."] = None


# The kinds of error: all of them, those of a fix, those of a measurement, and those that need a z.
KINDS = [kind.name for kind in fields(Errors)]
KINDS_OF_FIX = ("horizontal", "vertical", "spatial")
KINDS_OF_RANGING = ("difference", "range")
KINDS_WITH_HEIGHT = ("vertical", "spatial")
# What people call each kind.
LABELS = {kind: kind for kind in KINDS} | {"spatial": "3-D"}
STATISTICS = [statistic.name for statistic in fields(Statistics)]


@dataclass(frozen=True)
class Counts:
    """What became of the blinks."""

    frames: Annotated[int, "Blinks."]
    solved: Annotated[int, "Blinks with an ok or horizontal fix, or with a difference."]
    matched: Annotated[int, "Solved blinks that have truth."]
    unsolved: Annotated[dict[str, int], "The rest of the blinks, by status."]
    unmatched: Annotated[dict[str, int], "The rest of the solved blinks, by reason."]
    horizontal: Annotated[int, "Solved blinks whose height is not known."] = 0


@dataclass(frozen=True)
class Axis:
    """The signed error on one axis, fix minus truth."""

    bias: float
    spread: Annotated[float, "The standard deviation about the bias."]
    within_sigma: Annotated[Number, "The share within 1.96 of the fixes' own sigma."]


@dataclass(frozen=True)
class Heading:
    """The error of the rows' yaw, against the direction of the truth's x axis."""

    measured: Annotated[int, "Matched rows that have a yaw."]
    unknown: Annotated[int, "Matched rows whose yaw is empty."]
    errors_deg: Annotated[Statistics, "Sizes of the errors, in degrees."]
    bias_deg: Annotated[float, "Their mean direction: yaw minus truth."]
    within_sigma: Annotated[Number, "The share within 1.96 of the rows' own sigma."]


@dataclass(frozen=True)
class Group:
    """One tag, or one stop of a survey walk."""

    tag: str
    frames: int
    solved: int
    matched: int
    centre: Annotated[list[Number], "The median of x, y and z."]
    scatter_p50: Annotated[Number, "The median 3-D distance from the centre, even if it moves."]
    scatter_p95: Number
    errors: Errors
    start: Number = None
    end: Number = None
    truth: list[Number] | None = None
    moving: bool = False
    scatter: Annotated[Errors, "Distances from the centre, unless it moves."] = Errors()
    path_length: Annotated[Number, "If it moves: how far over the floor, gaps left out."] = None
    speed: Annotated[Number, "Its mean along that path (m/s)."] = None
    availability: Annotated[Number, "The share of its time in which it had a position."] = None
    name: Annotated[str | None, "Of a stop, if the truth gives one."] = None


@dataclass(frozen=True)
class Outage:
    """A time in which a tag was known to be there, and had no position."""

    tag: str
    start: float
    end: float
    heard: Annotated[bool, "For most of it, the tag had rows that could not be solved."]


@dataclass(frozen=True)
class AnchorFigures:
    """One anchor's part in the errors."""

    left_out: Annotated[int | None, "In how many ok fixes it was left out."] = None
    left_out_share: Number = None
    differences: Annotated[int | None, "Matched differences, or ranges, that it is an end of."] = (
        None
    )
    bias: Annotated[Number, "How long it reads; for differences, against the median anchor."] = None
    spread: Annotated[Number, "The standard deviation of its differences, less the biases."] = None
    spells: Annotated[int | None, "How often a tag's path to it was blocked for a while."] = None
    longest_spell: Annotated[Number, "The longest of those (s)."] = None


@dataclass(frozen=True)
class AnchorResiduals:
    """How much longer one anchor read than the tracks imply. It needs no truth."""

    count: int
    left_out_share: float
    median: Number
    spread: Annotated[Number, "The standard deviation, judged by the median deviation."]
    p95: Number
    longest_at: Annotated[list[float] | None, "The tag's x and y where it reads notably long."]


@dataclass(frozen=True)
class Alignment:
    """What --align did: the truth became rotation @ truth + translation."""

    kind: Annotated[str, "shift or rigid."]
    rotation: list[list[float]]
    translation: list[float]
    turn_deg: Annotated[float, "About the vertical, anticlockwise from above."]
    tilt_deg: Annotated[float, "Of the vertical."]
    before: Annotated[Errors, "The errors without it."]


@dataclass(frozen=True)
class LeverArm:
    """What --lever-arm auto found: from the truth's body to the antenna, in the body's axes."""

    arm: list[float]
    sigma: list[float]


@dataclass(frozen=True, kw_only=True)
class Run:
    """The figures of one file."""

    name: str
    table: Annotated[str, "fixes, differences or ranges."] = "fixes"
    fixed_height: Annotated[bool, "The height was given, and not solved for."] = False
    counts: Counts
    availability: Annotated[float, "The share of the tags' time in which they had a position."]
    errors: Errors
    percentiles: Annotated[dict[str, float], "cep, ce95, vep, ve95, sep and se95."] = field(
        default_factory=dict
    )
    axes: dict[str, Axis] = field(default_factory=dict)
    within: Annotated[
        dict[str, dict[str, float]], "By kind of error, the share within 0.1, 0.3 and 1 m."
    ] = field(default_factory=dict)
    tags: dict[str, Group] = field(default_factory=dict)
    stops: list[Group] = field(default_factory=list)
    anchors: dict[str, AnchorFigures] = field(default_factory=dict)
    time_offset: Annotated[float, "Seconds added to the fixes' times to match the truth."] = 0.0
    alignment: Alignment | None = None
    lever_arm: LeverArm | None = None
    measured: Annotated[dict[str, int], "By kind of error, how many rows it is of."] = field(
        default_factory=dict
    )
    estimated: Annotated[Errors, "With no truth: the errors that the sigmas imply."] = Errors()
    outages: Annotated[list[Outage], "In order of time; at most the 1,000 longest."] = field(
        default_factory=list
    )
    heading: Annotated[Heading | None, "If the rows have a yaw, and the truth an attitude."] = None
    findings: Annotated[list[Finding], "Of every stage, the most harmful first."] = field(
        default_factory=list
    )
    fix_first: Annotated[list[Finding], "Those that are not mere notes."] = field(
        default_factory=list
    )


@dataclass(frozen=True)
class Gate:
    """One --max limit, applied to one run."""

    run: str
    figure: Annotated[str, "As --max names it; or missed_stops, if a stop has no position."]
    limit: float
    value: Number
    passed: bool


Outcome = Literal["passed", "failed", "usable", "usable with faults", "not usable"]


@dataclass(frozen=True, kw_only=True)
class Report(Run, NotebookView):
    """What owr report found. Its figures are the first file's, and its findings all the files'."""

    version: int = VERSION
    verdict: Annotated[Outcome, "Passed or failed if there are limits."] = "usable"
    doubts: Annotated[list[str], "Why a pass cannot be taken as it stands."] = field(
        default_factory=list
    )
    runs: Annotated[list[Run], "Every file, if several were compared."] = field(
        default_factory=list
    )
    gates: list[Gate] = field(default_factory=list)
    residuals: Annotated[dict[str, AnchorResiduals], "From owr run."] = field(default_factory=dict)
    checked_site: Annotated[bool, "Whether the findings cover the clocks and the site."] = False
    detectable: Annotated[dict[str, Detectable], "By anchor, if the site was checked."] = field(
        default_factory=dict
    )
