"""Give each epoch its row: a position with its sigmas, or a status that says why not."""

from collections import Counter
from dataclasses import dataclass, field, replace
from itertools import combinations
from typing import Any

import numpy as np
import pyarrow as pa

from owrcli.common import algebra
from owrcli.common.arrays import Bools, Floats, Ints, changes, stable_order, take
from owrcli.estimation.fixes.block import pick, unknowns
from owrcli.estimation.fixes.checks import check_sigmas
from owrcli.estimation.fixes.estimates import Estimates
from owrcli.estimation.fixes.neighbours import shared_tags
from owrcli.estimation.fixes.space import Space
from owrcli.estimation.fixes.status import STATUSES, Status, is_placed
from owrcli.estimation.residuals import MeasurementFit
from owrcli.estimation.site.model import Part, Site
from owrcli.formats.arrow import from_codes, from_floats, id_lists
from owrcli.formats.selection import Period
from owrcli.recording.measurements.model import Clock, Epochs, Measurements

# A height is poor if it is this many times worse than an arrival, and than x and y.
_POOR_VDOP = 3.0
_POOR_VDOP_OVER_HDOP = 2
# But one whose 95% bound is within this is as good as any use needs.
GOOD_HEIGHT_M = 0.15
# Among anchors that surround a tag, the horizontal dilution of precision is 1 to 2.
POOR_HDOP = 5.0
# A longer silence than this is long: a walker crosses a room in this time.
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
    few_anchors: int = 0  # with none to spare, so that only a track or an assumed side places them
    slow_tags: int = 0  # after a long silence of their tag
    shared_tags: list[str] = field(default_factory=list)  # ids that two radios use
    mirrored_tags: list[str] = field(default_factory=list)  # on the plane's unusual side at times
    reckoned: int = 0  # placed by odometry alone
    with_wheels: Counter[str] = field(default_factory=Counter)  # by the name of the vehicle
    without_wheels: Counter[str] = field(default_factory=Counter)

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
        self.reckoned += other.reckoned
        self.with_wheels += other.with_wheels
        self.without_wheels += other.without_wheels
        self.shared_tags += [tag for tag in other.shared_tags if tag not in self.shared_tags]
        self.mirrored_tags = list(dict.fromkeys(self.mirrored_tags + other.mirrored_tags))


@dataclass(frozen=True)
class EpochSolutions:
    """What `locate` or `track` found: an estimate for each epoch of `measured`."""

    measured: Measurements
    estimates: Estimates
    left_out: Bools  # one entry for each synced measurement
    unchecked: Bools  # it is a fix with no measurement to spare
    fitted: MeasurementFit  # the epochs as they were measured, which a track's rows need not be
    velocity_m_s: Floats | None = None
    # Only a body has these.
    heading_rad: Floats | None = None  # a row for the yaw, and one for its sigma
    is_reckoned: Bools | None = None  # it rests on odometry alone
    lacks_wheels: Bools | None = None  # the odometry had stopped, or was set aside

    @classmethod
    def of_fixes(
        cls, measured: Measurements, solved: Measurements, fixes: Estimates, left_out: Bools
    ) -> "EpochSolutions":
        """Return each epoch's own fix. `solved` has the measurements as the solver got them."""
        return cls(
            measured=measured,
            estimates=fixes,
            left_out=left_out,
            unchecked=fixes.dof == 0,
            fitted=MeasurementFit(solved, left_out, fixes.position_m, fixes.placed),
        )


def fixes_table(
    solved: EpochSolutions, part: Part, site: Site, names: list[str], period: Period
) -> tuple[Any, RowCounts]:
    """Return the rows of the window's own epochs that are in the period, and their counts."""
    space = part.space
    wanted = period.holds(solved.measured.epochs.time_s) & part.holds(solved.measured.epochs)
    measured = replace(solved.measured, own=solved.measured.own & wanted)
    own = np.flatnonzero(measured.own)
    epochs = take(measured.epochs, own)

    fixes = _with_site_doubts(solved.estimates, space, site)
    heard_enough = measured.sizes >= unknowns(measured.clock, space.axes)
    doubts = replace(fixes.doubts, lacks_clocks=fixes.doubts.unsolved & heard_enough)
    if part.sides is not None:
        unsure_height = doubts.unsure_height | part.sides.is_open(measured.epochs)
        doubts = replace(doubts, unsure_height=unsure_height)
    fixes = replace(fixes, doubts=doubts)
    if len(own) < len(measured.own):
        fixes = pick(fixes, own)
    status = fixes.status
    placed = is_placed(status)
    has_height = status == Status.OK

    def figures(labels: list[str], values: Floats) -> dict[str, Any]:
        """Return columns that are empty in rows with no position, or no height if they need it."""
        return {
            label: from_floats(np.where(has_height if "z" in label else placed, row, np.nan))
            for label, row in zip(labels, values, strict=True)
        }

    position_m = fixes.position_m + space.origin_m[:, None]
    if space.given_height_m is not None:
        position_m[2] = space.given_height_m
    sigma_m, correlation = _sigmas(fixes.covariance_m2)
    hdop, vdop = fixes.dop
    synced = np.isfinite(measured.variance_m2)
    columns = {
        **epochs.columns(names),
        **figures(["x", "y", "z"], position_m),
        "status": from_codes(status, STATUSES),
        "anchors": fixes.used,
        "residual": from_floats(fixes.residual_m),
        **figures(["sigma_x", "sigma_y", "sigma_z"], sigma_m),
        **figures(["corr_xy", "corr_xz", "corr_yz"], correlation),
        "hdop": from_floats(hdop),
        "vdop": from_floats(vdop),
        "left_out": _anchor_lists(measured, np.flatnonzero(synced)[solved.left_out], own, space),
        "unsynced": _anchor_lists(measured, np.flatnonzero(~synced), own, space),
    }
    if solved.velocity_m_s is not None:
        columns |= figures(["vx", "vy", "vz"], solved.velocity_m_s[:, own])
    if solved.heading_rad is not None:
        columns |= figures(["yaw", "sigma_yaw"], solved.heading_rad[:, own])

    # Arrivals need one anchor more than the axes for their clock term, and ranges to rule out a
    # mirror image.
    too_few = measured.sizes[own] < space.axes + 1
    is_blink = measured.is_blink & (measured.clock != Clock.NONE)
    is_diluted = (vdop > _POOR_VDOP) & (vdop > _POOR_VDOP_OVER_HDOP * hdop)
    shared = shared_tags(epochs, np.where(placed, position_m, np.nan))
    counts = RowCounts(
        statuses=Counter(dict(zip(STATUSES, np.bincount(status).tolist(), strict=False))),
        blinks=_count(is_blink[own]),
        unchecked=_count(placed & solved.unchecked[own]),
        at_bounds=_count(placed & fixes.at_bounds),
        poor_height=_count(has_height & is_diluted & (2 * sigma_m[2] > GOOD_HEIGHT_M)),
        poor_geometry=_count((hdop > POOR_HDOP) & ~too_few),
        few_anchors=_count(too_few),
        slow_tags=_rows_after_silence(solved.fitted.measured.epochs, len(own)),
        shared_tags=[names[tag] for tag in shared],
        mirrored_tags=[names[tag] for tag in np.unique(epochs.tag)] if part.is_mirrored else [],
    )
    if solved.is_reckoned is not None and solved.lacks_wheels is not None and len(own):
        vehicle = names[epochs.tag[0]]
        counts.reckoned = _count(placed & solved.is_reckoned[own])
        counts.with_wheels[vehicle] = _count(~solved.lacks_wheels[own])
        counts.without_wheels[vehicle] = _count(solved.lacks_wheels[own])
    return pa.table(columns), counts


def _with_site_doubts(fixes: Estimates, space: Space, site: Site) -> Estimates:
    """Add the doubts, and the variance, of the choices that the site's fit could not make."""
    doubts = fixes.doubts
    covariance_m2 = fixes.covariance_m2
    count = len(fixes.dof)
    if site.rivals:
        apart_m, variance_m2 = site.rivals.at(fixes.position_m + space.origin_m[:, None])
        sigmas = check_sigmas(covariance_m2, apart_m, site.precision.at(fixes.position_m, space))
        doubts = replace(
            doubts,
            site_second_place=sigmas.second_place,
            site_wide_sigma=sigmas.wide_sigma,
            unsure_height=doubts.unsure_height | sigmas.unsure_height,
        )
        covariance_m2 = covariance_m2 + np.eye(space.axes)[..., None] * variance_m2[: space.axes]
    if site.side_ties and space.side_is_open:
        doubts = replace(doubts, unsure_height=np.ones(count, dtype=bool))
    if not site.fits:
        doubts = replace(doubts, site_misfit=np.ones(count, dtype=bool))
    return replace(fixes, doubts=doubts, covariance_m2=covariance_m2)


def _anchor_lists(measured: Measurements, rows: Ints, own: Ints, space: Space) -> Any:
    """Return a column that lists, for each `own` epoch, the anchors of those measurements."""
    rows = rows[np.lexsort((measured.anchor[rows], measured.epoch[rows]))]
    rows = rows[measured.own[measured.epoch[rows]]]
    place = np.searchsorted(own, measured.epoch[rows])
    return id_lists(place, measured.anchor[rows], len(own), space.anchors.ids)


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
    count = covariance_m2.shape[-1]
    sigma_m = np.zeros((3, count))
    correlation = np.zeros((3, count))
    sigma_m[:axes] = np.sqrt(np.maximum(algebra.diagonal(covariance_m2), 1e-30))
    for row, (i, j) in enumerate(combinations(range(axes), 2)):
        correlation[row] = covariance_m2[i, j] / (sigma_m[i] * sigma_m[j])
    return sigma_m, correlation
