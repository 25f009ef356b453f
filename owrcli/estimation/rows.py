"""Give each epoch its row: a position with its sigmas, or a status that says why not."""

from collections import Counter
from dataclasses import dataclass, field, replace
from itertools import combinations
from typing import Any

import numpy as np
import pyarrow as pa

from owrcli.common import algebra
from owrcli.common.arrays import Bools, Floats, changes, stable_order, take
from owrcli.estimation.fixes.block import pick, unknowns
from owrcli.estimation.fixes.estimates import Estimates
from owrcli.estimation.fixes.neighbours import shared_tags
from owrcli.estimation.fixes.space import Space
from owrcli.estimation.fixes.status import STATUSES, Status, is_placed, status_of
from owrcli.estimation.residuals import MeasurementFit
from owrcli.estimation.site.model import Site
from owrcli.formats.arrow import from_codes, from_floats, id_lists
from owrcli.formats.selection import Period
from owrcli.recording.measurements.model import Clock, Epochs, Measurements

# A height that is this many times worse than an arrival, and twice as bad as x and y, is poor.
_POOR_VDOP = 3.0
# Among anchors that surround a tag, the horizontal dilution of precision is 1 to 2.
POOR_HDOP = 5.0
# A walker crosses a room in this time.
SLOW_S = 10.0


@dataclass
class RowCounts:
    """How many rows have each status, and each trouble that their status need not show."""

    statuses: Counter[str] = field(default_factory=Counter)
    blinks: int = 0  # the others are rounds, or steps of a track
    unchecked: int = 0  # placed with no anchor to spare
    at_bounds: int = 0
    poor_height: int = 0
    poor_geometry: int = 0
    few_anchors: int = 0
    slow_tags: int = 0  # after a long silence of their tag
    shared_tags: list[str] = field(default_factory=list)  # ids that two radios use

    @property
    def rows(self) -> int:
        return self.statuses.total()

    def add(self, other: "RowCounts") -> None:
        self.statuses.update(other.statuses)
        self.blinks += other.blinks
        self.unchecked += other.unchecked
        self.at_bounds += other.at_bounds
        self.poor_height += other.poor_height
        self.poor_geometry += other.poor_geometry
        self.few_anchors += other.few_anchors
        self.slow_tags += other.slow_tags
        self.shared_tags += [tag for tag in other.shared_tags if tag not in self.shared_tags]


@dataclass(frozen=True)
class EpochSolutions:
    """An estimate for each epoch of `measured`. `left_out` marks its synced measurements."""

    measured: Measurements
    estimates: Estimates
    left_out: Bools
    unchecked: Bools
    fitted: MeasurementFit  # the epochs as they were measured, which a track's rows need not be
    velocity_m_s: Floats | None = None


def _under_the_rivals(fixes: Estimates, space: Space, site: Site) -> Estimates:
    """Give no position that depends on a choice which the site's fit could not make."""
    status, covariance_m2 = fixes.status, fixes.covariance_m2
    if site.rivals:
        apart_m, variance_m2 = site.rivals.at(fixes.position_m + space.origin_m[:, None])
        worse = status_of(covariance_m2, apart_m, site.precision.at(fixes.position_m, space), {})
        status = np.where(fixes.ok & (worse != Status.OK), worse, status)
        covariance_m2 = covariance_m2 + np.eye(space.axes)[..., None] * variance_m2[: space.axes]
    if site.side_ties and space.side_is_open:
        status = np.where(status == Status.OK, int(Status.HORIZONTAL), status)
    if not site.fits:
        status = np.where(is_placed(status), int(Status.INCONSISTENT), status)
    return replace(fixes, status=status, covariance_m2=covariance_m2)


def fixes_table(
    solved: EpochSolutions, space: Space, site: Site, names: list[str], period: Period
) -> tuple[Any, RowCounts]:
    """Return the rows of the window's own epochs, and their counts."""
    measured = replace(
        solved.measured, own=solved.measured.own & period.holds(solved.measured.epochs.time_s)
    )
    own = np.flatnonzero(measured.own)
    fixes = _under_the_rivals(solved.estimates, space, site)
    heard_enough = measured.sizes >= unknowns(measured.clock, space.axes)
    lacks_clocks = (fixes.status == Status.INSUFFICIENT) & heard_enough
    status = np.where(lacks_clocks, int(Status.UNSYNCED), fixes.status)[own]
    fixes = fixes if len(own) == len(measured.own) else pick(fixes, own)
    ok, synced = is_placed(status), np.isfinite(measured.variance_m2)

    def if_ok(labels: str, values: Floats) -> dict[str, Any]:
        """A horizontal row has no figure that involves z."""
        return {
            name: from_floats(np.where(status == Status.OK if "z" in name else ok, row, np.nan))
            for name, row in zip(labels.split(), values, strict=True)
        }

    def listed(rows: Any) -> Any:
        rows = rows[np.lexsort((measured.anchor[rows], measured.epoch[rows]))]
        rows = rows[measured.own[measured.epoch[rows]]]
        place = np.searchsorted(own, measured.epoch[rows])
        return id_lists(place, measured.anchor[rows], len(own), space.anchors.ids)

    position_m = fixes.position_m + space.origin_m[:, None]
    if space.given_height_m is not None:
        position_m[2] = space.given_height_m
    sigma_m, correlation = _sigmas(fixes.covariance_m2)
    left_out = np.flatnonzero(synced)[solved.left_out]
    columns = (
        take(measured.epochs, own).columns(names)
        | if_ok("x y z", position_m)
        | {"status": from_codes(status, STATUSES), "anchors": fixes.used}
        | {"residual": from_floats(fixes.residual_m)}
        | if_ok("sigma_x sigma_y sigma_z", sigma_m)
        | if_ok("corr_xy corr_xz corr_yz", correlation)
        | {"hdop": from_floats(fixes.dop[0]), "vdop": from_floats(fixes.dop[1])}
        | {"left_out": listed(left_out), "unsynced": listed(np.flatnonzero(~synced))}
    )
    if solved.velocity_m_s is not None:
        columns |= if_ok("vx vy vz", solved.velocity_m_s[:, own])
    # Ranges to as few anchors as there are unknowns leave a mirror image.
    too_few = measured.sizes < unknowns(measured.clock, space.axes) + (measured.clock == Clock.NONE)
    too_few = too_few[own]
    hdop, vdop = fixes.dop
    is_blink = measured.is_blink & (measured.clock != Clock.NONE)
    shared = shared_tags(take(measured.epochs, own), np.where(ok, position_m, np.nan))
    counts = RowCounts(
        statuses=Counter(dict(zip(STATUSES, np.bincount(status).tolist(), strict=False))),
        blinks=_count(is_blink[own]),
        unchecked=_count(ok & solved.unchecked[own]),
        at_bounds=_count(ok & fixes.at_bounds),
        poor_height=_count((vdop > _POOR_VDOP) & (vdop > 2 * hdop)),
        poor_geometry=_count((hdop > POOR_HDOP) & ~too_few),
        few_anchors=_count(too_few),
        slow_tags=_rows_after_silence(solved.fitted.measured.epochs, len(own)),
        shared_tags=[names[tag] for tag in shared],
    )
    return pa.table(columns), counts


def _count(marks: Bools) -> int:
    return int(np.count_nonzero(marks))


def _rows_after_silence(epochs: Epochs, rows: int) -> int:
    """Scale the share of epochs that end a long silence to the rows, of which a track has more."""
    order = stable_order(epochs.tag)
    waits_s = np.diff(epochs.time_s[order], prepend=0)[~changes(epochs.tag[order])]
    return round(rows * _count(waits_s > SLOW_S) / max(len(waits_s), 1))


def _sigmas(covariance_m2: Floats) -> tuple[Floats, Floats]:
    """Return three sigmas and three correlations. Those of a given height are zero."""
    axes = len(covariance_m2)
    sigma_m, correlation = np.zeros((2, 3, covariance_m2.shape[-1]))
    sigma_m[:axes] = np.sqrt(np.maximum(algebra.diagonal(covariance_m2), 1e-30))
    for row, (i, j) in enumerate(combinations(range(axes), 2)):
        correlation[row] = covariance_m2[i, j] / (sigma_m[i] * sigma_m[j])
    return sigma_m, correlation
