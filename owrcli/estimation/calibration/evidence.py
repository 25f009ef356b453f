"""Take one sample of a recording, and state the prior that it is fitted under.

A saved calibration is taken off the sample. It is then the prior: what is left is near zero, but
a site that has changed can overrule that.
"""

from dataclasses import dataclass, replace

import numpy as np

from owrcli.common.arrays import Floats, Ints
from owrcli.estimation.calibration.frames import FrameCalibration
from owrcli.estimation.calibration.saved import SavedCalibration, overlay, with_saved_links
from owrcli.estimation.calibration.tag_delays import find_tag_shifts
from owrcli.estimation.calibration.timing import radio_timing, timing_delays_m
from owrcli.estimation.fixes.mirror import find_sides
from owrcli.estimation.fixes.space import Space
from owrcli.estimation.site.bias_map import BiasMap, less_biases
from owrcli.estimation.site.model import Corrections
from owrcli.estimation.site.observations import SAMPLE_EPOCHS, Links, Observations, solvable_sample
from owrcli.estimation.site.priors import DelayPrior, SiteModel
from owrcli.estimation.site.slabs import slab_heights_m
from owrcli.estimation.site.zones import find_zones
from owrcli.formats.calibration import Calibration, anchor_figures
from owrcli.recording.measurements.model import Measurements
from owrcli.recording.measurements.source import MeasurementSource, sample

# A delay usually changes by this much between one recording and the next.
_DRIFT_M = 0.02
# Up to this much of a saved bias may be the room's.
_MOST_ROOM_M = 0.5
# This share of that changes when the room does.
_ROOM_SHARE = 0.5


@dataclass(frozen=True)
class Evidence:
    """What the site is fitted to, and what that fit assumes."""

    frames: FrameCalibration  # what the recording's own frames show
    calibration: Calibration  # the same, with any saved calibration laid over it
    source: MeasurementSource  # the recording, timed by that calibration
    sample: Measurements  # of the source, with no bias taken off
    on_side: Ints  # its epochs on the usual side of the anchors' plane; nearly always all
    seen: Observations  # the links, and the corrected epochs of the sample that the fit uses
    model: SiteModel


def observe(
    source: MeasurementSource,
    frames: FrameCalibration,
    space: Space,
    saved: SavedCalibration | None,
    on_side: Ints | None = None,
) -> Evidence:
    """Time the recording by all that is known of its site, and sample it.

    Evidence that is to be compared with other evidence is given its `on_side`, and its space.
    """
    anchors = space.anchors
    calibration = frames.calibration
    if saved:
        calibration = overlay(calibration, saved.calibration)
    timed_by = calibration
    if saved and source.sync == "live":
        timed_by = with_saved_links(calibration, saved.calibration)
    source = source.retimed(anchors, radio_timing(timed_by, anchors.ids))
    measured = sample(source, SAMPLE_EPOCHS)
    corrections = Corrections.of(calibration, source)
    if source.tag_shifts is None:
        shifts = find_tag_shifts(source, corrections.apply(measured), corrections, space)
        source = source.less(shifts)
        measured = shifts.taken_off(measured)
    corrected = corrections.apply(measured)
    if on_side is None:
        space, on_side = _usual_side(corrected, space)
    corrected = corrected.select(on_side)

    if source.sync == "paper":  # which knows of no delays, so the fit shows only the noise
        seen = Observations(tags=solvable_sample(corrected, space.axes, len(anchors.ids)))
        model = SiteModel.as_surveyed(space, DelayPrior.held(len(anchors.ids) + seen.slots))
    else:
        seen = _observations(corrected, calibration, space)
        delays = DelayPrior.of(seen, len(anchors.ids))
        if saved:
            delay_m = timing_delays_m(calibration, anchors.ids)
            # The prior has a row for one tag even if none ranges.
            tags = [source.names[code] for code in seen.tag_codes[: seen.slots]] or [""]
            delays = _prior_after_saved(saved.calibration, delays, delay_m, anchors.ids, tags)
        model = replace(
            SiteModel.as_surveyed(space, delays),
            scale_is_known=calibration.scale != 0 or BiasMap.of(calibration, anchors) is not None,
            slabs_m=slab_heights_m(anchors.position_m),
            zones=find_zones(measured, space),
        )
    return Evidence(
        frames=frames,
        calibration=calibration,
        source=source,
        sample=measured,
        on_side=on_side,
        seen=seen,
        model=model,
    )


def _usual_side(corrected: Measurements, space: Space) -> tuple[Space, Ints]:
    """Return the space on the side of the anchors' plane that most epochs are on, and those."""
    sides = find_sides(corrected, space)
    if sides is None:
        return space, np.arange(len(corrected.epochs))
    is_mirrored = sides.is_mirrored(corrected.epochs)
    if is_mirrored.mean() > 0.5:
        return space.mirrored(), np.flatnonzero(is_mirrored)
    return space, np.flatnonzero(~is_mirrored)


def _observations(corrected: Measurements, calibration: Calibration, space: Space) -> Observations:
    """Return the links and the tags' measurements, both with the anchors' delays in them."""
    anchors = space.anchors
    tags = less_biases(corrected, BiasMap.of(calibration, anchors), space)
    tags = solvable_sample(tags, space.axes, len(anchors.ids))
    # Timing took the delays off. They are put back, since the fit estimates each one whole.
    delay_m = timing_delays_m(calibration, anchors.ids)
    tags = replace(tags, value_m=tags.value_m + delay_m[tags.anchor])
    return Observations(links=Links.of(calibration, anchors), tags=tags)


def _prior_after_saved(
    saved: Calibration, fresh: DelayPrior, delay_m: Floats, ids: list[str], tags: list[str]
) -> DelayPrior:
    """Return the delays' prior after a saved calibration. `fresh` is the prior without one.

    Each radio whose bias was saved is narrowed to that bias's sigma, its drift and the room's share
    of it. `delay_m` has the delays that timed the anchors `ids`. The prior's other rows are `tags`.
    """
    tag_sigma_m = [saved.tags[name].delay_sigma if name in saved.tags else np.nan for name in tags]
    sigma_m = np.append(anchor_figures(saved, ids, "bias_sigma"), tag_sigma_m)
    was_saved = ~np.isnan(sigma_m)
    was_corrected = was_saved.copy()
    if saved.tags:  # a tag that was not calibrated has then lost a typical tag's delay
        was_corrected[len(ids) :] = True
    none_for_tags_m = np.zeros(len(tags))
    room_m = np.append(_room_biases_m(saved, ids), none_for_tags_m)
    return DelayPrior(
        mean_m=np.where(was_corrected, np.append(delay_m, none_for_tags_m), fresh.mean_m),
        common_m=np.where(was_corrected, np.minimum(fresh.common_m, _DRIFT_M), fresh.common_m),
        own_m=np.where(was_saved, np.hypot(_DRIFT_M, _ROOM_SHARE * room_m), fresh.own_m),
        fixed_m=np.fmax(sigma_m, fresh.fixed_m),
    )


def _room_biases_m(saved: Calibration, ids: list[str]) -> Floats:
    """Return how much of each anchor's saved bias, constant or surface, may be the room's."""
    square_m2 = np.nan_to_num(anchor_figures(saved, ids, "bias")) ** 2
    if saved.learnt:
        for surface in saved.learnt.surfaces:
            applies = np.array([surface.anchor in (None, name) for name in ids])
            square_m2[applies] += surface.size**2
    return np.asarray(np.fmin(np.sqrt(square_m2), _MOST_ROOM_M))


def without_the_room(saved: Calibration) -> Calibration:
    """Take the room's share out of the biases, and put it into their sigmas."""
    assert saved.learnt is not None
    anchors = dict(saved.anchors)
    for name, anchor in saved.anchors.items():
        if anchor.bias is not None:
            room_m = _ROOM_SHARE * float(np.clip(anchor.bias, -_MOST_ROOM_M, _MOST_ROOM_M))
            sigma_m = float(np.hypot(anchor.bias_sigma or 0, room_m))
            anchors[name] = replace(anchor, bias=anchor.bias - room_m, bias_sigma=sigma_m)
    surfaces = [
        replace(surface, weights=[(1 - _ROOM_SHARE) * weight for weight in surface.weights])
        for surface in saved.learnt.surfaces
    ]
    return replace(saved, anchors=anchors, learnt=replace(saved.learnt, surfaces=surfaces))
