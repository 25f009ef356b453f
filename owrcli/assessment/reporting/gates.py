"""Limits on a report's figures."""

from owrcli.assessment.reporting.document import KINDS, STATISTICS, Gate, Run
from owrcli.common import allowed
from owrcli.errors import OwrError

SHARES = ("availability", "unavailability")


def checked(figure: str, limit: float | str) -> tuple[str, float]:
    limit = allowed.FIGURE_LIMIT.check(f"the limit on {figure}", limit)
    figure = figure.removeprefix("errors.")
    kind, _, name = figure.partition(".")
    if figure in SHARES and not 0 <= limit <= 1:
        raise OwrError(f"The limit on {figure} is {limit:g}. Give a share from 0 to 1.")
    if figure not in SHARES and (kind not in KINDS or name not in STATISTICS):
        raise OwrError(
            f'There is no figure "{figure}". Give {" or ".join(SHARES)}, or one like spatial.p95. '
            f"Before the dot: {', '.join(KINDS)}. After it: {', '.join(STATISTICS)}."
        )
    return figure, limit


def gate(run: Run, figure: str, limit: float) -> Gate:
    """Only availability must be over its limit. A figure that could not be measured fails."""
    if figure == "availability":
        return Gate(run.name, figure, limit, run.availability, run.availability >= limit)
    value: float | None = (run.counts.frames - run.counts.solved) / run.counts.frames
    if figure not in SHARES:
        kind, name = figure.split(".")
        value = getattr(getattr(run.errors, kind), name, None)
    return Gate(run.name, figure, limit, value, value is not None and value <= limit)


def spelled(gate: Gate) -> str:
    unit = "" if gate.figure in SHARES else " m"
    value = f"is {gate.value:.4g}{unit}" if gate.value is not None else None
    least = "at least " if gate.figure == "availability" else ""
    return (
        f"{gate.figure} {value or 'could not be measured (no matches, or no z)'}; the limit is "
        f"{least}{gate.limit:g}{unit}."
    )
