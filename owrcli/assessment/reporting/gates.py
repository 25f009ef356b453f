"""The limits that --max sets on a report's figures."""

from owrcli.assessment.reporting.document import KINDS, STATISTICS, Gate, Run
from owrcli.common import allowed
from owrcli.errors import OwrError

# The figures that are shares. All others are lengths, and are named like spatial.p95.
SHARES = ("availability", "unavailability")


def checked_limit(figure: str, limit: float) -> tuple[str, float]:
    """Return a figure's short name and its limit as a number, or refuse them."""
    limit = allowed.FIGURE_LIMIT.check(f"the limit on {figure}", limit)
    figure = figure.removeprefix("errors.")
    kind, _, statistic = figure.partition(".")
    if figure in SHARES:
        if not 0 <= limit <= 1:
            raise OwrError(f"The limit on {figure} is {limit:g}. Give a share from 0 to 1.")
    elif kind not in KINDS or statistic not in STATISTICS:
        raise OwrError(
            f'There is no figure "{figure}". Give {" or ".join(SHARES)}, or one like spatial.p95. '
            f"Before the dot: {', '.join(KINDS)}. After it: {', '.join(STATISTICS)}."
        )
    return figure, limit


def apply_limit(run: Run, figure: str, limit: float) -> Gate:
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
        return run.availability
    if figure == "unavailability":
        return (run.counts.frames - run.counts.solved) / run.counts.frames
    kind, statistic = figure.split(".")
    statistics = getattr(run.errors, kind)
    return getattr(statistics, statistic) if statistics else None


def describe_gate(gate: Gate) -> str:
    """Return a sentence that sets a gate's value beside its limit."""
    unit = "" if gate.figure in SHARES else " m"
    if gate.value is None:
        outcome = "could not be measured (no matches, or no z)"
    else:
        outcome = f"is {gate.value:.4g}{unit}"
    at_least = "at least " if gate.figure == "availability" else ""
    return f"{gate.figure} {outcome}; the limit is {at_least}{gate.limit:g}{unit}."
