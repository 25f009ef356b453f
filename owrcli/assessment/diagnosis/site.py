"""What the site's fit shows to be wrong: with the anchors' layout, their noise or their survey."""

from collections.abc import Iterator, Sequence

import numpy as np

from owrcli.assessment.diagnosis.forgotten import forgotten_anchors
from owrcli.common.findings import NOTE, Finding
from owrcli.common.text import listing
from owrcli.estimation.calibration.settle import SiteEstimate
from owrcli.estimation.site.model import Site
from owrcli.recording.measurements.source import Sync

# Multipath does not make arrivals this noisy.
_NOISY_M = 0.3


def site_findings(estimate: SiteEstimate, earlier: Sequence[Finding]) -> Iterator[Finding]:
    """Name what limits the positions, but for what the `earlier` findings have said."""
    site_calibration = estimate.site_calibration
    site = estimate.model
    source = estimate.measurements
    yield from _layout(site)
    if site.noise_is_assumed and not site.needs_height:  # then the layout's finding has the remedy
        yield Finding(
            "no_spare_anchors",
            "Too few blinks or rounds had an anchor to spare, so fixes cannot be tested, and their "
            f"sigmas assume {site.noise.sigma_m[0] * 100:.1f} cm of noise.",
        )
    if all(one.code != "noisy_anchors" for one in earlier):
        yield from _noise(site, source.sync)
    sample = site.corrections.apply(site_calibration.evidence.sample)
    yield from forgotten_anchors(sample, source, site.space)
    if _heights_are_unknown(site) and not site.needs_height:
        yield Finding(
            "height_or_delay",
            "The recording cannot tell the tags' height from the radios' delays, so rows are "
            "horizontal: they have no z. Give --height or a calibration, or move a tag about more.",
        )
    if not site.fits:
        yield Finding(
            "no_explanation",
            f"The measurements miss the survey by about {site_calibration.misfit_m:.1f} m, and no "
            "one mistake explains that, so no row has a position. Check the anchors' ids, "
            "coordinates and unit; owr survey finds them from the recording.",
        )


def _layout(site: Site) -> Iterator[Finding]:
    """Name the worst thing, if any, that the anchors' layout does to positions."""
    floors = site.space.with_parts(site.zones)[1:]
    space = floors[0] if floors else site.space
    if site.needs_height:
        yield Finding(
            "anchors_in_plane",
            "Four anchors in one plane say next to nothing of height, and leave no arrival to "
            "test a fix by. Give --height.",
        )
    elif site.side_ties:
        yield Finding(
            "anchors_in_plane",
            "The anchors are near one level plane, between the floor and head height, and the "
            "tags may be above or below it. Rows are therefore horizontal: they have no z. Give "
            "--bounds that end at the plane, or --height.",
        )
    elif len(floors) > 1:
        yield Finding(
            "floors",
            f"The anchors are in {len(floors)} level groups that seldom hear the same blink, as on "
            "separate floors. Each tag is taken to be on the floor of the anchors that hear it.",
        )
    elif space.is_line:
        yield Finding(
            "anchors_in_line",
            "The anchors are in a line, so positions around it fit alike and are ambiguous. Give "
            "--height and --bounds that cover one side of it, or add an anchor off the line.",
        )
    elif space.side:
        yield Finding(
            "anchors_in_plane",
            "The anchors are in or near one plane, which mirrors every position; tags are taken "
            f"to be {'above' if space.side > 0 else 'below'} it. Give --bounds to say otherwise, "
            "or --height if the tags' height is known.",
            NOTE,
        )
    elif space.is_flat and space.bounds_m is None:
        yield Finding(
            "anchors_in_plane",
            "The anchors are in one steep plane, such as a wall, which mirrors every position. "
            "Give --bounds that cover the tags' side of it.",
        )


def _noise(site: Site, sync: Sync) -> Iterator[Finding]:
    ids = site.space.anchors.ids
    noise_m = site.noise.sigma_m
    noisy = np.flatnonzero(noise_m > _NOISY_M)
    if len(noisy) == 0:
        return
    if sync == "paper":
        remedy = "--sync paper allows for no wander, delays or reflections; try it without."
    elif site.space.axes == 2:
        remedy = "Check --height, and the survey and that it is in metres."
    else:
        remedy = "Check the survey and that it is in metres."
    shown = listing(f"{ids[n]} ({noise_m[n]:.2f} m)" for n in noisy)
    text = f"Arrivals fit badly at {shown}. {remedy}"
    yield Finding("noisy_anchors", text, anchors=[ids[n] for n in noisy])


def _heights_are_unknown(site: Site) -> bool:
    """Return whether a rival explanation leaves the height open at most of the tags' places."""
    return site.rivals is not None and bool(np.isinf(site.rivals.apart_m[2]).mean() > 0.5)
