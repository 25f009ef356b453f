"""Judge the links between anchors, and say in plain words what their frames show."""

from collections import defaultdict
from collections.abc import Iterator

import numpy as np

from owrcli.common.arrays import Floats, Ints
from owrcli.common.findings import Finding
from owrcli.common.radio import SEND_STEP_TICKS
from owrcli.common.robust import FEWEST_TO_JUDGE, NOISE_SIGMAS, OUTLIER_SIGMAS
from owrcli.common.text import counted, listing
from owrcli.formats.calibration import Calibration, LinkCalibration
from owrcli.recording.clocks.log_clocks import Clocks
from owrcli.recording.clocks.pairs import Pairs
from owrcli.recording.clocks.steps import MOST_STEPS

# Signal strength alone moves a DW1000's range by a few decimetres.
MIN_EXCESS_M = 0.3
# A direct link between two nodes that stand still jitters less than this.
STEADY_JITTER_M = 0.15
# On a sound link, no more than this share of the frames are outliers, and then a few by chance.
_MOST_OUTLIER_SHARE = 0.1
_CHANCE_OUTLIERS = 2
# A sound link carries at least this share of the frames that were sent.
_LEAST_HEARD_SHARE = 0.5
# A sound anchor leaves no more than this share of its frames unsent, and then a few by chance.
_MOST_UNSENT_SHARE = 0.1
_CHANCE_UNSENT = 10
# A finding names this many of the links that read long or short, the worst first.
_LINKS_NAMED = 12

# The findings that bear on positions, so that replay and locate repeat them.
WARNINGS = (
    "swapped_anchors",
    "misplaced_anchor",
    "blocked_anchor",
    "scale_error",
    "rival_explanations",
    "moved_anchor",
    "stale_calibration",
    "bias_from_ranges",
    "bias_from_blinks",
    "short_links",
    "tx_rounding",
    "silent_anchor",
    "frequency_steps",
)
# The one finding that a saved calibration carries into later runs.
DOUBTFUL_TRUTH = "doubtful_truth"
# The findings that biases measured against truth make void.
SETTLED_BY_TRUTH = ("undetermined_delays", "assumed_delays", "bias_from_blinks", "bias_from_ranges")


def link_faults(pairs: Pairs, excess_m: Floats, misfit_m: float) -> list[list[str]]:
    """Return the names of each link's faults. A link with few frames is not judged.

    `excess_m` is each range less the distance and both delays. `misfit_m` is the noise that the
    fit of those delays left. A fault must be large in itself, and also stand out from the noise.
    """
    sigma_m = np.hypot(misfit_m, pairs.sigma_m)
    most_excess_m = np.maximum(MIN_EXCESS_M, OUTLIER_SIGMAS * sigma_m)
    most_jitter_m = max(STEADY_JITTER_M, NOISE_SIGMAS * float(np.median(pairs.jitter_m)))
    has_fault = {
        "long": excess_m > most_excess_m,
        "short": excess_m < -most_excess_m,
        "tx_rounding": pairs.uneven_sends,
        "jitter": pairs.jitter_m > most_jitter_m,
        "flips": pairs.outliers > _MOST_OUTLIER_SHARE * pairs.frames + _CHANCE_OUTLIERS,
        "loss": pairs.frames < _LEAST_HEARD_SHARE * pairs.sent,
    }
    return [
        [fault for fault, failed in has_fault.items() if failed[n] and frames >= FEWEST_TO_JUDGE]
        for n, frames in enumerate(pairs.frames)
    ]


def describe(calibration: Calibration, assumed: list[str], surveyed: bool) -> list[Finding]:
    """Return what is wrong with the anchors, the links and the delays.

    `assumed` lists the anchors whose delays the links alone do not settle.
    """
    return [
        *_of_anchors(calibration),
        *_of_links(calibration),
        *_of_delays(calibration, assumed, surveyed),
    ]


def of_clocks(clocks: Clocks) -> list[Finding]:
    """Name the anchors whose clocks stepped in frequency, and those that skip frames."""
    return [*_of_frequency_steps(clocks), *_of_unsent_frames(clocks)]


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


def _of_frequency_steps(clocks: Clocks) -> Iterator[Finding]:
    ids = clocks.log.anchor_ids
    steps_ppm: dict[int, list[float]] = defaultdict(list)
    outcome = "Each step is followed, and only the stamps beside it are lost."
    for fit in clocks:
        if len(fit.steps) >= MOST_STEPS:
            outcome = (
                f"At most {MOST_STEPS} steps are followed in a few minutes, and that limit was "
                "reached: any more cost accuracy."
            )
        for step in fit.steps:
            # A step in the window's margins is counted by its neighbour.
            if 0 <= step.host_s < fit.window.end - fit.window.start:
                steps_ppm[step.anchor].append(abs(step.size_ppm))
    if steps_ppm:
        shown = listing(
            f"{ids[anchor]} ({counted(len(sizes_ppm), 'time')}, up to {max(sizes_ppm):.2f} ppm)"
            for anchor, sizes_ppm in sorted(steps_ppm.items())
        )
        yield Finding(
            "frequency_steps",
            f"Clocks stepped in frequency: {shown}. {outcome} Check the crystals, and "
            "any trimming by the firmware.",
        )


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
        )


def _of_anchors(calibration: Calibration) -> Iterator[Finding]:
    anchors = calibration.anchors
    silent = [name for name, anchor in anchors.items() if anchor.state == "silent"]
    if silent:
        yield Finding(
            "silent_anchor",
            f"No usable frames came from or to {listing(silent)}, so blinks heard there cannot be "
            "used. Check that it was on, and in reach of another anchor.",
        )
    apart = [name for name, anchor in anchors.items() if anchor.state == "apart"]
    if apart:
        yield Finding(
            "apart",
            f"No chain of links joins {listing(apart)} to the reference, {calibration.reference}.",
        )
    restarted = [
        f"{name} ({counted(anchor.restarts, 'time')})"
        for name, anchor in anchors.items()
        if anchor.restarts
    ]
    if restarted:
        yield Finding(
            "restarts",
            f"Counters restarted: {listing(restarted)}. Check their power, unless the log has "
            "gaps that no time column shows.",
        )


def _of_links(calibration: Calibration) -> Iterator[Finding]:
    def having(*faults: str) -> list[LinkCalibration]:
        return [link for link in calibration.links if set(faults) & set(link.faults)]

    if long := having("long"):
        yield Finding(
            "long_links", f"Links that read long, as a reflection does: {_by_excess(long)}."
        )
    if short := having("short"):
        yield Finding(
            "short_links",
            "Links that read shorter than surveyed, which no reflection explains: "
            f"{_by_excess(short)}. Check these anchors' coordinates, that they are metres, and "
            "that no two ids are swapped.",
        )
    if rounded := having("tx_rounding"):
        yield Finding(
            "tx_rounding",
            f"Frames on {listing(map(_link_name, rounded))} jitter with tx_ticks, by up to "
            f"{SEND_STEP_TICKS * calibration.radio.tick_m:.1f} m. The radio rounds a delayed send "
            f"down to {SEND_STEP_TICKS} ticks, and tx_ticks seems to miss that. Clear the low 9 "
            "bits of the scheduled time before adding the antenna delay.",
        )
    if lossy := having("loss"):
        shown = listing(f"{_link_name(link)} ({link.loss or 0:.0%})" for link in lossy)
        yield Finding("lossy_links", f"Many frames are lost on {shown}.")
    unsteady = [link for link in having("jitter", "flips") if "tx_rounding" not in link.faults]
    if unsteady:
        shown = listing(map(_link_name, unsteady))
        yield Finding(
            "unsteady_links", f"Unsteady links, probably flipping between paths: {shown}."
        )


def _link_name(link: LinkCalibration) -> str:
    return f"{link.a}-{link.b}"


def _by_excess(links: list[LinkCalibration]) -> str:
    worst_first = sorted(links, key=lambda link: -abs(link.excess or 0))
    shown = (f"{_link_name(link)} ({link.excess:+.2f} m)" for link in worst_first)
    return listing(shown, _LINKS_NAMED)


def _of_delays(calibration: Calibration, assumed: list[str], surveyed: bool) -> Iterator[Finding]:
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
            f"The log cannot determine the delay of {listing(undetermined)}, or show a reflection "
            f"on the way there: that takes frames in both directions. {advice}",
        )
    if assumed:
        yield Finding(
            "assumed_delays",
            f"The links cannot determine the delays of {listing(assumed)} one by one: that takes "
            f"three anchors that hear each other. They are assumed to be alike. {advice}",
        )
