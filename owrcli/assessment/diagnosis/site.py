"""What the site's fit shows to be wrong: with the anchors' layout, their noise or their survey."""

from collections.abc import Iterator, Sequence
from functools import partial

import numpy as np

from owrcli.assessment.diagnosis.forgotten import forgotten_anchors
from owrcli.common.findings import NOTE, Finding
from owrcli.common.robust import NOISE_SIGMAS
from owrcli.common.text import length, listing
from owrcli.estimation.calibration.settle import SiteEstimate
from owrcli.estimation.site.model import Site

# Multipath does not make arrivals this noisy.
_NOISY_M = 0.3
# Antennas' patterns alone can make the paths between two levels read longer, but not by this much.
_NOTABLE_SLAB_M = 0.05


def site_findings(estimate: SiteEstimate, earlier: Sequence[Finding]) -> Iterator[Finding]:
    """Name what limits the positions, but for what the `earlier` findings have said."""
    site_calibration = estimate.site_calibration
    site = estimate.model
    source = estimate.measurements
    yield from _layout(site)
    yield from _slabs(site)
    if site.noise_is_assumed and not site.needs_height:  # then the layout's finding has the remedy
        yield Finding(
            "no_spare_anchors",
            "Too few blinks or rounds had an anchor to spare, so fixes cannot be tested, and their "
            f"sigmas assume {site.noise.sigma_m[0] * 100:.1f} cm of noise.",
        )
    yield from _noise(estimate, earlier)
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
            "The anchors are near one level plane, and the tags may be above or below it. Rows "
            "are therefore horizontal: they have no z. Give --bounds that end at the plane, or "
            "--height.",
            effect="So no position has a height.",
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


def _slabs(site: Site) -> Iterator[Finding]:
    slabs = site.slabs
    if slabs and slabs.excess_m > max(NOISE_SIGMAS * slabs.sigma_m, _NOTABLE_SLAB_M):
        yield Finding(
            "slabs",
            f"The anchors are on {len(slabs.heights_m) + 1} storeys. A path reads "
            f"{length(slabs.excess_m)} long for each floor that it goes through, and that is taken "
            "off.",
        )


def _noise(estimate: SiteEstimate, earlier: Sequence[Finding]) -> Iterator[Finding]:
    """Name the anchors that fit badly, and say whether their own noise or the survey is why."""
    site = estimate.model
    site_calibration = estimate.site_calibration
    ids = site.space.anchors.ids
    noise_m = site.noise.sigma_m
    noisy = np.flatnonzero(noise_m > _NOISY_M)
    if len(noisy) == 0:
        return
    finding = partial(Finding, "noisy_anchors", anchors=[ids[n] for n in noisy])
    seen = f"Arrivals fit badly at {listing(f'{ids[n]} ({noise_m[n]:.2f} m)' for n in noisy)}"
    as_published = estimate.measurements.sync == "paper"
    if site_calibration.misfit_is_noise and not as_published:
        yield finding(
            f"{seen}, since the measurements themselves are noisy: they jitter by "
            f"{length(site_calibration.fit.jitter_m)} from one to the next, which no wrong survey "
            "causes. UWB does far better, so check the kind of radio and how its firmware stamps. "
            "If rough positions will do, raise --max-sigma.",
            title="The measurements are noisy",
            effect="Positions are rough at best, and their stated uncertainties say so.",
            action="Check the kind of radio and its firmware. A new survey will not help.",
        )
    elif any(one.code == "noisy_anchors" for one in earlier):
        return
    elif as_published:
        yield finding(
            f"{seen}. --sync paper allows for no wander, delays or reflections; try it without."
        )
    elif site.space.axes == 2:
        yield finding(f"{seen}. Check --height, and the survey and that it is in metres.")
    else:
        yield finding(f"{seen}. Check the survey and that it is in metres.")


def _heights_are_unknown(site: Site) -> bool:
    """Return whether a rival explanation leaves the height open at most of the tags' places."""
    return site.rivals is not None and bool(np.isinf(site.rivals.apart_m[2]).mean() > 0.5)
