"""What the frames between anchors show to be wrong: with the anchors, the links or the clocks."""

from collections.abc import Callable, Iterator, Sequence
from functools import partial

import numpy as np

from owrcli.assessment.diagnosis.clocks import clock_findings
from owrcli.common.arrays import Ints
from owrcli.common.findings import Finding, culprits
from owrcli.common.radio import SEND_STEP_TICKS
from owrcli.common.text import counted, listing, naturally
from owrcli.estimation.calibration.frames import FrameCalibration
from owrcli.formats.calibration import Calibration, LinkCalibration
from owrcli.recording.clocks.log_clocks import Clocks

# A sound anchor leaves no more than this share of its frames unsent, and then a few by chance.
_MOST_UNSENT_SHARE = 0.1
_CHANCE_UNSENT = 10
# A finding names this many of the links that read long or short, the worst first.
_LINKS_NAMED = 12


def frame_findings(frames: FrameCalibration, causes: Sequence[Finding] = ()) -> list[Finding]:
    """Return what is wrong with the anchors, their links, their delays and their clocks.

    The links of an anchor that one of the `causes` names get findings of their own, which can then
    be folded under that cause.
    """
    calibration = frames.calibration
    if frames.clocks is None and calibration.links:
        text = (
            "The exchanges lie too far apart to follow the clocks between them, so this log gives "
            "offsets and ranges only."
        )
        return [Finding("isolated_exchanges", text)]
    if frames.clocks is None or frames.wander is None:
        return []
    return [
        *_of_anchors(calibration, frames.clocks),
        *_of_links(calibration, causes),
        *_of_delays(calibration, frames.assumed),
        *clock_findings(frames.clocks, frames.wander, calibration.links),
        *_of_unsent_frames(frames.clocks),
    ]


def sender_counts(clocks: Clocks) -> tuple[Ints, Ints]:
    """Return how many frames each anchor was heard to send, and how many beats it skipped."""
    aired = np.zeros(clocks.log.anchor_count, dtype=int)
    unsent = np.zeros(clocks.log.anchor_count, dtype=int)
    for fit in clocks:
        for total, of_link in ((aired, fit.links.aired), (unsent, fit.links.unsent)):
            # The links from one segment of a clock count the same frames, so the most is taken.
            of_segment = np.zeros(len(fit.segments), dtype=int)
            np.maximum.at(of_segment, fit.links.source, of_link)
            np.add.at(total, fit.segments.anchor, of_segment)
    return aired, unsent


def _of_unsent_frames(clocks: Clocks) -> Iterator[Finding]:
    ids = clocks.log.anchor_ids
    aired, unsent = sender_counts(clocks)
    due = aired + unsent
    skipping = np.flatnonzero(unsent > _MOST_UNSENT_SHARE * due + _CHANCE_UNSENT)
    if len(skipping):
        shown = listing(f"{ids[n]} ({unsent[n] / due[n]:.0%})" for n in skipping)
        yield Finding(
            "unsent_frames",
            f"All receivers miss the same frames of {shown}, so the sender skips them. "
            "Check its power, and whether its delayed sends come too late.",
            anchors=[ids[n] for n in skipping],
        )


def _of_anchors(calibration: Calibration, clocks: Clocks) -> Iterator[Finding]:
    anchors = calibration.anchors
    silent = [name for name, anchor in anchors.items() if anchor.state == "silent"]
    if silent and not clocks.log.tags_range:  # an anchor need not hear the others if they do
        yield Finding(
            "silent_anchor",
            f"No usable frames came from or to {listing(silent)}, so blinks heard there cannot be "
            "used. Check that it was on, and in reach of another anchor.",
            anchors=silent,
        )
    apart = [name for name, anchor in anchors.items() if anchor.state == "apart"]
    if apart:
        yield Finding(
            "apart",
            f"No chain of links joins {listing(apart)} to the reference, {calibration.reference}.",
            anchors=apart,
        )
    restarted = [name for name, anchor in anchors.items() if anchor.restarts]
    if restarted:
        shown = listing(f"{name} ({counted(anchors[name].restarts, 'time')})" for name in restarted)
        yield Finding(
            "restarts",
            f"Counters restarted: {shown}. Check their power, unless the log has "
            "gaps that no time column shows.",
            anchors=restarted,
        )


def _of_links(calibration: Calibration, causes: Sequence[Finding]) -> Iterator[Finding]:
    def having(*faults: str) -> list[LinkCalibration]:
        return [link for link in calibration.links if set(faults) & set(link.faults)]

    step_m = SEND_STEP_TICKS * calibration.radio.tick_m
    unsteady = [link for link in having("jitter", "flips") if "tx_rounding" not in link.faults]
    kinds: list[tuple[str, list[LinkCalibration], Callable[[list[LinkCalibration]], str]]] = [
        ("long_links", having("long"), _read_long),
        ("short_links", having("short"), _read_short),
        ("tx_rounding", having("tx_rounding"), partial(_miss_the_rounding, step_m)),
        ("lossy_links", having("loss"), _lose_frames),
        ("unsteady_links", unsteady, _flip),
    ]
    for code, links, words in kinds:
        named = culprits(causes, code)
        explained = [link for link in links if {link.a, link.b} & named]
        others = [link for link in links if link not in explained]
        if explained:
            at_fault = [name for name in _ends(explained) if name in named]
            yield Finding(code, words(explained), anchors=at_fault)
        if others:
            yield Finding(code, words(others), anchors=_ends(others))


def _read_long(links: list[LinkCalibration]) -> str:
    return f"Links that read long, as a reflection does: {_by_excess(links)}."


def _read_short(links: list[LinkCalibration]) -> str:
    return (
        "Links that read shorter than surveyed, which no reflection explains: "
        f"{_by_excess(links)}. Check these anchors' coordinates, that they are metres, and "
        "that no two ids are swapped."
    )


def _miss_the_rounding(step_m: float, links: list[LinkCalibration]) -> str:
    return (
        f"Frames on {listing(map(_link_name, links))} jitter with tx_ticks, by up to "
        f"{step_m:.1f} m. The radio rounds a delayed send down to {SEND_STEP_TICKS} ticks, and "
        "tx_ticks seems to miss that. Clear the low 9 bits of the scheduled time before adding the "
        "antenna delay."
    )


def _lose_frames(links: list[LinkCalibration]) -> str:
    shown = listing(f"{_link_name(link)} ({link.loss or 0:.0%})" for link in links)
    return f"Many frames are lost on {shown}."


def _flip(links: list[LinkCalibration]) -> str:
    return f"Unsteady links, probably flipping between paths: {listing(map(_link_name, links))}."


def _ends(links: list[LinkCalibration]) -> list[str]:
    return sorted({end for link in links for end in (link.a, link.b)}, key=naturally)


def _link_name(link: LinkCalibration) -> str:
    return f"{link.a}-{link.b}"


def _by_excess(links: list[LinkCalibration]) -> str:
    worst_first = sorted(links, key=lambda link: -abs(link.excess or 0))
    shown = (f"{_link_name(link)} ({link.excess:+.2f} m)" for link in worst_first)
    return listing(shown, _LINKS_NAMED)


def _of_delays(calibration: Calibration, assumed: list[str]) -> Iterator[Finding]:
    surveyed = any(anchor.position for anchor in calibration.anchors.values())
    advice = "Record a tag at known places, and run owr calibrate --truth."
    undetermined = [
        name
        for name, anchor in calibration.anchors.items()
        if anchor.state != "silent" and anchor.delay is None
    ]
    if not surveyed:
        yield Finding("no_survey", "Delays and long links need the survey: give --anchors.")
    elif undetermined:
        yield Finding(
            "undetermined_delays",
            f"The links cannot determine the delay of {listing(undetermined)}, or show a "
            f"reflection on the way there: that takes frames in both directions. {advice}",
            anchors=undetermined,
        )
    if assumed:
        yield Finding(
            "assumed_delays",
            f"The links cannot determine the delays of {listing(assumed)} one by one: that takes "
            f"three anchors that hear each other. They are assumed to be alike. {advice}",
            anchors=assumed,
        )
