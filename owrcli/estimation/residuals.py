"""Each measurement's residual: how much longer it reads than its tag's position implies.

    residual = value - |p - anchor| - clock term

The site's delays and biases are off the value already. An epoch's clock term is the mean misfit of
the measurements that were used, and zero for ranges.
"""

from collections.abc import Iterable, Iterator
from dataclasses import dataclass
from typing import Any

import numpy as np
import pyarrow as pa

from owrcli.common.arrays import Bools, Floats, Ints
from owrcli.common.spool import Shelf
from owrcli.estimation.fixes.space import Space
from owrcli.formats.anchors import Anchors
from owrcli.formats.arrow import from_codes, from_floats
from owrcli.formats.selection import Period
from owrcli.recording.measurements.model import Measurements


@dataclass(frozen=True)
class MeasurementFit:
    """Synced measurements, which of them were left out, and each epoch's position."""

    measured: Measurements
    left_out: Bools
    position_m: Floats
    placed: Bools  # by the doubts found before those of the site's fit


@dataclass(frozen=True)
class Residuals:
    """Some measurements' residuals, one row each. `place_m` has the tag's x and y."""

    tag: Ints
    time_s: Floats
    anchor: Ints
    residual_m: Floats
    blocked: Bools
    place_m: Floats

    def table(self, tags: list[str], anchors: list[str]) -> Any:
        """Return the rows as users get them, given the names of the codes."""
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


class StoredResiduals:
    """A run's residuals, on disk. `tags` and `anchors` have the names of their codes."""

    def __init__(self, tags: list[str], anchors: Anchors) -> None:
        self.tags = tags
        self.anchors = anchors
        self.parts: Shelf[Residuals] = Shelf()
        self.rows = 0

    def extend(self, parts: Iterable[Residuals]) -> None:
        for part in parts:
            self.parts.append(part)
            self.rows += len(part.tag)

    def tables(self) -> Iterator[Any]:
        for part in self.parts:
            yield part.table(self.tags, self.anchors.ids)


def residuals_of(fitted: MeasurementFit, space: Space, period: Period) -> Residuals:
    """Return the residuals of the window's own epochs that are placed, and in the period."""
    measured = fitted.measured
    position_m = (fitted.position_m.T + space.origin_m)[measured.epoch]
    towards_m = position_m - space.anchors.position_m[measured.anchor]
    misfit_m = measured.value_m - np.sqrt(np.einsum("ij,ij->i", towards_m, towards_m))
    misfit_m -= measured.clock_terms_m(np.nan_to_num(misfit_m), ~fitted.left_out)[measured.epoch]
    wanted = measured.own & fitted.placed & period.holds(measured.epochs.time_s)
    rows = np.flatnonzero(wanted[measured.epoch] & np.isfinite(misfit_m))
    epoch = measured.epoch[rows]
    return Residuals(
        tag=measured.epochs.tag[epoch].astype(np.int32),
        time_s=measured.epochs.time_s[epoch],
        anchor=measured.anchor[rows].astype(np.int16),
        residual_m=misfit_m[rows].astype(np.float32),
        blocked=fitted.left_out[rows],
        place_m=position_m[rows, :2],
    )
