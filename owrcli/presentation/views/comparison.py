"""Several runs side by side: a column for each run, and a row for each figure."""

from collections.abc import Iterator

from owrcli.assessment.reporting.document import KINDS, LABELS, STATISTICS, Errors, Run
from owrcli.assessment.reporting.stops import stop_label
from owrcli.common.text import short_paths
from owrcli.presentation.views.sheet import Sheet, number, percent
from owrcli.presentation.views.unit import Unit


def add_comparison(sheet: Sheet, runs: list[Run], unit: Unit, has_truth: bool) -> None:
    """Add the table, without the figures that no run has. Without truth, it compares the tags."""
    rows = [*_count_rows(runs, has_truth), *_error_rows(runs, unit)]
    rows += _stop_rows(runs, unit)
    if not has_truth:
        for tag in dict.fromkeys(tag for run in runs for tag in run.tags):
            rows += _tag_rows(runs, tag, unit)
    names = short_paths([run.name for run in runs])
    sheet.heading(f"Runs compared (lengths in {unit.name})")
    sheet.table(["", *names], [row for row in rows if set(row[1:]) != {"-"}])


def _count_rows(runs: list[Run], has_truth: bool) -> Iterator[list[str]]:
    yield ["rows", *(f"{run.counts.frames:,}" for run in runs)]
    yield ["solved", *(f"{run.counts.solved:,}" for run in runs)]
    for status in dict.fromkeys(status for run in runs for status in run.counts.unsolved):
        yield [status, *(f"{run.counts.unsolved.get(status, 0):,}" for run in runs)]
    yield ["outages", *(number(len(run.outages) or None, 0) for run in runs)]
    yield ["availability", *(percent(run.availability) for run in runs)]
    if has_truth:
        yield ["matched to truth", *(f"{run.counts.matched:,}" for run in runs)]
    yield ["time offset (s)", *(number(run.time_offset or None, 3, sign="+") for run in runs)]


def _error_rows(runs: list[Run], unit: Unit) -> Iterator[list[str]]:
    for kind in KINDS:
        for name in STATISTICS:
            cells = [unit.statistic(getattr(run.errors, kind), name) for run in runs]
            yield [f"{LABELS[kind]} {name}", *cells]
    sizes_deg = [run.heading.errors_deg.rms if run.heading else None for run in runs]
    yield ["heading rms (degrees)", *map(number, sizes_deg)]


def _stop_rows(runs: list[Run], unit: Unit) -> Iterator[list[str]]:
    """Yield each stop's horizontal p95 in each run."""
    by_run = [{(stop.tag, stop.start): stop for stop in run.stops} for run in runs]
    for key, stop in {key: stop for stops in by_run for key, stop in stops.items()}.items():
        errors = [stops[key].errors.horizontal if key in stops else None for stops in by_run]
        cells = [unit.statistic(one, "p95") if one else "none" for one in errors]
        yield [f"{stop_label(stop)}: horizontal p95", *cells]


def _tag_rows(runs: list[Run], tag: str, unit: Unit) -> Iterator[list[str]]:
    groups = [run.tags.get(tag) for run in runs]
    scatters = [group.scatter if group else Errors() for group in groups]
    for kind in ("horizontal", "vertical"):
        for name in ("p50", "p95"):
            cells = [unit.statistic(getattr(scatter, kind), name) for scatter in scatters]
            yield [f"{tag} {kind} scatter {name}", *cells]
    lengths_m = [group.path_length if group else None for group in groups]
    if any(lengths_m):
        yield [f"{tag} path (m)", *(number(length_m) for length_m in lengths_m)]
