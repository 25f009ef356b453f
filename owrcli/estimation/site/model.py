"""Everything that the solvers need to know of a site, as one value."""

from collections.abc import Iterator
from dataclasses import dataclass, replace

import numpy as np

from owrcli.common.arrays import Bools, Floats
from owrcli.estimation.fixes.estimates import Noise
from owrcli.estimation.fixes.precision import Precision
from owrcli.estimation.fixes.space import Space
from owrcli.estimation.site.bias_map import BiasMap
from owrcli.estimation.site.drift import Drift
from owrcli.estimation.site.rivals import Rivals
from owrcli.estimation.site.zones import by_zone
from owrcli.formats.calibration import Calibration, anchor_figures
from owrcli.recording.measurements.model import Clock, Measurements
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
    rivals: Rivals | None
    needs_height: bool  # every height is a guess, and no fix can be tested
    side_ties: bool  # the tags may be on either side of the anchors' plane
    fits: bool  # some explanation leaves residuals of a believable size

    def corrected_by_zone(self, measured: Measurements) -> Iterator[tuple[Space, Measurements]]:
        """Yield each zone's space, and its epochs with the corrections applied."""
        measured = self.corrections.apply(measured)
        if not self.zones:
            yield self.space, measured
            return
        for space, epochs in by_zone(measured, self.space, self.zones):
            yield space, measured.select(epochs)
