"""What must be known of the radios, beside their fitted clocks, to time a stamp."""

from dataclasses import astuple, dataclass

import numpy as np

from owrcli.common.arrays import Bools, Floats, Ints
from owrcli.formats.anchors import Anchors
from owrcli.recording.clocks.kalman import FilterNoise


@dataclass(frozen=True)
class ClockNoise:
    """What the live filters assume of each pair's stamps, and of each anchor's clock."""

    stamp_m: Floats
    wander: Floats  # of its frequency (m/s^1.5)
    drift_wander: float  # of any clock's drift (m/s^2.5)

    def equals(self, other: "ClockNoise | None") -> bool:
        return other is not None and all(map(np.array_equal, astuple(self), astuple(other)))

    def of_links(self, sender: Ints, receiver: Ints) -> FilterNoise:
        """Return the noises of these links. Each has the wander of both its ends."""
        return FilterNoise(
            stamp_m2=self.stamp_m[sender, receiver] ** 2,
            wander_m2_s3=self.wander[sender] ** 2 + self.wander[receiver] ** 2,
            drift_m2_s5=np.full(len(sender), 2 * self.drift_wander**2),
        )


@dataclass(frozen=True, kw_only=True)
class RadioTiming:
    """The radios' delays, ranges and rates, as far as a calibration knows them.

    Each array has an entry for each anchor, or for each pair. What is unknown is NaN.
    """

    delay_m: Floats  # taken off an anchor's stamps; never unknown
    range_m: Floats  # the two-way range of each pair, with both delays
    rate_ppm: float  # how fast the common time scale runs, where that has been measured
    noise: ClockNoise | None = None  # for the live filters
    # The rest is for the paper's method, which takes each clock's rate to be constant.
    reference: str
    offset_ppm: Floats  # from the reference's rate
    offset_sigma_ppm: Floats
    jitter_m: Floats  # of an anchor's stamps about its fitted clock

    def flight_m(self, sender: Ints, receiver: Ints, anchors: Anchors) -> tuple[Floats, Bools]:
        """Return how far frames fly, with both delays, and whether a two-way range says so.

        Otherwise the survey does.
        """
        range_m = self.range_m[sender, receiver]
        has_range = ~np.isnan(range_m)
        delays_m = self.delay_m[sender] + self.delay_m[receiver]
        surveyed_m = anchors.distance_m(sender, receiver) + delays_m
        return np.where(has_range, range_m, surveyed_m), has_range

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
