"""Sum up what a layout gives on a floor."""

from collections.abc import Iterator
from dataclasses import dataclass
from typing import Any

import numpy as np
import pyarrow as pa

from owrcli.assessment.planning.assumptions import measurement_sigma_m
from owrcli.assessment.planning.document import Assumptions, Plan, PlannedAnchor, Step, WeakPlace
from owrcli.assessment.planning.errors import P95_PER_RMS, floor_errors
from owrcli.common.arrays import Bools, Floats
from owrcli.common.findings import Finding
from owrcli.common.text import listing
from owrcli.estimation.planning.floor import Coverage, Floor
from owrcli.estimation.planning.prediction import FixModel, Variances
from owrcli.estimation.planning.proposal import cost
from owrcli.estimation.planning.senders import choose_senders, islands
from owrcli.formats.anchors import Anchors
from owrcli.formats.arrow import from_floats

# A floor is judged in at most this many cells, so a larger one gets coarser cells.
MOST_CELLS = 2_500
# This many of the worst places are named, each this share of the floor's diagonal from the others.
_WEAK_PLACES = 3
_WEAK_APART_SHARE = 0.2


@dataclass(frozen=True, kw_only=True)
class Brief:
    """What a layout is for: the floor, the kind of system, and the error that is good enough."""

    floor: Floor
    measure: str
    known_height: bool
    assumed: Assumptions
    target_m: float

    @property
    def model(self) -> FixModel:
        return FixModel(
            has_clock=self.measure == "differences",
            solves_height=not self.known_height,
            sigma_m=measurement_sigma_m(self.assumed),
        )

    @property
    def aim_m(self) -> float:
        """The horizontal RMS error that just meets the target."""
        return self.target_m / P95_PER_RMS

    def coverage(self, anchors: Anchors) -> Coverage:
        return Coverage.of(self.floor, self.floor.cells_m(MOST_CELLS), anchors, self.model)

    def meets_target(self, coverage: Coverage, variances: Variances) -> Bools:
        return coverage.gives_position(variances) & (variances.horizontal_m2 <= self.aim_m**2)


def summarise(brief: Brief, coverage: Coverage, added: int, ceiling_m: float | None) -> Plan:
    """Return the plan of a layout, whose last anchors are the `added` ones."""
    floor = brief.floor
    anchors = coverage.anchors
    given = len(anchors.ids) - added
    tree = choose_senders(coverage.linked) if brief.model.has_clock else None
    without = coverage.prediction.without_each()
    coverage_without = brief.meets_target(coverage, without).mean(axis=1)
    harm = np.lexsort([-cost(without, brief.model, brief.aim_m), coverage_without])
    return Plan(
        area=[*floor.low_m.tolist(), *floor.high_m.tolist()],
        height=floor.height_m,
        known_height=brief.known_height,
        ceiling=ceiling_m,
        cell=((floor.high_m - floor.low_m) / floor.cell_counts(MOST_CELLS)).tolist(),
        measure=brief.measure,
        assumed=brief.assumed,
        target=brief.target_m,
        coverage=float(brief.meets_target(coverage, coverage.variances).mean()),
        availability=float(coverage.has_position.mean()),
        heights=float(coverage.has_height.mean()),
        checked=float(coverage.is_checked.mean()),
        errors=floor_errors(coverage),
        worst=list(_weak_places(coverage)),
        anchors={
            name: PlannedAnchor(
                position=anchors.position_m[n].tolist(),
                added=n >= given,
                seen=float(coverage.in_view[:, n].mean()),
                coverage_without=float(coverage_without[n]),
                hops=None if tree is None else int(tree.hops[n]),
            )
            for n, name in enumerate(anchors.ids)
        },
        most_needed=anchors.ids[harm[0]] if coverage.has_position.any() else None,
        masters=[] if tree is None else [anchors.ids[n] for n in tree.senders],
        steps=list(_steps(brief, coverage, given)) if added else [],
        findings=list(_clock_findings(coverage)) if brief.model.has_clock else [],
    )


def _steps(brief: Brief, whole: Coverage, given: int) -> Iterator[Step]:
    """Yield the figures of the given anchors, and then with each further one."""
    for count in range(given, len(whole.anchors.ids) + 1):
        coverage = whole.of_the_first(count)
        variances = coverage.variances
        has_height = coverage.has_height & brief.model.solves_height
        yield Step(
            anchor=whole.anchors.ids[count - 1] if count > given else None,
            availability=float(coverage.has_position.mean()),
            coverage=float(brief.meets_target(coverage, variances).mean()),
            horizontal=_rms_m(variances.horizontal_m2[coverage.has_position]),
            vertical=_rms_m(variances.vertical_m2[has_height]),
        )


def _rms_m(variance_m2: Floats) -> float | None:
    return float(np.sqrt(variance_m2.mean())) if len(variance_m2) else None


def _weak_places(coverage: Coverage) -> Iterator[WeakPlace]:
    """Yield the worst cells, well apart. The worst of all have no position and fewest anchors."""
    variances = coverage.variances
    places_m = coverage.places_m
    lacking = np.where(coverage.has_position, np.inf, variances.anchors)
    left = np.lexsort([-variances.horizontal_m2, lacking])
    apart_m = _WEAK_APART_SHARE * np.linalg.norm(np.ptp(places_m, axis=0))
    for _ in range(_WEAK_PLACES):
        if len(left) == 0:
            return
        cell = left[0]
        p95_m = P95_PER_RMS * float(np.sqrt(variances.horizontal_m2[cell]))
        yield WeakPlace(
            x=float(places_m[cell, 0]),
            y=float(places_m[cell, 1]),
            anchors=int(variances.anchors[cell]),
            horizontal=p95_m if coverage.has_position[cell] else None,
        )
        left = left[np.linalg.norm(places_m[left] - places_m[cell], axis=1) > apart_m]


def _clock_findings(coverage: Coverage) -> Iterator[Finding]:
    island = islands(coverage.linked)
    is_apart = island != np.bincount(island).argmax()
    if is_apart.any():
        names = [coverage.anchors.ids[n] for n in np.flatnonzero(is_apart)]
        yield Finding(
            "apart",
            f"No clear link joins {listing(names)} to the other anchors, so their clocks cannot be "
            "related to those. Each cell uses only the group that it sees most of. --add 1 seeks a "
            "place that sees both.",
            anchors=names,
        )


def cells_table(coverage: Coverage) -> Any:
    """Return a row for each cell, as --cells writes it."""
    variances = coverage.variances
    has_height = coverage.has_height & coverage.prediction.model.solves_height
    horizontal_m2 = np.where(coverage.has_position, variances.horizontal_m2, np.nan)
    return pa.table(
        {
            "x": coverage.places_m[:, 0],
            "y": coverage.places_m[:, 1],
            "anchors": variances.anchors,
            "horizontal": from_floats(np.sqrt(horizontal_m2)),
            "vertical": from_floats(np.sqrt(np.where(has_height, variances.vertical_m2, np.nan))),
            "checked": coverage.is_checked.astype(int),
        }
    )
