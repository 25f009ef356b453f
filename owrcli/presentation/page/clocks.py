"""What the page draws of the anchors' clocks."""

from typing import Any

import numpy as np

from owrcli.assessment.timing.document import METHODS, ClockReport
from owrcli.common.text import printable
from owrcli.presentation.page.numbers import listed

# The chart has this many clocks, those that wander most first.
_MOST_CLOCKS = 40


def clock_data(report: ClockReport) -> dict[str, Any]:
    """Return the Allan deviations in parts in 10^9, and the timing errors in centimetres."""
    clocks = sorted(report.anchors.items(), key=lambda item: -(item[1].wander or 0))
    allan = [
        {
            "name": printable(name),
            "tau": [point.tau for point in clock.allan],
            "deviation": listed(1e9 * np.array([point.deviation for point in clock.allan]), 6),
        }
        for name, clock in clocks[:_MOST_CLOCKS]
        if clock.allan
    ]
    errors_m = {
        method: np.array([getattr(row, method) for row in report.timing], dtype=float)
        for method in METHODS
    }
    return {
        "allan": allan,
        "intervals": listed(np.array([row.interval for row in report.timing])),
        "errors": {method: listed(100 * error_m) for method, error_m in errors_m.items()},
        "noise": round(100 * report.noise, 4),
    }
