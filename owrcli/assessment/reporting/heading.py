"""Measure the rows' yaw against a truth that has the attitude."""

import numpy as np

from owrcli.assessment.reporting.document import Heading
from owrcli.assessment.reporting.points import FixPoints
from owrcli.assessment.reporting.sizes import SIGMAS_95, Sizes
from owrcli.common.reporter import Reporter

# A yaw in radians is within a turn of 0, and one that was interpolated within half a turn more.
_MOST_RAD = 3 * np.pi


class HeadingTally:
    """Sums up the errors of the yaw, part by part."""

    def __init__(self) -> None:
        self._sizes = Sizes()
        self._unknown = 0
        self._directions = 0j
        self._with_sigma = 0
        self._within_bound = 0
        self._is_not_radians = False

    def add(self, points: FixPoints) -> None:
        self._is_not_radians |= bool(
            (np.abs([points.yaw_rad, points.true_yaw_rad]) > _MOST_RAD).any()
        )
        judged = points.matched & ~np.isnan(points.true_yaw_rad)
        known = judged & ~np.isnan(points.yaw_rad)
        direction = np.exp(1j * (points.yaw_rad - points.true_yaw_rad)[known])
        size_rad = np.abs(np.angle(direction))
        sigma_rad = points.sigma_yaw_rad[known]
        self._sizes.add(np.degrees(size_rad).astype(float))
        self._unknown += int(np.count_nonzero(judged & ~known))
        self._directions += direction.sum()
        self._with_sigma += int(np.count_nonzero(sigma_rad > 0))
        self._within_bound += int(np.count_nonzero(size_rad <= SIGMAS_95 * sigma_rad))

    def figures(self, file: str, reporter: Reporter) -> Heading | None:
        statistics = self._sizes.statistics()
        if statistics is None:
            return None
        if self._is_not_radians:
            text = (
                f"{file}: its yaw or the truth's is too large for radians, so it is not measured."
            )
            reporter.warn("yaw_unit", f"{text} If it is in degrees, give --unit yaw=deg.")
            return None
        return Heading(
            measured=self._sizes.count,
            unknown=self._unknown,
            errors_deg=statistics,
            bias_deg=float(np.angle(self._directions, deg=True)),
            within_sigma=self._within_bound / self._with_sigma if self._with_sigma else None,
        )
