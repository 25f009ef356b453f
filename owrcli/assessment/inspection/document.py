"""What owr inspect finds, as JSON holds it."""

from dataclasses import dataclass
from typing import Annotated

from owrcli.common.findings import Finding
from owrcli.common.radio import Radio
from owrcli.formats.documents import NotebookView

VERSION = 1


@dataclass(frozen=True)
class AnchorActivity:
    """What one anchor did."""

    frames_sent: Annotated[int, "Its frames that another anchor heard."]
    frames_heard: int
    blinks_heard: int
    wraps: int
    restarts: int
    gaps: Annotated[int, "Silences of over a second that broke its clock's fit."]
    power: Annotated[float | None, "The mean power of its tags' signals (dBm)."] = None


@dataclass(frozen=True)
class TagActivity:
    """What was heard of one tag."""

    blinks: Annotated[int, "Or rounds of the anchors, for a tag that does not blink."]
    rate_hz: Annotated[float | None, "From the median interval between its blinks."]
    anchors: Annotated[float, "How many anchors heard a blink, on average."]
    solvable: Annotated[int, "Blinks that four anchors or more heard, or rows with a position."]
    does: Annotated[str, "blinks, listens, ranges, blinks and listens, or has positions."] = (
        "blinks"
    )


@dataclass(frozen=True)
class LinkActivity:
    """Frames from one anchor to another."""

    sender: str
    receiver: str
    frames: int
    loss: Annotated[float, "The share lost, if they keep a steady beat."]


@dataclass(frozen=True)
class Gap:
    """A time with no rows at all (anchor is null), or with no frames of one anchor."""

    anchor: str | None
    start: float
    end: float
    restart: bool


@dataclass(frozen=True, kw_only=True)
class Inspection(NotebookView):
    """A summary of a log. Times are on its own scale, or count from its first row."""

    version: int = VERSION
    name: str
    kind: Annotated[str, "What kind of recording it is, in plain words."] = ""
    has_stamps: Annotated[bool, "False for ready-made differences, ranges and positions."] = True
    radio: Radio
    has_time: bool
    start: float
    span: Annotated[float, "Seconds."]
    counts: Annotated[dict[str, int], "Rows, by what they turned out to be."]
    anchors: dict[str, AnchorActivity]
    tags: dict[str, TagActivity]
    links: list[LinkActivity]
    gaps: list[Gap]
    heard_by: Annotated[dict[str, int], "How many blinks were heard by each number of anchors."]
    findings: list[Finding]
