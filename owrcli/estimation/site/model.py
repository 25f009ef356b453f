"""Everything that the solvers need to know of a site, as one value."""

from collections.abc import Iterator
from dataclasses import dataclass, replace

import numpy as np

from owrcli.common.arrays import Floats, Ints
from owrcli.estimation.fixes.estimates import Noise
from owrcli.estimation.fixes.space import Space
from owrcli.estimation.site.bias_map import BiasMap
from owrcli.estimation.site.zones import zone_of_epochs
from owrcli.files.anchors import Anchors
from owrcli.files.calibration import Calibration, column
from owrcli.measurements.model import Clock, Measurements
from owrcli.measurements.replay import Sync
from owrcli.measurements.source import Source


@dataclass(frozen=True)
class Corrections:
    """What is done to each anchor's measurements before anything is solved."""

    bias_m: Floats  # taken off their values
    survey_variance_m2: Floats  # added to their variances, for an anchor that seems misplaced
    tag_delay_m: Floats  # taken off each tag's ranges

    @classmethod
    def of(cls, calibration: Calibration, source: Source, sync: Sync) -> "Corrections":
        """The paper's method knows of no biases. A tag that was not calibrated is a typical one."""
        anchors, tags = source.anchors, calibration.tags
        bias_m = np.nan_to_num(column(calibration, anchors.ids, "bias")) * (sync != "paper")
        suggested_m = [
            calibration.anchors[name].suggested_position or place_m
            for name, place_m in zip(anchors.ids, anchors.position_m.tolist(), strict=True)
        ]
        usual_m = np.median([tag.delay for tag in tags.values()] or [0])
        delay_m = np.array([tags[name].delay if name in tags else usual_m for name in source.names])
        survey_m2 = np.sum((anchors.position_m - suggested_m) ** 2, axis=1)
        return cls(
            bias_m, survey_m2 + (0 if anchors.doubt_m is None else anchors.doubt_m**2), delay_m
        )

    def apply(self, found: Measurements) -> Measurements:
        if self.tag_delay_m.any():
            delay_m = self.tag_delay_m[found.epochs.tag] * (found.clock == Clock.NONE)
            found = replace(found, value_m=found.value_m - delay_m[found.epoch])
        if self.bias_m.any():
            found = replace(found, value_m=found.value_m - self.bias_m[found.anchor])
        if self.survey_variance_m2.any():
            variance_m2 = found.variance_m2 + self.survey_variance_m2[found.anchor]
            found = replace(found, variance_m2=variance_m2)
        return found


@dataclass(frozen=True)
class Site:
    """`zone` gives each anchor its entry in `spaces`. Most sites are one zone."""

    anchors: Anchors
    spaces: list[Space]
    zone: Ints
    corrections: Corrections
    noise: Noise
    max_sigma_m: float  # a position that is less certain is imprecise
    troubled: bool  # enough measurements are wrong that fixes need their neighbours
    bias_map: BiasMap | None

    def range_delay_m(self, found: Measurements) -> Floats:
        """Return the delay that is taken off each measurement, if it is a range."""
        tag, taken = found.epochs.tag[found.epoch], self.corrections
        return np.asarray(taken.bias_m[found.anchor] + taken.tag_delay_m[tag])

    def by_zone(self, found: Measurements) -> Iterator[tuple[Space, Measurements]]:
        """Yield each zone's epochs, corrected."""
        found = self.corrections.apply(found)
        if len(self.spaces) == 1 or len(found.anchor) == 0:
            yield self.spaces[0], found
            return
        zone = zone_of_epochs(found, self.zone)
        for number in np.unique(zone):
            yield self.spaces[number], found.select(np.flatnonzero(zone == number))
