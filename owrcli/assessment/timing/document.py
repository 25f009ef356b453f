"""What owr clocks finds, as JSON holds it."""

from dataclasses import dataclass, field
from typing import Annotated, Literal

from owrcli.assessment.reporting.document import Gate
from owrcli.common.findings import Finding
from owrcli.formats.documents import NotebookView

VERSION = 1
# The ways to synchronise that are compared, from the worst to the best.
METHODS = ("paper", "live", "smooth")

Number = float | None


@dataclass(frozen=True)
class AllanPoint:
    """The overlapping Allan deviation at one averaging time, without drift and warm-up."""

    tau: Annotated[float, "Seconds."]
    deviation: Annotated[float, "A fraction of the frequency."]


@dataclass(frozen=True)
class ClockStep:
    """A sudden change of a clock's frequency or phase."""

    time: Annotated[float, "On the log's clock (s)."]
    frequency_ppm: float
    slip_ns: Annotated[float, "What the counter gained."]


@dataclass(frozen=True, kw_only=True)
class AnchorClock:
    """One anchor's clock. A figure that the log cannot determine is null."""

    offset_ppm: Annotated[Number, "Positive when it runs faster than the reference."]
    drift_ppm_min: Annotated[Number, "The offset's trend, in ppm a minute."]
    noise: Annotated[Number, "The scatter of its receive stamps (m)."]
    wander: Annotated[Number, "The random walk of its frequency (m/s^1.5)."]
    separated: Annotated[bool, "If false, wander and allan are half of a pair's variance."]
    loss: Annotated[Number, "The share that it missed of the frames that were due to it."]
    restarts: int
    steps: list[ClockStep]
    allan: list[AllanPoint]


@dataclass(frozen=True)
class TimingError:
    """The RMS error that the clocks add to one arrival (m), or null if most cannot be timed."""

    interval: Annotated[float, "Between one sender's frames (s)."]
    paper: Number
    live: Number
    smooth: Number


@dataclass(frozen=True)
class LongestInterval:
    """The interval at which the clocks cost as much as the radios' own noise."""

    interval: Annotated[float, "Seconds."]
    bound: Annotated[
        Literal["about", "at least", "under"], "The last two mean that it lies beyond those tried."
    ]


@dataclass(frozen=True, kw_only=True)
class ClockReport(NotebookView):
    """What owr clocks found out about a site's clocks."""

    version: int = VERSION
    name: str
    reference: Annotated[str, "The anchor that offsets are measured against."]
    anchors: dict[str, AnchorClock]
    noise: Annotated[float, "The scatter of a typical receive stamp (m)."]
    drift_wander: Annotated[Number, "The random walk of the clocks' drift (m/s^2.5)."]
    loss: Annotated[float, "The share of all due frames that was lost, if they keep a beat."]
    timing: Annotated[list[TimingError], "The log's own interval comes first."]
    longest_interval: Annotated[dict[str, LongestInterval], "For paper, live and smooth."]
    gates: list[Gate] = field(default_factory=list)
    findings: list[Finding] = field(default_factory=list)
