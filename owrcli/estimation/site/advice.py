"""What the user is told, once, about the site."""

import numpy as np

from owrcli.common.arrays import Floats
from owrcli.common.context import Context
from owrcli.common.text import listing
from owrcli.estimation.fixes.space import Space
from owrcli.estimation.site.self_calibration import GROSS_M
from owrcli.files.calibration import Calibration

# Multipath does not make arrivals this noisy.
_NOISY_M = 0.3
_NOTABLE_BIAS_M = 0.1
# Gross biases on more anchors than this, and than one in this many, point to the survey.
_FEW_GROSS = 2
_ANCHORS_A_GROSS = 3


def on_layout(spaces: list[Space], context: Context) -> None:
    """`spaces` has one entry for each zone."""
    space = spaces[0]
    if space.needs_height:
        context.warn(
            "anchors_in_plane",
            "Four anchors in one plane say next to nothing of height, and leave no arrival to "
            "test a fix by. Give --height.",
        )
    elif len(spaces) > 1:
        context.warn(
            "anchors_in_plane",
            f"The anchors are in {len(spaces)} level groups that seldom hear the same blink, as on "
            "separate floors. Each tag is taken to be on the floor of the anchors that hear it.",
        )
    elif space.is_line:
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


def on_biases(calibration: Calibration, sync: str, context: Context) -> None:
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
    if sync != "wired" and len(gross) > max(
        _FEW_GROSS, len(calibration.anchors) / _ANCHORS_A_GROSS
    ):
        context.warn(
            "many_biases",
            f"{len(gross)} anchors need large biases, so fixes may be wrong. Check the survey, the "
            "master's position above all, and calibrate with --truth.",
        )
    if guessed:
        context.warn(
            "bias_from_blinks",
            f"No frames settle every delay, so the bias of {listing(guessed)} was "
            "estimated from the blinks. A wrong survey looks the same; calibrate --truth checks.",
        )


def on_no_spare(noise_m: float, space: Space, context: Context) -> None:
    if space.needs_height:  # which has been said, and is the remedy
        return
    context.warn(
        "no_spare_anchors",
        "Too few blinks were heard by an anchor to spare, so fixes cannot be tested, and their "
        f"sigmas assume {noise_m * 100:.1f} cm of noise.",
    )


def on_noise(noise_m: Floats, space: Space, sync: str, context: Context) -> None:
    ids = space.anchors.ids
    noisy = [f"{ids[n]} ({noise_m[n]:.2f} m)" for n in np.flatnonzero(noise_m > _NOISY_M)]
    remedy = f"Check {'--height, and ' * (space.axes == 2)}the survey and that it is in metres."
    if sync == "paper":
        remedy = "--sync paper allows for no wander, delays or reflections; try it without."
    if noisy:
        context.warn("noisy_anchors", f"Arrivals fit badly at {listing(noisy)}. {remedy}")
