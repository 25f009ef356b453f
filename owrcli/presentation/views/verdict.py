"""A report's verdict and its limits, in a customer's words and units."""

from owrcli.assessment.reporting.document import LABELS, Gate, Report, Run
from owrcli.assessment.reporting.figures import headline_kind
from owrcli.assessment.reporting.gates import HEADING, MISSED_STOPS, SHARES
from owrcli.assessment.reporting.stops import missed_stops, stop_label
from owrcli.common.text import counted, length, listing, short_paths
from owrcli.presentation.views.sheet import Sheet, percent

# What each statistic of an error asks for.
_DEMANDS = {
    "mean": "Mean {} error at most {}",
    "rms": "RMS {} error at most {}",
    "p50": "Half of the {} errors within {}",
    "p95": "95% of the {} errors within {}",
    "max": "Every {} error within {}",
}


def headline(report: Report) -> str:
    """Return the verdict in a few words."""
    if report.verdict == "failed":
        failed = sum(not gate.passed for gate in report.gates)
        if len(report.gates) == 1:
            return "failed its limit"
        return f"failed {failed} of {len(report.gates)} limits"
    if report.verdict == "passed":
        return "passed, but with doubts" if report.doubts else "passed every limit"
    return report.verdict


def run_names(report: Report) -> dict[str, str]:
    """Return a short name for each of the runs that are compared, by its full one."""
    names = [run.name for run in report.runs]
    return dict(zip(names, short_paths(names), strict=True))


def accuracy(run: Run) -> str:
    """Say for how much of the time a run can be used, and how good it is."""
    what = "a position" if run.table == "fixes" else f"a usable {run.table.removesuffix('s')}"
    return f"There is {what} for {percent(run.availability)} of {counted_time(run)}. {_errors(run)}"


def counted_time(run: Run) -> str:
    """Return what a run's availability is a share of."""
    return "the time on the marks" if run.stops and run.counts.matched else "the time"


def _errors(run: Run) -> str:
    kind = headline_kind(run)
    if kind is None:
        return estimate(run) or "No truth was matched, so the error is not measured."
    errors = getattr(run.errors, kind)
    return (
        f"The {LABELS[kind]} error is {length(errors.p50)} at the median, and within "
        f"{length(errors.p95)} for 95%."
    )


def estimate(run: Run) -> str:
    """Say what accuracy the sigmas imply, or nothing if there are none."""
    horizontal = run.estimated.horizontal
    if horizontal is None:
        return ""
    return (
        f"The horizontal error should be about {length(horizontal.p50)} at the median, and within "
        f"{length(horizontal.p95)} for 95%. That is an estimate from the positions' own "
        "uncertainties, since no truth was matched."
    )


def demand(gate: Gate) -> str:
    """Return what a limit asks for."""
    if gate.figure == MISSED_STOPS:
        return "A position at every mark"
    if gate.figure == "availability":
        return f"A position for at least {100 * gate.limit:g}% of the time"
    if gate.figure == "unavailability":
        return f"No position for at most {100 * gate.limit:g}% of the time"
    kind, statistic = gate.figure.split(".")
    if kind == HEADING:
        return _DEMANDS[statistic].format(HEADING, f"{gate.limit:g} degrees")
    limit = f"{gate.limit:g} m" if gate.limit >= 1 else f"{100 * gate.limit:g} cm"
    return _DEMANDS[statistic].format(LABELS[kind], limit)


def measurement(gate: Gate, report: Report) -> str:
    """Return what was measured, with digits enough to show on which side of the limit it is."""
    if gate.figure == MISSED_STOPS:
        run = next((run for run in report.runs if run.name == gate.run), report)
        return f"none at {listing(map(stop_label, missed_stops(run)))}"
    if gate.value is None:
        return "not measured"
    if gate.figure in SHARES:
        return f"{told_apart(100 * gate.value, 100 * gate.limit, decimals=1)}%"
    if gate.figure.startswith(HEADING):
        return f"{told_apart(gate.value, gate.limit, decimals=1)} degrees"
    if gate.limit >= 1:
        return f"{told_apart(gate.value, gate.limit, decimals=2)} m"
    return f"{told_apart(100 * gate.value, 100 * gate.limit, decimals=1)} cm"


def told_apart(value: float, limit: float, decimals: int) -> str:
    for shown in range(decimals, decimals + 4):
        if round(value, shown) != round(limit, shown):
            return f"{value:,.{shown}f}"
    return f"{value:,.{decimals}f}"


def describe_failure(gate: Gate, report: Report) -> str:
    """Set a limit beside what was measured, with the figure's name as --max has it."""
    figure = "there" if gate.figure == MISSED_STOPS else gate.figure
    return f"{demand(gate)} was wanted, but {figure} is {measurement(gate, report)}."


def add_limits(sheet: Sheet, report: Report) -> None:
    """Add the outcome of each limit. The run is named only where there are several."""
    names = run_names(report)
    rows = []
    for gate in report.gates:
        outcome = "passed" if gate.passed else "FAILED"
        of_run = f"{names[gate.run]}: " if names else ""
        rows.append([outcome, f"{of_run}{demand(gate)}", measurement(gate, report)])
    if rows:
        sheet.heading("Limits, and what was measured")
        sheet.table(["", "", ""], rows, left=(0, 1, 2))


def tag_summary(run: Run, name: str) -> str:
    """Give one tag's figures in a sentence or two, or nothing if the run has none for it."""
    tag = run.tags.get(name)
    if tag is None:
        return ""
    said = counted(tag.frames, "row")
    if tag.availability is not None:
        said += f", and a position for {percent(tag.availability)} of its time"
    for what, errors in (("error", tag.errors), ("scatter", tag.scatter)):
        for kind in ("horizontal", "vertical")[: 1 if run.fixed_height else 2]:
            if sizes := getattr(errors, kind):
                said += f". {kind.capitalize()} {what} {length(sizes.p50)} at the median, and "
                said += f"{length(sizes.p95)} for 95%"
        if errors.horizontal:
            break
    if tag.path_length is not None:
        said += f". It went {length(tag.path_length)}"
    return f"{said}."
