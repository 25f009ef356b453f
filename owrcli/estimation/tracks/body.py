"""A body: the radios that ride on it, and its odometry."""

from dataclasses import dataclass, replace

import numpy as np

from owrcli.common.arrays import Floats, Ints
from owrcli.estimation.tracks.arms import Arms
from owrcli.estimation.tracks.wheels import WheelModel
from owrcli.recording.measurements.model import Measurements
from owrcli.recording.measurements.odometry import Odometry, StoredOdometry


@dataclass(frozen=True)
class Odometer:
    """Where one vehicle's odometry is kept, and what is known of it."""

    stored: StoredOdometry
    vehicle: int  # its code there
    model: WheelModel

    def around(self, time_s: Floats, margin_s: int) -> Odometry | None:
        return self.stored.around(self.vehicle, time_s, margin_s)


@dataclass(frozen=True)
class Body:
    """One thing that moves. Its rows go by the code of its first tag, and get its name."""

    name: str
    tags: Ints  # their codes, in rising order
    arms_m: Floats  # a row for each tag
    odometer: Odometer | None = None

    @property
    def code(self) -> int:
        return int(self.tags[0])

    @property
    def under_tags_m(self) -> float:
        """How far the origin is below the tags. It is fitted at their height, as bounds are."""
        return float(self.arms_m[:, 2].mean())

    def with_wheels(self, model: WheelModel) -> "Body":
        assert self.odometer is not None
        return replace(self, odometer=replace(self.odometer, model=model))

    def arms(self, tag: Ints, axes: int) -> Arms:
        """Return the arms of these epochs' tags. If the height is given, it is that of them all."""
        radio = np.searchsorted(self.tags, tag)
        arm_m = (self.arms_m - [0, 0, self.under_tags_m])[radio].T
        arm_m[axes:] = 0
        return Arms(radio, arm_m)

    def share_of(self, measured: Measurements) -> Measurements:
        """Return the epochs of its tags."""
        return measured.select(np.flatnonzero(np.isin(measured.epochs.tag, self.tags)))

    def as_its_own(self, measured: Measurements) -> Measurements:
        """Return its tags' epochs as rounds of the body itself."""
        epochs = replace(measured.epochs, tag=np.full(len(measured.epochs), self.code))
        return replace(measured, epochs=epochs, is_blink=np.zeros(len(epochs), dtype=bool))
