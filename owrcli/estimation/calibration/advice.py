"""What the user is told, once, about the site."""

from collections.abc import Iterator

import numpy as np

from owrcli.common.arrays import Floats
from owrcli.common.context import Context
from owrcli.common.findings import NOTE, Finding
from owrcli.common.text import listing
from owrcli.estimation.calibration.saved import Saved
from owrcli.estimation.fixes.space import Space
from owrcli.estimation.site.posterior import SiteFit
from owrcli.estimation.site.rivals import Rivals
from owrcli.formats.calibration import Calibration, column

# Multipath does not make arrivals this noisy. At the second size, no position means anything.
_NOISY_M = 0.3
_HOPELESS_M = 1.0
# A delay is named from this size; a saved one that has changed, from half of it.
_NOTABLE_M = 0.2


def on_layout(spaces: list[Space], needs_height: bool, side_ties: bool, context: Context) -> None:
    """`spaces` has one entry for each zone."""
    space = spaces[0]
    if needs_height:
        context.warn(
            "anchors_in_plane",
            "Four anchors in one plane say next to nothing of height, and leave no arrival to "
            "test a fix by. Give --height.",
        )
    elif side_ties:
        context.warn(
            "anchors_in_plane",
            "The anchors are near one level plane, between the floor and head height, and the "
            "tags may be above or below it. Rows are therefore horizontal: they have no z. Give "
            "--bounds that end at the plane, or --height.",
        )
    elif len(spaces) > 1:
        context.warn(
            "floors",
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
            NOTE,
        )
    elif space.is_flat and space.bounds_m is None:
        context.warn(
            "anchors_in_plane",
            "The anchors are in one steep plane, such as a wall, which mirrors every position. "
            "Give --bounds that cover the tags' side of it.",
        )


def _listed(ids: list[str], delay_m: Floats, least_m: float) -> str:
    rows = np.flatnonzero(np.abs(delay_m) > least_m)
    return listing(f"{ids[n]} ({delay_m[n]:+.2f} m)" for n in rows) if len(rows) else ""


def on_delays(
    fit: SiteFit, before: Calibration, after: Calibration, saved: Saved | None
) -> Iterator[Finding]:
    """Say what the tags' measurements added to the calibration that they were corrected by."""
    ids, ranges = list(after.anchors), fit.seen.is_range.any()
    added_m = column(after, ids, "bias") - np.nan_to_num(column(before, ids, "bias"))
    if ranges:
        added_m += np.median(fit.state.delay_m[len(ids) :])
        added_m *= np.isnan(column(after, ids, "delay")) | bool(saved)
    added_m[fit.model.blocked | (np.abs(added_m) < 2 * column(after, ids, "bias_sigma"))] = 0
    if saved and (shown := _listed(ids, added_m, _NOTABLE_M / 2)):
        yield Finding(
            "stale_calibration",
            f"This recording disagrees with {saved.file} at {shown}, so that is corrected. The "
            "site has changed, or the calibration covered another part of it. Calibrate again.",
        )
    elif not saved and (shown := _listed(ids, added_m, _NOTABLE_M)):
        kind = "ranges" if ranges else "blinks"
        yield Finding(
            f"bias_from_{kind}",
            f"The {kind} show a delay at {shown}, which is taken off. The firmware may lack its "
            "antenna delays, but a wrong survey can look the same. owr calibrate --truth checks.",
        )


def on_a_changed_room(saved: Saved, how: str, context: Context) -> None:
    text = f"This recording disagrees with the biases that {saved.file} learnt from truth"
    context.warn("stale_calibration", f"{text}, {how} Calibrate again.")


def on_heights(rivals: Rivals | None, context: Context) -> None:
    if rivals and np.isinf(rivals.apart_m[2]).mean() > 0.5:
        context.warn(
            "height_or_delay",
            "The recording cannot tell the tags' height from the radios' delays, so rows are "
            "horizontal: they have no z. Give --height or a calibration, or move a tag about more.",
        )


def on_misfit(fit: SiteFit, context: Context) -> bool:
    """Return whether the best explanation is good enough for any position to be believed."""
    noise_m = max(
        float(np.median(fit.state.tags.noise_m)),
        float(np.median(np.abs(fit.residual_m).tolist() or [0])),
    )
    if noise_m > _HOPELESS_M:
        context.warn(
            "no_explanation",
            f"The measurements miss the survey by about {noise_m:.1f} m, and no one mistake "
            "explains that, so no row has a position. Check the anchors' ids, coordinates and "
            "unit; owr survey finds them from the recording.",
        )
    return noise_m <= _HOPELESS_M


def on_no_spare(noise_m: float, context: Context) -> None:
    context.warn(
        "no_spare_anchors",
        "Too few blinks or rounds had an anchor to spare, so fixes cannot be tested, and their "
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
