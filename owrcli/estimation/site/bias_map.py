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
from owrcli.estimation.site.slabs import Slabs
from owrcli.formats.anchors import Anchors
from owrcli.formats.calibration import (
    Calibration,
    PowerLaw,
    Surface,
    SurfaceInputs,
    TruthCalibration,
)
from owrcli.recording.measurements.model import Measurements

# Along one direction a bias changes slowly, so log distance counts this much against an angle.
_DISTANCE_SHARE = 0.25
# No tag is taken to be nearer to an anchor than this, so that the logarithm stays finite.
_NEAREST_M = 0.1
# Successive powers of one path are not independent, so each may shift the log odds this far.
_MOST_ODDS = 3.0
# For memory: the bases have an entry for each row and each centre.
_ROWS_AT_ONCE = 1 << 14
# The first places are off by the biases themselves. The second are off by far less.
_PASSES = 2
# A place that is no further than this outside the truth's extent counts as covered by it.
_COVERED_MARGIN_M = 0.5


def surface_inputs(of: SurfaceInputs, towards_m: Floats, power_dbm: Floats) -> Floats:
    """Return what a surface of this kind is a function of, in a row for each measurement.

    `towards_m` has the vector from each measurement's anchor to its tag.
    """
    if of == "power":
        return power_dbm[:, None]
    distance_m = np.maximum(np.linalg.norm(towards_m, axis=1, keepdims=True), _NEAREST_M)
    unit = towards_m / distance_m
    log_distance = np.log(distance_m)
    if of == "path":
        return np.hstack([unit, _DISTANCE_SHARE * log_distance])
    return np.asarray(unit if of == "direction" else log_distance)


def bases(scaled: Floats, centres: Floats) -> Floats:
    """Return exp(-|x - centre|^2 / 2) for each row and centre, or about 0 where x is NaN."""
    exponent = scaled @ centres.T - np.sum(centres**2, axis=1) / 2
    exponent -= np.sum(scaled**2, axis=1, keepdims=True) / 2
    np.fmax(exponent, -MOST_EXPONENT, out=exponent)
    return np.asarray(np.exp(exponent, out=exponent))


def _surface_at(surface: Surface, towards_m: Floats, power_dbm: Floats) -> tuple[Floats, Floats]:
    """Return a surface's bias at each measurement, and the variance of what has faded from it."""
    scaled = surface_inputs(surface.of, towards_m, power_dbm) / surface.width
    centres = np.reshape(surface.centres, (-1, scaled.shape[1]))
    weights_m = np.array(surface.weights)
    bias_m = np.zeros(len(scaled))
    nearness = np.zeros(len(scaled))  # 1 at a centre, and 0 far from all
    for start in range(0, len(scaled), _ROWS_AT_ONCE):
        rows = slice(start, start + _ROWS_AT_ONCE)
        values = bases(scaled[rows], centres)
        bias_m[rows] = values @ weights_m
        nearness[rows] = values.max(axis=1)
    return bias_m, (surface.size * (1 - nearness)) ** 2


def weakness_db(
    law: PowerLaw, ids: list[str], anchor: Ints, distance_m: Floats, power_dbm: Floats
) -> Floats:
    """Return how much weaker each signal is than a clear one from that distance."""
    level_dbm = np.array([law.levels.get(name, np.nan) for name in ids])[anchor]
    clear_dbm = level_dbm - law.slope * np.log10(np.maximum(distance_m, _NEAREST_M))
    return np.asarray(clear_dbm - power_dbm)


@dataclass(frozen=True)
class BiasMap:
    """The biases that were learnt from truth, ready for use on the present survey."""

    anchors: Anchors
    surfaces: list[Surface]
    power: PowerLaw | None
    turn: Floats  # takes the anchors' axes to those that the surfaces were learnt in

    @classmethod
    def of(cls, calibration: Calibration, anchors: Anchors) -> "BiasMap | None":
        """Return None if the calibration has neither surfaces nor a law of power."""
        learnt = calibration.learnt
        if learnt is None or not (learnt.surfaces or learnt.power):
            return None
        now_m, then_m = _anchors_now_and_then_m(learnt, anchors)
        return cls(anchors, learnt.surfaces, learnt.power, turn=rigid.upright_turn(now_m, then_m))

    def at(self, anchor: Ints, place_m: Floats, power_dbm: Floats) -> tuple[Floats, Floats]:
        """Return each measurement's bias and its variance. A place or a power may be NaN."""
        towards_m = (place_m - self.anchors.position_m[anchor]) @ self.turn.T
        rows_of = self._rows_by_id(anchor)
        bias_m = np.zeros(len(anchor))
        variance_m2 = np.zeros(len(anchor))
        for surface in self.surfaces:
            if surface.anchor in rows_of:
                rows = rows_of[surface.anchor]
                own_m, own_m2 = _surface_at(surface, towards_m[rows], power_dbm[rows])
                bias_m[rows] += own_m
                variance_m2[rows] += own_m2
        return bias_m, variance_m2

    def apply(self, measured: Measurements, position_m: Floats) -> Measurements:
        """Correct the measurements, given a row of x, y and z for each epoch."""
        place_m = position_m[measured.epoch]
        power_dbm = measured.power_dbm
        if power_dbm is None:
            power_dbm = np.full(len(place_m), np.nan)
        bias_m, variance_m2 = self.at(measured.anchor, place_m, power_dbm)
        return replace(
            measured,
            value_m=measured.value_m - bias_m,
            variance_m2=measured.variance_m2 + variance_m2,
            blocked_log_odds=self._blocked_odds(measured, place_m),
        )

    def _rows_by_id(self, anchor: Ints) -> dict[str | None, Ints]:
        """Return each anchor's rows. None has them all, for the surfaces that all anchors share."""
        order = stable_order(anchor)
        rows_of: dict[str | None, Ints] = {None: order}
        for first, last in zip(*group_bounds(changes(anchor[order])), strict=True):
            rows_of[self.anchors.ids[anchor[order[first]]]] = order[first : last + 1]
        return rows_of

    def _blocked_odds(self, measured: Measurements, place_m: Floats) -> Floats | None:
        """Return the log of how much each measurement's power makes a blocked path likelier."""
        law = self.power
        if law is None or measured.power_dbm is None:
            return None
        distance_m = np.linalg.norm(place_m - self.anchors.position_m[measured.anchor], axis=1)
        weak_db = weakness_db(
            law, self.anchors.ids, measured.anchor, distance_m, measured.power_dbm
        )
        odds = np.clip(law.odds * (weak_db - law.even), -_MOST_ODDS, _MOST_ODDS)
        return np.asarray(np.nan_to_num(odds))


def _anchors_now_and_then_m(learnt: TruthCalibration, anchors: Anchors) -> tuple[Floats, Floats]:
    """Return the anchors that both surveys have, in the present one and in that of the truth."""
    in_both = [n for n, name in enumerate(anchors.ids) if name in learnt.positions]
    then_m = np.reshape([learnt.positions[anchors.ids[n]] for n in in_both], (-1, 3))
    return anchors.position_m[in_both], then_m


def covered_share(learnt: TruthCalibration, anchors: Anchors, place_m: Floats) -> float:
    """Return the share of these places that are over the floor which the truth spanned."""
    now_m, then_m = _anchors_now_and_then_m(learnt, anchors)
    if len(now_m) == 0 or len(place_m) == 0:
        return 1.0
    turn = rigid.upright_turn(now_m, then_m)
    place_m = (place_m - now_m.mean(axis=0)) @ turn.T + then_m.mean(axis=0)
    outside_m = (place_m - np.clip(place_m, learnt.low, learnt.high))[:, :2]
    return float(np.mean(np.linalg.norm(outside_m, axis=1) < _COVERED_MARGIN_M))


def less_biases(
    measured: Measurements, bias_map: BiasMap | Slabs | None, space: Space
) -> Measurements:
    """Take off the biases along the running median of each tag's plain fixes.

    At a single fix, the map's slope would turn that fix's noise into a bias.
    """
    if bias_map is None or len(measured.anchor) == 0:
        return measured
    corrected = measured
    for _ in range(_PASSES):
        corrected = bias_map.apply(measured, _median_places_m(corrected, space))
    return corrected


def _median_places_m(measured: Measurements, space: Space) -> Floats:
    """Return the running median of each tag's plain fixes, with NaN for an epoch that has none."""
    epochs = measured.epochs
    place_m = plain_fixes_m(measured, space, USUAL_ERROR_M)
    rows = np.flatnonzero(~np.isnan(place_m[:, 0]))
    rows = rows[order_by(epochs.tag[rows], epochs.time_s[rows])]
    if len(rows):
        starts_piece = find_gaps(epochs.tag[rows], epochs.time_s[rows], CLOSE_S)
        place_m[rows] = median_path(place_m[rows], starts_piece)
    return place_m
