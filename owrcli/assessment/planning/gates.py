"""The limits that --max sets on a plan's figures."""

from collections.abc import Sequence

from owrcli.assessment.planning.document import Plan
from owrcli.assessment.reporting.document import KINDS_OF_FIX, KINDS_WITH_HEIGHT, STATISTICS, Gate
from owrcli.common import allowed
from owrcli.errors import OwrError

# The figures that are shares of the floor. Each must reach its limit.
SHARES = ("coverage", "availability", "heights", "checked")
# An error is predicted only where there is a position. So a limit on it also asks for one on this
# share of the floor, unless the user gives that share.
_USUAL_SHARE = 0.95


def checked_plan_limit(figure: str, limit: float) -> tuple[str, float]:
    """Return a figure's short name and its limit as a number, or refuse them."""
    figure = figure.removeprefix("errors.")
    kind, _, statistic = figure.partition(".")
    if figure in SHARES:
        return figure, allowed.Interval(0, 1).check(f"the limit on {figure}", limit)
    if kind not in KINDS_OF_FIX or statistic not in STATISTICS:
        raise OwrError(
            f'A plan has no figure "{figure}". Give {", ".join(SHARES)}, or one like '
            f"horizontal.p95. Before the dot: {', '.join(KINDS_OF_FIX)}. "
            f"After it: {', '.join(STATISTICS)}."
        )
    return figure, allowed.FIGURE_LIMIT.check(f"the limit on {figure}", limit)


def plan_gates(plan: Plan, limits: Sequence[tuple[str, float]]) -> list[Gate]:
    """Test each figure. One that could not be predicted fails."""
    given = {figure for figure, _ in limits}
    kinds = {figure.partition(".")[0] for figure in given}
    implied = []
    if "horizontal" in kinds and not given & {"availability", "coverage"}:
        implied.append(("availability", _USUAL_SHARE))
    if kinds & set(KINDS_WITH_HEIGHT) and "heights" not in given:
        implied.append(("heights", _USUAL_SHARE))
    return [_gate(plan, figure, limit) for figure, limit in (*limits, *implied)]


def _gate(plan: Plan, figure: str, limit: float) -> Gate:
    if figure in SHARES:
        value = getattr(plan, figure)
        passed = value >= limit
    else:
        kind, statistic = figure.split(".")
        statistics = getattr(plan.errors, kind)
        value = getattr(statistics, statistic) if statistics else None
        passed = value is not None and value <= limit
    return Gate(run="plan", figure=figure, limit=limit, value=value, passed=passed)
