"""Where a body's radios are, given where the body is and how it is turned.

A body at c with yaw psi is taken to be level. A radio on the lever arm l is then at

    p = c + R(psi) l,    d p / d psi = (-y, x, 0) of R(psi) l                              (1)

A lone tag is a body with one radio, no arm and no yaw.
"""

from dataclasses import dataclass

import numpy as np

from owrcli.common.arrays import Floats, Ints


@dataclass(frozen=True)
class Arms:
    """For each of a body's epochs: the radio that made it, counted from 0, and that radio's arm."""

    radio: Ints
    arm_m: Floats  # a row for each of x, y and z

    def turned_m(self, yaw_rad: Floats) -> Floats:
        """Return R l at each epoch."""
        on_floor_m = (self.arm_m[0] + 1j * self.arm_m[1]) * np.exp(1j * yaw_rad)
        return np.stack([on_floor_m.real, on_floor_m.imag, self.arm_m[2]])

    def with_yaw(self, jacobian: Floats, yaw_rad: Floats) -> Floats:
        """Add the derivative by yaw to the ranges' derivatives by p, as [axis, anchor, epoch]."""
        x_m, y_m, _ = self.turned_m(yaw_rad)
        return np.concatenate([jacobian, [jacobian[1] * x_m - jacobian[0] * y_m]])
