"""Take one sample of a recording, and state the prior that it is fitted under.

A saved calibration is taken off the sample. It is then the prior: what is left is near zero, but
a site that has changed can overrule that.
"""

from dataclasses import dataclass, replace

import numpy as np

from owrcli.common.arrays import Floats
from owrcli.common.reporter import Reporter
from owrcli.estimation.calibration.frames import FrameCalibration
from owrcli.estimation.calibration.saved import SavedCalibration, overlay
from owrcli.estimation.calibration.timing import radio_timing, timing_delays_m
from owrcli.estimation.fixes.space import Space
from owrcli.estimation.site.bias_map import BiasMap, less_biases
from owrcli.estimation.site.model import Corrections
from owrcli.estimation.site.observations import SAMPLE_EPOCHS, Links, Observations, solvable
from owrcli.estimation.site.priors import DelayPrior, SiteModel
from owrcli.estimation.site.zones import find_zones
from owrcli.formats.calibration import Calibration, column
from owrcli.recording.measurements.model import Measurements
from owrcli.recording.measurements.source import MeasurementSource, sample

# A delay usually changes by this much between one recording and the next.
_DRIFT_M = 0.02
# Up to this much of a saved bias may be the room's, and this share of that changes with the room.
_MOST_ROOM_M = 0.5
_ROOM_SHARE = 0.5


@dataclass(frozen=True)
class Evidence:
    """`calibration` is the recording's own, under any saved one. It has timed the `source`."""

    frames: FrameCalibration
    calibration: Calibration
    source: MeasurementSource
    sample: Measurements
    seen: Observations
    model: SiteModel


def observe(
    source: MeasurementSource,
    frames: FrameCalibration,
    space: Space,
    saved: SavedCalibration | None,
    reporter: Reporter,
) -> Evidence:
    calibration, anchors = frames.calibration, space.anchors
    if saved:
        calibration = overlay(calibration, saved, reporter)
    source = source.retimed(anchors, radio_timing(calibration, anchors.ids))
    measured = sample(source, SAMPLE_EPOCHS)
    tags = Corrections.of(calibration, source).apply(measured)
    if source.sync == "paper":  # which knows of no delays, so the fit shows only the noise
        seen = Observations(tags=solvable(tags, space.axes, len(anchors.ids)))
        none = DelayPrior(*np.full((4, len(anchors.ids) + seen.slots), 1e-9))
        model = SiteModel.as_surveyed(space, none)
        return Evidence(frames, calibration, source, measured, seen, model)
    tags = less_biases(tags, BiasMap.of(calibration, anchors), space)
    tags = solvable(tags, space.axes, len(anchors.ids))
    delay_m = timing_delays_m(calibration, anchors.ids)
    tags = replace(tags, value_m=tags.value_m + delay_m[tags.anchor])
    seen = Observations(Links.of(calibration, anchors), tags)
    delays = DelayPrior.of(seen, len(anchors.ids))
    if saved:
        names = [source.names[code] for code in seen.tag_codes[: seen.slots]] or [""]
        delays = _after(saved.calibration, delays, delay_m, anchors.ids, names)
    model = replace(
        SiteModel.as_surveyed(space, delays),
        scale_is_known=bool(calibration.scale),
        zones=find_zones(measured, space),
    )
    return Evidence(frames, calibration, source, measured, seen, model)


def without_the_room(saved: Calibration) -> Calibration:
    """Take the room's share out of the biases, and put it into their sigmas."""
    assert saved.learnt is not None
    anchors = dict(saved.anchors)
    for name, one in saved.anchors.items():
        if one.bias is not None:
            room_m = _ROOM_SHARE * float(np.clip(one.bias, -_MOST_ROOM_M, _MOST_ROOM_M))
            sigma_m = float(np.hypot(one.bias_sigma or 0, room_m))
            anchors[name] = replace(one, bias=one.bias - room_m, bias_sigma=sigma_m)
    surfaces = [
        replace(one, weights=[(1 - _ROOM_SHARE) * weight for weight in one.weights])
        for one in saved.learnt.surfaces
    ]
    return replace(saved, anchors=anchors, learnt=replace(saved.learnt, surfaces=surfaces))


def _after(
    saved: Calibration, fresh: DelayPrior, delay_m: Floats, ids: list[str], tags: list[str]
) -> DelayPrior:
    """Narrow the prior of each radio whose bias was saved, to that bias's sigma and its drift."""
    tag_sigma_m = [saved.tags[name].delay_sigma if name in saved.tags else np.nan for name in tags]
    sigma_m = np.append(column(saved, ids, "bias_sigma"), tag_sigma_m)
    known, is_tag = ~np.isnan(sigma_m), np.arange(len(sigma_m)) >= len(ids)
    room_m2 = np.nan_to_num(column(saved, ids, "bias")) ** 2
    for surface in saved.learnt.surfaces if saved.learnt else ():
        room_m2 += surface.size**2 * np.array([surface.anchor in (None, name) for name in ids])
    room_m = np.append(np.fmin(np.sqrt(room_m2), _MOST_ROOM_M), np.zeros(len(tags)))
    # A tag that was not calibrated has lost a typical tag's delay.
    corrected = known | (is_tag & bool(saved.tags))
    return DelayPrior(
        mean_m=np.where(corrected, np.append(delay_m, np.zeros(len(tags))), fresh.mean_m),
        common_m=np.where(corrected, np.minimum(fresh.common_m, _DRIFT_M), fresh.common_m),
        own_m=np.where(known, np.hypot(_DRIFT_M, _ROOM_SHARE * room_m), fresh.own_m),
        fixed_m=np.fmax(sigma_m, fresh.fixed_m),
    )
