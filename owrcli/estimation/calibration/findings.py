"""Judge the links, and say in plain words what a calibration shows."""

from collections import defaultdict
from collections.abc import Iterator

import numpy as np

from owrcli.common.arrays import Floats, Ints
from owrcli.common.findings import Finding
from owrcli.common.radio import SEND_STEP_TICKS
from owrcli.common.robust import FEWEST_TO_JUDGE, NOISE_SIGMAS, OUTLIER_SIGMAS
from owrcli.common.text import counted, listing
from owrcli.formats.calibration import Calibration, LinkCalibration
from owrcli.recording.clocks.pairs import Pairs
from owrcli.recording.clocks.steps import MOST_STEPS
from owrcli.recording.clocks.whole import Clocks

# Signal strength alone moves a DW1000's range by a few decimetres.
MIN_EXCESS_M = 0.3
# A direct link between two nodes that stand still jitters less than this.
MIN_JITTER_M = 0.15
# No more than this share of frames are outliers on a sound link, or unsent by a sound anchor.
MAX_OUTLIERS = 0.1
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
DOUBTFUL_TRUTH = "doubtful_truth"
# The findings that biases measured against truth make void.
SETTLED_BY_TRUTH = ("undetermined_delays", "assumed_delays", "bias_from_blinks", "bias_from_ranges")


def link_faults(pairs: Pairs, excess_m: Floats, misfit_m: float) -> list[list[str]]:
    """A faulty link also stands out: from the noise, the usual jitter, or an outlier or two."""
    usual_m = NOISE_SIGMAS * float(np.median(pairs.jitter_m))
    limit_m = np.maximum(MIN_EXCESS_M, OUTLIER_SIGMAS * np.hypot(misfit_m, pairs.sigma_m))
    tests = {
        "long": excess_m > limit_m,
        "short": excess_m < -limit_m,
        "tx_rounding": pairs.uneven_sends,
        "jitter": pairs.jitter_m > max(MIN_JITTER_M, usual_m),
        "flips": pairs.outliers > MAX_OUTLIERS * pairs.frames + 2,
        "loss": pairs.frames < pairs.sent / 2,
    }
    return [
        [name for name, failed in tests.items() if failed[n] and frames >= FEWEST_TO_JUDGE]
        for n, frames in enumerate(pairs.frames)
    ]


def describe(calibration: Calibration, assumed: list[str], surveyed: bool) -> list[Finding]:
    """`assumed` lists the anchors whose delays the links alone do not settle."""
    said = [*_of_anchors(calibration), *_of_links(calibration)]
    return said + list(_of_delays(calibration, assumed, surveyed))


def of_clocks(clocks: Clocks) -> Iterator[Finding]:
    ids, steps_ppm = clocks.log.anchor_ids, defaultdict[int, list[float]](list)
    aired, unsent = sender_counts(clocks)
    followed = "Each step is followed, and only the stamps beside it are lost."
    for fit in clocks:
        if len(fit.steps) >= MOST_STEPS:
            followed = (
                f"At most {MOST_STEPS} steps are followed in a few minutes, and that limit was "
                "reached: any more cost accuracy."
            )
        for step in fit.steps:
            if 0 <= step.host_s < fit.window.end - fit.window.start:
                steps_ppm[step.anchor].append(abs(step.size_ppm))
    if steps_ppm:
        shown = (
            f"{ids[n]} ({counted(len(sizes), 'time')}, up to {max(sizes):.2f} ppm)"
            for n, sizes in sorted(steps_ppm.items())
        )
        yield Finding(
            "frequency_steps",
            f"Clocks stepped in frequency: {listing(shown)}. {followed} Check the crystals, and "
            "any trimming by the firmware.",
        )
    if len(idle := np.flatnonzero(unsent > MAX_OUTLIERS * (aired + unsent) + FEWEST_TO_JUDGE)):
        shown = (f"{ids[n]} ({unsent[n] / (aired + unsent)[n]:.0%})" for n in idle)
        yield Finding(
            "unsent_frames",
            f"All receivers miss the same frames of {listing(shown)}, so the sender skips them. "
            "Check its power, and whether its delayed sends come too late.",
        )


def sender_counts(clocks: Clocks) -> tuple[Ints, Ints]:
    """Return how many frames each anchor was heard to send, and how many beats it skipped."""
    total = np.zeros((2, clocks.log.anchor_count), dtype=int)
    for fit in clocks:
        for counts, values in zip(total, (fit.links.aired, fit.links.unsent), strict=True):
            most = np.zeros(len(fit.segments), dtype=int)
            np.maximum.at(most, fit.links.source, values)
            np.add.at(counts, fit.segments.anchor, most)
    return total[0], total[1]


def _of_anchors(calibration: Calibration) -> Iterator[Finding]:
    anchors = calibration.anchors
    if names := [name for name, anchor in anchors.items() if anchor.state == "silent"]:
        yield Finding(
            "silent_anchor",
            f"No usable frames came from or to {listing(names)}, so blinks heard there cannot be "
            "used. Check that it was on, and in reach of another anchor.",
        )
    if names := [name for name, anchor in anchors.items() if anchor.state == "apart"]:
        yield Finding(
            "apart",
            f"No chain of links joins {listing(names)} to the reference, {calibration.reference}.",
        )
    if names := [f"{n} ({counted(a.restarts, 'time')})" for n, a in anchors.items() if a.restarts]:
        remedy = "Check their power, unless the log has gaps that no time column shows."
        yield Finding("restarts", f"Counters restarted: {listing(names)}. {remedy}")


def _of_links(calibration: Calibration) -> Iterator[Finding]:
    def having(*faults: str) -> list[LinkCalibration]:
        return [link for link in calibration.links if set(faults) & set(link.faults)]

    def excesses(fault: str) -> str:
        links = having(fault)
        links.sort(key=lambda link: -abs(link.excess or 0))
        return listing((f"{n.a}-{n.b} ({n.excess:+.2f} m)" for n in links), 12) if links else ""

    if shown := excesses("long"):
        yield Finding("long_links", f"Links that read long, as a reflection does: {shown}.")
    if shown := excesses("short"):
        yield Finding(
            "short_links",
            f"Links that read shorter than surveyed, which no reflection explains: {shown}. Check "
            "these anchors' coordinates, that they are metres, and that no two ids are swapped.",
        )
    if links := having("tx_rounding"):
        yield Finding(
            "tx_rounding",
            f"Frames on {listing(f'{n.a}-{n.b}' for n in links)} jitter with tx_ticks, by up to "
            f"{SEND_STEP_TICKS * calibration.radio.tick_m:.1f} m. The radio rounds a delayed send "
            f"down to {SEND_STEP_TICKS} ticks, and tx_ticks seems to miss that. Clear the low 9 "
            "bits of the scheduled time before adding the antenna delay.",
        )
    if links := having("loss"):
        shown = listing(f"{n.a}-{n.b} ({n.loss or 0:.0%})" for n in links)
        yield Finding("lossy_links", f"Many frames are lost on {shown}.")
    if links := [link for link in having("jitter", "flips") if "tx_rounding" not in link.faults]:
        yield Finding(
            "unsteady_links",
            f"Unsteady links, probably flipping between paths: "
            f"{listing(f'{n.a}-{n.b}' for n in links)}.",
        )


def _of_delays(calibration: Calibration, assumed: list[str], surveyed: bool) -> Iterator[Finding]:
    heard = {name: a for name, a in calibration.anchors.items() if a.state != "silent"}
    advice = "Record a tag at known places, and run owr calibrate --truth."
    if not surveyed:
        yield Finding("no_survey", "Delays and long links need the survey: give --anchors.")
    elif names := [name for name, anchor in heard.items() if anchor.delay is None]:
        yield Finding(
            "undetermined_delays",
            f"The log cannot determine the delay of {listing(names)}, or show a reflection on the "
            f"way there: that takes frames in both directions. {advice}",
        )
    if assumed:
        yield Finding(
            "assumed_delays",
            f"The links cannot determine the delays of {listing(assumed)} one by one: that takes "
            f"three anchors that hear each other. They are assumed to be alike. {advice}",
        )
