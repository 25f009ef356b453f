"""Give each epoch its row: a position with its sigmas, or a status that says why not."""

from collections import Counter
from dataclasses import dataclass, replace
from itertools import combinations
from typing import Any

import numpy as np
import pyarrow as pa

from owrcli.common import algebra
from owrcli.common.arrays import Bools, Floats, take
from owrcli.estimation.fixes.block import pick, unknowns
from owrcli.estimation.fixes.estimates import Estimates
from owrcli.estimation.fixes.neighbours import shared_tags
from owrcli.estimation.fixes.space import Space
from owrcli.estimation.fixes.status import STATUSES, Status, is_placed, status_of
from owrcli.estimation.rows.advice import SHARED, troubles
from owrcli.estimation.rows.residuals import Fitted
from owrcli.estimation.site.model import Site
from owrcli.formats.arrow import from_codes, from_floats, id_lists
from owrcli.formats.period import Period
from owrcli.recording.measurements.model import Clock, Measurements


@dataclass(frozen=True)
class Solved:
    """An estimate for each epoch of `measured`. `left_out` marks its synced measurements."""

    measured: Measurements
    estimates: Estimates
    left_out: Bools
    unchecked: Bools
    fitted: Fitted  # the epochs as they were measured, which a track's rows need not be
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
    solved: Solved, space: Space, site: Site, names: list[str], period: Period
) -> tuple[Any, Counter[str]]:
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
    counts = Counter(dict(zip(STATUSES, np.bincount(status).tolist(), strict=False)))
    shared = shared_tags(take(measured.epochs, own), np.where(ok, position_m, np.nan))
    counts.update(f"{SHARED}{names[tag]}" for tag in shared)
    counts.update(
        rows=len(own),
        blinks=int(np.count_nonzero((measured.is_blink & (measured.clock != Clock.NONE))[own])),
        unchecked=int(np.count_nonzero(ok & solved.unchecked[own])),
        at_bounds=int(np.count_nonzero(ok & fixes.at_bounds)),
        **troubles(solved.fitted.measured.epochs, fixes.dop, too_few[own]),
    )
    return pa.table(columns), counts


def _sigmas(covariance_m2: Floats) -> tuple[Floats, Floats]:
    """Return three sigmas and three correlations. Those of a given height are zero."""
    axes = len(covariance_m2)
    sigma_m, correlation = np.zeros((2, 3, covariance_m2.shape[-1]))
    sigma_m[:axes] = np.sqrt(np.maximum(algebra.diagonal(covariance_m2), 1e-30))
    for row, (i, j) in enumerate(combinations(range(axes), 2)):
        correlation[row] = covariance_m2[i, j] / (sigma_m[i] * sigma_m[j])
    return sigma_m, correlation
