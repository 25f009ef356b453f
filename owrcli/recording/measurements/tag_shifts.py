"""Tags' delays that are grossly unlike the others', or that change. Reading takes them off."""

from dataclasses import dataclass, replace

import numpy as np

from owrcli.common.arrays import Floats, Ints, changes
from owrcli.recording.measurements.model import Clock, Measurements, Spans


@dataclass(frozen=True)
class TagShifts:
    """How long some tags' ranges read: a row for each run of a tag's rounds that read alike.

    The rows are in order of tag and time. A tag that always reads as is usual has none.
    """

    tag: Ints
    start_s: Floats  # of the run's first round
    end_s: Floats  # and of its last
    shift_m: Floats
    variance_m2: Floats

    @classmethod
    def none(cls) -> "TagShifts":
        return cls(np.zeros(0, dtype=int), *np.zeros((4, 0)))

    def taken_off(self, measured: Measurements) -> Measurements:
        """Return the measurements less the shift of the run that is nearest to each round."""
        if len(self.tag) == 0:
            return measured
        first = changes(self.tag)
        from_s = (self.start_s + np.roll(self.end_s, 1)) / 2
        from_s[first] = np.finfo(float).min
        run = Spans(self.tag, from_s, np.full(len(first), np.inf)).covering(measured.epochs)
        is_shifted = (run >= 0) & (measured.clock == Clock.NONE)
        shift_m = np.where(is_shifted, self.shift_m[run], 0)
        variance_m2 = np.where(is_shifted, self.variance_m2[run], 0)
        return replace(
            measured,
            value_m=measured.value_m - shift_m[measured.epoch],
            variance_m2=measured.variance_m2 + variance_m2[measured.epoch],
        )
