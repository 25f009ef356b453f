"""The limits that --max sets on a report's figures."""

from collections.abc import Sequence

from owrcli.assessment.reporting.document import KINDS, STATISTICS, Gate, Run
from owrcli.assessment.reporting.stops import missed_stops
from owrcli.common import allowed
from owrcli.errors import OwrError

# The figures that are shares. All others are lengths, and are named like spatial.p95.
SHARES = ("availability", "unavailability")
# This one is in degrees, and is named like heading.rms.
HEADING = "heading"
# The figure of the limit that need not be given.
MISSED_STOPS = "missed_stops"
# Times are rounded, so a share of them is compared with its limit to only this many decimals.
_SHARE_DECIMALS = 6


def checked_limit(figure: str, limit: float) -> tuple[str, float]:
    """Return a figure's short name and its limit as a number, or refuse them."""
    limit = allowed.FIGURE_LIMIT.check(f"the limit on {figure}", limit)
    figure = figure.removeprefix("errors.")
    kind, _, statistic = figure.partition(".")
    if figure in SHARES:
        if not 0 <= limit <= 1:
            raise OwrError(f"The limit on {figure} is {limit:g}. Give a share from 0 to 1.")
    elif kind not in (*KINDS, HEADING) or statistic not in STATISTICS:
        raise OwrError(
            f'There is no figure "{figure}". Give {" or ".join(SHARES)}, or one like spatial.p95. '
            f"Before the dot: {', '.join([*KINDS, HEADING])}. After it: {', '.join(STATISTICS)}."
        )
    return figure, limit


def apply_limits(run: Run, limits: Sequence[tuple[str, float]]) -> list[Gate]:
    """Test each figure. Whatever the limits are, a stop with no position fails as well."""
    gates = [_apply_limit(run, figure, limit) for figure, limit in limits]
    missed = len(missed_stops(run))
    if gates and missed:
        gates.append(Gate(run=run.name, figure=MISSED_STOPS, limit=0, value=missed, passed=False))
    return gates


def _apply_limit(run: Run, figure: str, limit: float) -> Gate:
    """Test one figure. Availability must reach its limit, and no other figure may exceed its own.

    A figure that could not be measured fails.
    """
    value = _value(run, figure)
    if value is None:
        passed = False
    elif figure == "availability":
        passed = value >= limit
    else:
        passed = value <= limit
    return Gate(run=run.name, figure=figure, limit=limit, value=value, passed=passed)


def _value(run: Run, figure: str) -> float | None:
    if figure == "availability":
        return round(run.availability, _SHARE_DECIMALS)
    if figure == "unavailability":
        return round(1 - run.availability, _SHARE_DECIMALS)
    kind, statistic = figure.split(".")
    if kind == HEADING:
        return getattr(run.heading.errors_deg, statistic) if run.heading else None
    statistics = getattr(run.errors, kind)
    return getattr(statistics, statistic) if statistics else None
