"""Everything that the solvers need to know of a site, as one value."""

from collections.abc import Iterator
from dataclasses import dataclass, replace

import numpy as np

from owrcli.common.arrays import Bools, Floats
from owrcli.estimation.fixes.estimates import Noise
from owrcli.estimation.fixes.mirror import Sides, find_sides
from owrcli.estimation.fixes.precision import Precision
from owrcli.estimation.fixes.space import Space
from owrcli.estimation.site.bias_map import BiasMap, less_biases
from owrcli.estimation.site.drift import Drift
from owrcli.estimation.site.rivals import Rivals
from owrcli.estimation.site.slabs import Slabs
from owrcli.estimation.site.zones import by_zone
from owrcli.formats.calibration import Calibration, anchor_figures
from owrcli.recording.measurements.model import Clock, Epochs, Measurements
from owrcli.recording.measurements.source import MeasurementSource


@dataclass(frozen=True)
class Corrections:
    """What is done to each anchor's measurements before anything is solved."""

    bias_m: Floats  # taken off their values
    tag_delay_m: Floats  # taken off each tag's ranges
    scale: float  # by how much what is left reads long
    variance_m2: Floats  # added to their variances, for an anchor that is not to be trusted
    drift: Drift | None = None  # of the biases, which are as they were at its end

    @classmethod
    def of(cls, calibration: Calibration, source: MeasurementSource) -> "Corrections":
        """Return what a calibration says to take off this recording's measurements."""
        anchors = source.anchors
        if source.sync == "paper":  # which knows of no biases
            bias_m = np.zeros(len(anchors.ids))
            scale = 0.0
        else:
            bias_m = np.nan_to_num(anchor_figures(calibration, anchors.ids, "bias"))
            scale = calibration.scale

        # A tag that was not calibrated is a typical one.
        saved_m = {name: tag.delay for name, tag in calibration.tags.items()}
        typical_m = np.median(list(saved_m.values())) if saved_m else 0.0
        tag_delay_m = np.array([saved_m.get(name, typical_m) for name in source.names])

        sigma_m = anchors.survey_sigma_m
        variance_m2 = np.zeros(len(anchors.ids)) if sigma_m is None else sigma_m**2
        return cls(bias_m=bias_m, tag_delay_m=tag_delay_m, scale=scale, variance_m2=variance_m2)

    def apply(self, measured: Measurements) -> Measurements:
        value_m = measured.value_m - self.bias_m[measured.anchor]
        if self.drift is not None:
            value_m -= self.drift.at(measured.anchor, measured.epochs.time_s[measured.epoch])
            value_m += self.drift.at_end_m[measured.anchor]
        if self.tag_delay_m.any():
            of_ranges = measured.clock == Clock.NONE
            delay_m = np.where(of_ranges, self.tag_delay_m[measured.epochs.tag], 0.0)
            value_m -= delay_m[measured.epoch]
        variance_m2 = measured.variance_m2
        if self.variance_m2.any():
            variance_m2 = variance_m2 + self.variance_m2[measured.anchor]
        return replace(measured, value_m=value_m / (1 + self.scale), variance_m2=variance_m2)


@dataclass(frozen=True)
class Part:
    """Corrected epochs that are solved in one space."""

    space: Space
    measured: Measurements
    sides: Sides | None = None  # of all the zone's epochs, unless they keep to the usual side
    is_mirrored: bool = False  # these are the ones on the other side

    def holds(self, rows: Epochs) -> Bools:
        """Mark the rows that are this part's to give. A track may bridge a visit to the other."""
        if self.sides is None:
            return np.ones(len(rows), dtype=bool)
        return np.asarray(self.sides.is_mirrored(rows) == self.is_mirrored)


@dataclass(frozen=True)
class Site:
    """A site once it is fitted: where tags may be, what to correct, and how far to trust a row."""

    space: Space
    zones: tuple[Bools, ...]  # the anchors of each floor with a plane of its own; usually none
    corrections: Corrections
    noise: Noise
    precision: Precision
    noise_is_assumed: bool  # too few epochs had an anchor to spare for residuals to show it
    troubled: bool  # enough measurements are wrong that fixes need their neighbours
    bias_map: BiasMap | None
    slabs: Slabs | None
    rivals: Rivals | None
    needs_height: bool  # every height is a guess, and no fix can be tested
    side_ties: bool  # the tags may be on either side of the anchors' plane
    other_side_prior: float  # the chance that a tag is not on the space's side of that
    fits: bool  # some explanation leaves residuals of a believable size

    @property
    def leans_on_tracks(self) -> bool:
        """Whether even a fix depends on the epochs before and after it."""
        has_local_biases = self.bias_map is not None or self.slabs is not None
        return self.troubled or has_local_biases or self.space.side != 0

    def parts(self, measured: Measurements, body: int | None = None) -> Iterator[Part]:
        """Correct the epochs, and yield those of each zone and each side of its anchors' plane.

        If they are all of one `body`, its tags keep to one side, which goes by that code.
        """
        measured = self.corrections.apply(measured)
        for space, epochs in by_zone(measured, self.space, self.zones):
            in_zone = measured.select(epochs) if self.zones else measured
            movers = in_zone.epochs
            if body is not None:
                movers = replace(movers, tag=np.full(len(movers), body))
            sides = find_sides(
                replace(in_zone, epochs=movers),
                space,
                self.other_side_prior,
                self.noise.common_sigma_m,
            )
            if sides is None:
                yield Part(space, self._less_biases(in_zone, space))
                continue
            is_mirrored = sides.is_mirrored(movers)
            for mirrored in np.unique(is_mirrored).tolist():
                own_space = space.mirrored() if mirrored else space
                on_side = in_zone.select(np.flatnonzero(is_mirrored == mirrored))
                yield Part(own_space, self._less_biases(on_side, own_space), sides, mirrored)

    def _less_biases(self, measured: Measurements, space: Space) -> Measurements:
        return less_biases(less_biases(measured, self.slabs, space), self.bias_map, space)
