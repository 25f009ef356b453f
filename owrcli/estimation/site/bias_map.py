"""Biases that depend on where the tag is, or on its signal's power: Gaussian radial bases.

Far from every centre a surface is zero and its variance is whole, so the correction fades where
the truth never went, and the sigmas grow.
"""

from dataclasses import dataclass, replace

import numpy as np

from owrcli.common import rigid
from owrcli.common.arrays import Floats, Ints, changes, group_bounds, order_by, stable_order
from owrcli.estimation.error_model import MOST_EXPONENT, USUAL_ERROR_M
from owrcli.estimation.fixes.estimates import plain_fixes_m
from owrcli.estimation.fixes.neighbours import CLOSE_S, find_gaps, median_path
from owrcli.estimation.fixes.space import Space
from owrcli.estimation.site.observations import CELL_M
from owrcli.formats.anchors import Anchors
from owrcli.formats.calibration import Calibration, Inputs, Learnt, PowerLaw, Surface
from owrcli.recording.measurements.model import Measurements

# Along one direction a bias changes slowly, so log distance counts this much against an angle.
_DISTANCE_SHARE = 0.25
_NEAREST_M = 0.1
# Successive powers of one path are not independent, so each may shift the log odds this far.
_MOST_ODDS = 3.0
_ROWS_AT_ONCE = 1 << 14
# The first places are off by the biases themselves. The second are off by far less.
_PASSES = 2


def inputs(of: Inputs, towards_m: Floats, power_dbm: Floats) -> Floats:
    """Return a row for each measurement, given the vectors from their anchors to their tags."""
    if of == "power":
        return power_dbm[:, None]
    distance_m = np.maximum(np.linalg.norm(towards_m, axis=1, keepdims=True), _NEAREST_M)
    unit, log_m = towards_m / distance_m, np.log(distance_m)
    if of == "path":
        return np.hstack([unit, _DISTANCE_SHARE * log_m])
    return np.asarray(unit if of == "direction" else log_m)


def bases(scaled: Floats, centres: Floats) -> Floats:
    """Return exp(-|x - centre|^2 / 2) for each row and centre, or 0 where x is not known."""
    exponent = scaled @ centres.T - np.sum(centres**2, axis=1) / 2
    exponent -= np.sum(scaled**2, axis=1, keepdims=True) / 2
    return np.asarray(np.exp(np.fmax(exponent, -MOST_EXPONENT, out=exponent), out=exponent))


def surface_at(surface: Surface, towards_m: Floats, power_dbm: Floats) -> tuple[Floats, Floats]:
    """Return the bias, and the variance of what has faded from it."""
    scaled = inputs(surface.of, towards_m, power_dbm) / surface.width
    centres, weights = np.reshape(surface.centres, (-1, scaled.shape[1])), np.array(surface.weights)
    bias_m, near = np.zeros((2, len(scaled)))
    for rows in (slice(n, n + _ROWS_AT_ONCE) for n in range(0, len(scaled), _ROWS_AT_ONCE)):
        found = bases(scaled[rows], centres)
        bias_m[rows], near[rows] = found @ weights, found.max(axis=1)
    return bias_m, (surface.size * (1 - near)) ** 2


def weakness_db(
    law: PowerLaw, ids: list[str], anchor: Ints, distance_m: Floats, power_dbm: Floats
) -> Floats:
    """Return how much weaker each signal is than a clear one from that distance."""
    level_dbm = np.array([law.levels.get(name, np.nan) for name in ids])[anchor]
    clear_dbm = level_dbm - law.slope * np.log10(np.maximum(distance_m, _NEAREST_M))
    return np.asarray(clear_dbm - power_dbm)


@dataclass(frozen=True)
class BiasMap:
    """`turn` takes the anchors' axes to those that the surfaces were learnt in."""

    anchors: Anchors
    surfaces: list[Surface]
    power: PowerLaw | None
    turn: Floats

    @classmethod
    def of(cls, calibration: Calibration, anchors: Anchors) -> "BiasMap | None":
        learnt = calibration.learnt
        if learnt is None or not (learnt.surfaces or learnt.power):
            return None
        known = [n for n, name in enumerate(anchors.ids) if name in learnt.positions]
        then_m = np.reshape([learnt.positions[anchors.ids[n]] for n in known], (-1, 3))
        turn = rigid.upright_turn(anchors.position_m[known], then_m)
        return cls(anchors, learnt.surfaces, learnt.power, turn)

    def at(self, anchor: Ints, place_m: Floats, power_dbm: Floats) -> tuple[Floats, Floats]:
        """Return each measurement's bias and its variance. A place or a power may be NaN."""
        towards_m = (place_m - self.anchors.position_m[anchor]) @ self.turn.T
        order, (bias_m, variance_m2) = stable_order(anchor), np.zeros((2, len(anchor)))
        rows_of: dict[str | None, Ints] = {None: order}
        for head, tail in zip(*group_bounds(changes(anchor[order])), strict=True):
            rows_of[self.anchors.ids[anchor[order[head]]]] = order[head : tail + 1]
        for surface in self.surfaces:
            if (rows := rows_of.get(surface.anchor)) is not None:
                own_m, own_m2 = surface_at(surface, towards_m[rows], power_dbm[rows])
                bias_m[rows] += own_m
                variance_m2[rows] += own_m2
        return bias_m, variance_m2

    def apply(self, measured: Measurements, position_m: Floats) -> Measurements:
        """Correct the measurements, given a row of x, y and z for each epoch."""
        place_m, power_dbm, odds = position_m[measured.epoch], measured.power_dbm, None
        if power_dbm is None:
            power_dbm = np.full(len(place_m), np.nan)
        elif law := self.power:
            distance_m = np.linalg.norm(place_m - self.anchors.position_m[measured.anchor], axis=1)
            weak_db = weakness_db(law, self.anchors.ids, measured.anchor, distance_m, power_dbm)
            odds = np.nan_to_num(np.clip(law.odds * (weak_db - law.even), -_MOST_ODDS, _MOST_ODDS))
        bias_m, variance_m2 = self.at(measured.anchor, place_m, power_dbm)
        return replace(
            measured,
            value_m=measured.value_m - bias_m,
            variance_m2=measured.variance_m2 + variance_m2,
            blocked_odds=odds,
        )


def covered_share(learnt: Learnt, anchors: Anchors, place_m: Floats) -> float:
    """Return the share of these places that are over the floor which the truth spanned."""
    known = [n for n, name in enumerate(anchors.ids) if name in learnt.positions]
    if not known or len(place_m) == 0:
        return 1.0
    now_m = anchors.position_m[known]
    then_m = np.array([learnt.positions[anchors.ids[n]] for n in known])
    turn = rigid.upright_turn(now_m, then_m)
    place_m = (place_m - now_m.mean(axis=0)) @ turn.T + then_m.mean(axis=0)
    outside_m = (place_m - np.clip(place_m, learnt.low, learnt.high))[:, :2]
    return float(np.mean(np.linalg.norm(outside_m, axis=1) < CELL_M / 2))


def less_biases(measured: Measurements, bias_map: BiasMap | None, space: Space) -> Measurements:
    """Take off the biases along the running median of each tag's plain fixes.

    At a single fix, the map's slope would turn that fix's noise into a bias.
    """
    if bias_map is None or len(measured.anchor) == 0:
        return measured
    corrected, epochs = measured, measured.epochs
    for _ in range(_PASSES):
        place_m = plain_fixes_m(corrected, space, USUAL_ERROR_M)
        rows = np.flatnonzero(~np.isnan(place_m[:, 0]))
        rows = rows[order_by(epochs.tag[rows], epochs.time_s[rows])]
        if len(rows):
            first = find_gaps(epochs.tag[rows], epochs.time_s[rows], CLOSE_S)
            place_m[rows] = median_path(place_m[rows], first)
        corrected = bias_map.apply(measured, place_m)
    return corrected
