"""Learn a vehicle's odometry from a sample: its constants, and how noisy it is."""

from dataclasses import replace

import numpy as np

from owrcli.common.arrays import Floats
from owrcli.estimation.site.model import Site
from owrcli.estimation.tracks import fit as em
from owrcli.estimation.tracks.body import Body
from owrcli.estimation.tracks.body_fit import fit_body
from owrcli.estimation.tracks.trajectory import TrackOptions, Trajectories
from owrcli.estimation.tracks.wheels import USUAL_NOISE, WheelModel

# What slips depends on the noise, and the noise on what is left. So the two are found in turn.
_ROUNDS = 2
# The noise is sought by this factor at a time, from so many such steps under the usual to so many
# over it. Real wheels' errors last, so none are as good as their white noise may suggest.
_FACTOR = 2.0
_FEWEST_STEPS = -2
_MOST_STEPS = 4
# A short sample leans to the usual noise, by one unit of chi-squared for this many steps.
_LEANING_STEPS = 1.5


def learnt(radios: Trajectories, body: Body, site: Site, options: TrackOptions) -> WheelModel:
    """Return all that the tracks of a body's radios show of its odometry."""
    assert body.odometer is not None
    model = body.odometer.model
    tracks = fit_body(radios, body, site, options)
    for _ in range(_ROUNDS):
        model = replace(model, noise=_likeliest_noise(tracks))
        tracks = fit_body(radios, body.with_wheels(model), site, options)
    fit = tracks.fit
    assert fit.wheels is not None
    normal = em.normal_equations(tracks.problem, fit, em.linearisation(tracks.problem, fit))
    return WheelModel(fit.wheels.constants, normal.bordered_step().information, model.noise)


def _likeliest_noise(tracks: Trajectories) -> Floats:
    """Return the three densities by maximum marginal likelihood, changing one at a time.

    With A the normal matrix, d its step, and w and r the odometry's weights and residuals,

        -2 log likelihood = sum(w r^2) - sum(log w) - d' A d + log det A + a constant
    """
    problem = tracks.problem
    fit = tracks.fit
    wheels = fit.wheels
    assert wheels is not None
    of_radios = em.normal_equations(
        problem, replace(fit, wheels=None), em.linearisation(problem, fit)
    )
    at = wheels.residuals(problem, fit.coefficients_m)

    def cost(steps: Floats) -> float:
        tried = replace(wheels, model=replace(wheels.model, noise=USUAL_NOISE * _FACTOR**steps))
        weight = tried.weight(at)
        own = np.sum(weight * at.residual**2 - np.log(weight))
        leaning = np.sum((steps / _LEANING_STEPS) ** 2)
        return float(own + leaning + (of_radios + tried.equations(at)).bordered_step().cost)

    steps = np.rint(np.log(wheels.model.noise / USUAL_NOISE) / np.log(_FACTOR))
    least = cost(steps)
    while True:
        near = [steps + change for change in (*np.eye(3), *-np.eye(3))]
        near = [one for one in near if one.min() >= _FEWEST_STEPS and one.max() <= _MOST_STEPS]
        costs = [cost(one) for one in near]
        if min(costs) >= least:
            return np.asarray(USUAL_NOISE * _FACTOR**steps)
        least = min(costs)
        steps = near[np.argmin(costs)]
