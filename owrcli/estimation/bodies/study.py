"""Decide which bodies to track, and with what odometry."""

from collections.abc import Sequence
from dataclasses import dataclass, field, replace

import numpy as np

from owrcli.estimation.bodies.agreement import MOST_OFFSET_S, Agreement, Fault, agreement
from owrcli.estimation.bodies.learning import learnt
from owrcli.estimation.bodies.sample import radio_tracks, samples_of
from owrcli.estimation.bodies.spacing import WrongSpacing, wrong_spacings
from owrcli.estimation.calibration.settle import SiteEstimate
from owrcli.estimation.tracks.body import Body
from owrcli.estimation.tracks.trajectory import TrackOptions, Trajectories


@dataclass(frozen=True)
class WrongOdometry:
    """A body as it was given, and why its odometry is not used."""

    body: Body
    agreement: Agreement


@dataclass(frozen=True)
class BodyStudy:
    """The bodies to track, each with what was learnt of its odometry, and what was set aside."""

    given: Sequence[Body] = ()
    bodies: list[Body] = field(default_factory=list)
    spacings: list[WrongSpacing] = field(default_factory=list)  # whose tags are tracked alone
    odometries: list[WrongOdometry] = field(default_factory=list)


def study_bodies(site: SiteEstimate, given: Sequence[Body], options: TrackOptions) -> BodyStudy:
    """Check each body against its radios' own tracks."""
    source = site.measurements
    study = BodyStudy(given)
    for body, sample in zip(given, samples_of(source, given), strict=True):
        radios = radio_tracks(sample, body, site.model, options)
        found = None if body.odometer is None else _agreement(site, body, radios)
        if found is not None and found.fault is not None:
            study.odometries.append(WrongOdometry(body, found))
            body = replace(body, odometer=None)
            if radios is None and len(body.tags) > 1:  # the odometry chose the sample
                radios = radio_tracks(samples_of(source, [body])[0], body, site.model, options)
        spacings = [] if radios is None else list(wrong_spacings(radios, body))
        study.spacings.extend(spacings)
        if spacings:
            continue
        if found is not None and body.odometer is not None and radios is not None:
            start = replace(body.odometer.model, constants=found.constants)
            body = replace(body, odometer=replace(body.odometer, model=start))
            body = learnt(radios, body, site.model, options)
        is_a_lone_tag = body.odometer is None and body.name == source.names[body.code]
        if not is_a_lone_tag or len(body.tags) > 1 or body.arms_m.any():
            study.bodies.append(body)
    return study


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
