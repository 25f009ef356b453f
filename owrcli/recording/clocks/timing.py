"""What must be known of the radios, beside their fitted clocks, to time a stamp."""

from dataclasses import dataclass

import numpy as np

from owrcli.common.arrays import Floats


@dataclass(frozen=True, kw_only=True)
class RadioTiming:
    """The radios' delays, ranges and rates, as far as a calibration knows them.

    Each array has an entry for each anchor, or for each pair. What is unknown is NaN.
    """

    delay_m: Floats  # taken off an anchor's stamps; never unknown
    range_m: Floats  # the two-way range of each pair, with both delays
    rate_ppm: float  # how fast the common time scale runs, where that has been measured
    # The rest is for the paper's method, which takes each clock's rate to be constant.
    reference: str
    offset_ppm: Floats  # from the reference's rate
    offset_sigma_ppm: Floats
    jitter_m: Floats  # of an anchor's stamps about its fitted clock

    @classmethod
    def unknown(cls, ids: list[str]) -> "RadioTiming":
        """Return the timing of anchors that have not been calibrated: it has no delays."""
        size = len(ids)
        return cls(
            delay_m=np.zeros(size),
            range_m=np.full((size, size), np.nan),
            rate_ppm=0.0,
            reference=ids[0] if ids else "",
            offset_ppm=np.full(size, np.nan),
            offset_sigma_ppm=np.full(size, np.nan),
            jitter_m=np.full(size, np.nan),
        )
