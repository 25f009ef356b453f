"""Each measurement's residual: how much longer it reads than its tag's position implies.

    residual = value - |p - anchor| - clock term

The site's delays and biases are off the value already. An epoch's clock term is the mean misfit of
the measurements that were used, and zero for ranges.
"""

from dataclasses import dataclass
from typing import Any

import numpy as np
import pyarrow as pa

from owrcli.common.arrays import Bools, Floats, Ints, group_mean
from owrcli.estimation.fixes.space import Space
from owrcli.estimation.fixes.status import is_placed
from owrcli.formats.arrow import from_codes, from_floats
from owrcli.formats.period import Period
from owrcli.recording.measurements.model import Clock, Measurements


@dataclass(frozen=True)
class Fitted:
    """Synced measurements, which of them were left out, and each epoch's position and status."""

    found: Measurements
    left_out: Bools
    position_m: Floats
    status: Ints


@dataclass(frozen=True)
class Residuals:
    """One row a measurement. `place_m` has the tag's x and y."""

    tag: Ints
    time_s: Floats
    anchor: Ints
    residual_m: Floats
    blocked: Bools
    place_m: Floats

    def table(self, tags: list[str], anchors: list[str]) -> Any:
        return pa.table(
            {
                "tag": from_codes(self.tag, tags),
                "time": from_floats(self.time_s),
                "anchor": from_codes(self.anchor, anchors),
                "residual": from_floats(self.residual_m),
                "status": from_codes(self.blocked.astype(np.int8), ["used", "left_out"]),
                "x": from_floats(self.place_m[:, 0]),
                "y": from_floats(self.place_m[:, 1]),
            }
        )


def residuals_of(fitted: Fitted, space: Space, period: Period) -> Residuals:
    """Return those of the window's own epochs that have a position."""
    found = fitted.found
    position_m = (fitted.position_m.T + space.origin_m)[found.epoch]
    towards_m = position_m - space.anchors.position_m[found.anchor]
    misfit_m = found.value_m - np.sqrt(np.einsum("ij,ij->i", towards_m, towards_m))
    clock_m = group_mean(found.epoch, np.nan_to_num(misfit_m), len(found.epochs), ~fitted.left_out)
    misfit_m -= np.where(found.clock == Clock.NONE, 0, clock_m)[found.epoch]
    wanted = found.own & is_placed(fitted.status) & period.holds(found.epochs.time_s)
    rows = np.flatnonzero(wanted[found.epoch] & np.isfinite(misfit_m))
    epoch = found.epoch[rows]
    return Residuals(
        tag=found.epochs.tag[epoch].astype(np.int32),
        time_s=found.epochs.time_s[epoch],
        anchor=found.anchor[rows].astype(np.int16),
        residual_m=misfit_m[rows].astype(np.float32),
        blocked=fitted.left_out[rows],
        place_m=position_m[rows, :2],
    )
