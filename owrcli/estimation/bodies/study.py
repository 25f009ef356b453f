"""Decide which bodies to track, and with what odometry."""

from collections.abc import Sequence
from dataclasses import dataclass, field, replace

import numpy as np

from owrcli.estimation.bodies.agreement import (
    MOST_OFFSET_S,
    Agreement,
    Fault,
    agreement,
    is_a_real_speed_scale,
)
from owrcli.estimation.bodies.learning import learnt
from owrcli.estimation.bodies.sample import radio_tracks, samples_of
from owrcli.estimation.bodies.spacing import WrongSpacing, wrong_spacings
from owrcli.estimation.calibration.settle import SiteEstimate
from owrcli.estimation.tracks.body import Body
from owrcli.estimation.tracks.trajectory import TrackOptions, Trajectories


@dataclass(frozen=True)
class OdometryCheck:
    """A body, with what was learnt of its odometry, and whether that is to be used."""

    body: Body
    agreement: Agreement


@dataclass(frozen=True)
class BodyStudy:
    """The bodies to track, each with what was learnt of its odometry, and what was set aside."""

    given: Sequence[Body] = ()
    bodies: list[Body] = field(default_factory=list)
    spacings: list[WrongSpacing] = field(default_factory=list)  # whose tags are tracked alone
    odometries: list[OdometryCheck] = field(default_factory=list)


def study_bodies(site: SiteEstimate, given: Sequence[Body], options: TrackOptions) -> BodyStudy:
    """Check each body against its radios' own tracks."""
    source = site.measurements
    study = BodyStudy(given)
    for body, sample in zip(given, samples_of(source, given), strict=True):
        radios = radio_tracks(sample, body, site.model, options)
        of_spacing = radios
        if radios is None and body.odometer and len(body.tags) > 1:  # its wheels never turned
            (sample,) = samples_of(source, [replace(body, odometer=None)])
            of_spacing = radio_tracks(sample, body, site.model, options)
        spacings = [] if of_spacing is None else list(wrong_spacings(of_spacing, body))
        study.spacings.extend(spacings)
        if spacings:
            continue
        if body.odometer is not None:
            check = _checked_odometry(site, body, radios, options)
            study.odometries.append(check)
            body = replace(body, odometer=None) if check.agreement.fault else check.body
        is_a_lone_tag = body.odometer is None and body.name == source.names[body.code]
        if not is_a_lone_tag or len(body.tags) > 1 or body.arms_m.any():
            study.bodies.append(body)
    return study


def _checked_odometry(
    site: SiteEstimate, body: Body, radios: Trajectories | None, options: TrackOptions
) -> OdometryCheck:
    """Compare a body's odometry with its radios, and learn it if they agree."""
    assert body.odometer is not None
    found = _agreement(site, body, radios)
    if radios is None or found.fault is not None:
        return OdometryCheck(body, found)
    start = replace(body.odometer.model, constants=found.constants)
    model = learnt(radios, body.with_wheels(start), site.model, options)
    if not is_a_real_speed_scale(model.constants.speed_scale):
        found = replace(found, fault=Fault.UNRELATED)
    return OdometryCheck(body.with_wheels(model), found)


def _agreement(site: SiteEstimate, body: Body, radios: Trajectories | None) -> Agreement:
    assert body.odometer is not None
    stored = body.odometer.stored
    windows = site.measurements.windows
    if stored.end_s < windows[0].start or windows[-1].end < stored.start_s:
        return Agreement(fault=Fault.NO_OVERLAP)
    time_s = np.zeros(0) if radios is None else radios.problem.measured.epochs.time_s
    odometry = body.odometer.around(time_s, MOST_OFFSET_S) if len(time_s) else None
    if radios is None or odometry is None:
        return Agreement(fault=Fault.NO_MOTION)
    return agreement(radios, body, odometry)
