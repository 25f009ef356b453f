"""The unit in which a report's tables show lengths."""

from dataclasses import dataclass

import numpy as np

from owrcli.assessment.reporting.document import KINDS, STATISTICS, Run, Statistics
from owrcli.presentation.views.sheet import number

# A run with neither errors nor scatter is shown as if they were this large.
_USUAL_ERROR_M = 0.1


@dataclass(frozen=True)
class Unit:
    """Centimetres or metres, and how many decimals to show."""

    name: str
    scale: float  # how many of it make a metre
    decimals: int

    @classmethod
    def suiting(cls, run: Run) -> "Unit":
        """Choose so that the run's typical error, or else its scatter, shows a few digits."""
        typical_m = _typical_m(run)
        if typical_m >= 1:
            return cls("m", scale=1.0, decimals=2)
        if typical_m >= 0.02:
            return cls("cm", scale=100.0, decimals=1)
        if typical_m >= 0.005:
            return cls("cm", scale=100.0, decimals=2)
        return cls("cm", scale=100.0, decimals=3)

    def number(self, length_m: float | None, sign: str = "") -> str:
        """Return a length in this unit, without its name."""
        return number(length_m, self.decimals, self.scale, sign)

    def statistic(self, statistics: Statistics | None, name: str) -> str:
        """Return the statistic of this name, or a dash if nothing was measured."""
        return self.number(getattr(statistics, name) if statistics else None)

    def statistics(self, statistics: Statistics | None) -> list[str]:
        """Return a cell for each of `STATISTICS`."""
        return [self.statistic(statistics, name) for name in STATISTICS]

    def percentiles(self, statistics: Statistics | None) -> list[str]:
        """Return the cells for p50 and p95."""
        return [self.statistic(statistics, "p50"), self.statistic(statistics, "p95")]


def _typical_m(run: Run) -> float:
    errors = [getattr(run.errors, kind) for kind in KINDS]
    scatters = [tag.scatter.horizontal for tag in run.tags.values()]
    for measured in (errors, scatters):
        medians_m = [statistics.p50 for statistics in measured if statistics]
        if medians_m:
            return float(np.quantile(medians_m, 0.5, method="lower"))
    return _USUAL_ERROR_M
