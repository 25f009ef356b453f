"""Gather enough of each body's measurements to judge it by, and track its radios on their own."""

from collections.abc import Sequence

import numpy as np

from owrcli.common.arrays import Bools, Floats
from owrcli.estimation.fixes.estimates import Solver
from owrcli.estimation.site.model import Site
from owrcli.estimation.site.slow_rounds import read_off
from owrcli.estimation.tracks.body import Body
from owrcli.estimation.tracks.trajectory import TrackOptions, Trajectories, fit_trajectories
from owrcli.recording.measurements.model import Measurements, join
from owrcli.recording.measurements.source import MeasurementSource

# A body's sample ends at this many measurements, or at this many seconds that have any.
_MOST_MEASUREMENTS = 40_000
_MOST_SECONDS = 1_500
# A vehicle teaches nothing while it stands. It moves if its wheels go this far in so long a time.
_LEAST_WAY_M = 0.3
_AROUND_S = 5


def samples_of(source: MeasurementSource, bodies: Sequence[Body]) -> list[Measurements]:
    """Return each body's first epochs. A vehicle's are from when its wheels turned."""
    samples = [join([]) for _ in bodies]
    wanting = list(range(len(bodies)))
    for window in source.windows:
        if not wanting:
            break
        measured = source.read(window).measured
        for n in list(wanting):
            share = bodies[n].share_of(measured)
            share = share.select(np.flatnonzero(share.own & _moves(bodies[n], share.epochs.time_s)))
            sample = join([samples[n], share])
            _, second = np.unique(np.floor(sample.epochs.time_s), return_inverse=True)
            has_room = (np.cumsum(sample.sizes) <= _MOST_MEASUREMENTS) & (second < _MOST_SECONDS)
            samples[n] = sample.select(np.flatnonzero(has_room))
            if not has_room.all():
                wanting.remove(n)
    return samples


def _moves(body: Body, time_s: Floats) -> Bools:
    """Mark the times around which the wheels turned. Without odometry, that is any time."""
    if body.odometer is None or len(time_s) == 0:
        return np.ones(len(time_s), dtype=bool)
    odometry = body.odometer.around(time_s, _AROUND_S)
    if odometry is None:
        return np.zeros(len(time_s), dtype=bool)
    way_m = odometry.integral(np.abs(odometry.speed_m_s))
    before_m, after_m = (
        np.interp(time_s + off_s, odometry.time_s, way_m) for off_s in (-_AROUND_S, _AROUND_S)
    )
    return np.asarray(after_m - before_m > _LEAST_WAY_M)


def radio_tracks(
    sample: Measurements, body: Body, site: Site, options: TrackOptions
) -> Trajectories | None:
    """Return the tracks of a body's radios, on the floor and side where most of its sample is."""
    if len(sample.epochs) == 0:
        return None
    part = max(site.parts(sample, body.code), key=lambda one: len(one.measured.anchor))
    synced = part.measured.synced()
    solver = Solver(read_off(synced), part.space, site.noise, site.precision)
    return fit_trajectories(
        synced, solver.estimates, solver.left_out, part.space, site, options, on_a_body=True
    )
