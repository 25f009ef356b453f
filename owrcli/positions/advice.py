"""What locate tells the user, once, about the site and the fixes."""

from collections import Counter

import numpy as np

from owrcli.arrays import Floats
from owrcli.calibration.document import Calibration
from owrcli.context import Context, counted, listing
from owrcli.files.anchors import Anchors
from owrcli.positions.guess import GROSS_M
from owrcli.positions.space import Space

# A height that is this many times worse than an arrival, and twice as bad as x and y, is poor.
_POOR_VDOP = 3.0
# Multipath does not make arrivals this noisy.
_NOISY_M = 0.3
_NOTABLE_BIAS_M = 0.1


def on_layout(space: Space, context: Context) -> None:
    if space.is_line:
        context.warn(
            "anchors_in_line",
            "The anchors are in a line, so positions around it fit alike and are ambiguous. Give "
            "--height and --bounds that cover one side of it, or add an anchor off the line.",
        )
    elif space.side:
        context.warn(
            "anchors_in_plane",
            "The anchors are in or near one plane, which mirrors every position; tags are taken "
            f"to be {'above' if space.side > 0 else 'below'} it. Give --bounds to say otherwise, "
            "or --height if the tags' height is known.",
        )
    elif space.is_flat and space.bounds_m is None:
        context.warn(
            "anchors_in_plane",
            "The anchors are in one steep plane, such as a wall, which mirrors every position. "
            "Give --bounds that cover the tags' side of it.",
        )


def on_calibration(calibration: Calibration, context: Context) -> None:
    guessed = [
        f"{name} ({anchor.bias:+.2f} m)"
        for name, anchor in calibration.anchors.items()
        if anchor.bias_from == "blinks" and abs(anchor.bias or 0) > _NOTABLE_BIAS_M
    ]
    gross = [
        a
        for a in calibration.anchors.values()
        if a.bias_from == "blinks" and abs(a.bias or 0) > GROSS_M
    ]
    if len(gross) > max(2, len(calibration.anchors) / 3):
        context.warn(
            "many_biases",
            f"{len(gross)} anchors need large biases, so fixes may be wrong. Check the survey, the "
            "master's position above all, and calibrate with --truth.",
        )
    if guessed:
        context.warn(
            "bias_from_blinks",
            f"The frames do not settle every delay, so the bias of {listing(guessed)} was "
            "estimated from the blinks. A wrong survey looks the same; calibrate --truth checks.",
        )


def on_no_spare(noise_m: float, context: Context) -> None:
    context.warn(
        "no_spare_anchors",
        "Too few blinks were heard by an anchor to spare, so fixes cannot be tested, and their "
        f"sigmas assume {noise_m * 100:.1f} cm of noise.",
    )


def on_noise(noise_m: Floats, anchors: Anchors, space: Space, sync: str, context: Context) -> None:
    noisy = [f"{anchors.ids[n]} ({noise_m[n]:.2f} m)" for n in np.flatnonzero(noise_m > _NOISY_M)]
    remedy = f"Check {'--height, and ' * (space.free == 2)}the survey and that it is in metres."
    if sync == "paper":
        remedy = "--sync paper allows for no wander, delays or reflections; try it without."
    if noisy:
        context.warn("noisy_anchors", f"Arrivals fit badly at {listing(noisy)}. {remedy}")


def poor_heights(hdop: Floats, vdop: Floats) -> int:
    return int(np.count_nonzero((vdop > _POOR_VDOP) & (vdop > 2 * hdop)))


def on_fixes(
    statuses: Counter[str], poor_height: int, space: Space, limit_m: float, context: Context
) -> None:
    total = statuses.total()
    if poor_height > total / 4:
        context.warn(
            "poor_height",
            f"Height is poorly determined in {poor_height / total:.0%} of the blinks. If the tags' "
            "height is known, give --height.",
        )
    reasons = {
        "insufficient": f"fewer than {space.free + 1} anchors heard them."
        + " Three do with --height." * (space.free == 3),
        "unsynced": "the anchors' clocks were not related just then. owr inspect shows the frames.",
        "ambiguous": "two places fit. --bounds or --height may choose between them.",
        "inconsistent": "their arrivals contradict each other. owr calibrate checks the survey.",
        "imprecise": f"their sigma is over --max-sigma, which is {limit_m:.2f} m.",
        "outside": "they solve where no tag should be. Check --bounds, --height and the survey.",
    }
    for status, reason in reasons.items():
        if statuses[status] > total / 4:
            context.warn(
                status, f"{statuses[status] / total:.0%} of the blinks are {status}: {reason}"
            )


def summary(statuses: Counter[str]) -> str:
    rest = [f"{count:,} {name}" for name, count in statuses.most_common() if name != "ok" and count]
    return f"{counted(statuses.total(), 'blink')}: " + ", ".join([f"{statuses['ok']:,} ok", *rest])
