"""Everything that the solvers need to know of a site, as one value."""

from collections.abc import Iterator
from dataclasses import dataclass, replace

import numpy as np

from owrcli.common.arrays import Bools, Floats
from owrcli.estimation.fixes.estimates import Noise
from owrcli.estimation.fixes.space import Space
from owrcli.estimation.fixes.status import Precision
from owrcli.estimation.site.bias_map import BiasMap
from owrcli.estimation.site.rivals import Rivals
from owrcli.estimation.site.zones import by_zone
from owrcli.formats.calibration import Calibration, column
from owrcli.recording.measurements.model import Clock, Measurements
from owrcli.recording.measurements.source import MeasurementSource


@dataclass(frozen=True)
class Corrections:
    """What is done to each anchor's measurements before anything is solved."""

    bias_m: Floats  # taken off their values
    tag_delay_m: Floats  # taken off each tag's ranges
    scale: float  # by how much what is left reads long
    variance_m2: Floats  # added to their variances, for an anchor that is not to be trusted

    @classmethod
    def of(cls, calibration: Calibration, source: MeasurementSource) -> "Corrections":
        """The paper's method knows of no biases. A tag that was not calibrated is a typical one."""
        anchors, tags, biased = source.anchors, calibration.tags, source.sync != "paper"
        bias_m = np.nan_to_num(column(calibration, anchors.ids, "bias")) * biased
        usual_m = np.median([tag.delay for tag in tags.values()] or [0])
        delay_m = np.array([tags[name].delay if name in tags else usual_m for name in source.names])
        sigma_m = 0 * bias_m if anchors.survey_sigma_m is None else anchors.survey_sigma_m
        return cls(bias_m, delay_m, calibration.scale * biased, sigma_m**2)

    def apply(self, measured: Measurements) -> Measurements:
        value_m, variance_m2 = measured.value_m - self.bias_m[measured.anchor], measured.variance_m2
        if self.tag_delay_m.any():
            delay_m = self.tag_delay_m[measured.epochs.tag] * (measured.clock == Clock.NONE)
            value_m -= delay_m[measured.epoch]
        if self.variance_m2.any():
            variance_m2 = variance_m2 + self.variance_m2[measured.anchor]
        return replace(measured, value_m=value_m / (1 + self.scale), variance_m2=variance_m2)


@dataclass(frozen=True)
class Site:
    """`zones` marks the anchors of each floor that has a plane of its own. Most sites have none."""

    space: Space
    zones: tuple[Bools, ...]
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

    def by_zone(self, measured: Measurements) -> Iterator[tuple[Space, Measurements]]:
        """Yield each zone's epochs, corrected."""
        measured = self.corrections.apply(measured)
        for space, epochs in by_zone(measured, self.space, self.zones):
            yield space, measured.select(epochs) if self.zones else measured
