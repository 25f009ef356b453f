"""Report on one or several files, and apply the limits asked for."""

from collections.abc import Iterator, Sequence
from dataclasses import fields, replace
from typing import Any

from owrcli.common.context import Context
from owrcli.errors import OwrError
from owrcli.files.anchors import Anchors
from owrcli.files.inputs import expand
from owrcli.files.reader import TableInput, TableReader, only_tags
from owrcli.files.tables import DIFFERENCES, FIXES, RANGES
from owrcli.measurements.differences import StoredDifferences
from owrcli.measurements.ranges import StoredRanges
from owrcli.reporting.document import Gate, Report, Run
from owrcli.reporting.measure import Measured, TimeOffset, measure_fixes
from owrcli.reporting.ranging import measure_ranging
from owrcli.tracks.stored import collect_fixes
from owrcli.truth.matching import Truth


def measure_all(
    inputs: Sequence[TableInput],
    truth: Truth | None,
    anchors: Anchors | None,
    offset: TimeOffset,
    tags: Sequence[str],
    context: Context,
) -> list[Measured]:
    if offset != 0 and truth is None:
        raise OwrError("--time-offset moves the fixes against the truth. Give --truth too.")
    measured = []
    for given, _ in expand(inputs or ["-"]):
        reader = TableReader(given, [FIXES, DIFFERENCES, RANGES], context)
        if reader.spec is FIXES:
            fixes = collect_fixes(reader.name, only_tags(reader, tags), context)
            measured.append(measure_fixes(fixes, truth, anchors, offset, context))
        elif anchors is None:
            reader.close()
            raise OwrError(
                f"{reader.name} holds {reader.spec.name}, which need the survey. Give --anchors."
            )
        else:
            kind = StoredRanges if reader.spec is RANGES else StoredDifferences
            stored = kind(reader.name, only_tags(reader, tags), anchors, context)
            measured.append(measure_ranging(stored, truth, offset, context))
    names = [one.run.name for one in measured]
    return [
        replace(one, run=replace(one.run, name=f"{names[n]} ({n + 1})"))
        if names.count(names[n]) > 1
        else one
        for n, one in enumerate(measured)
    ]


def errors_tables(measured: list[Measured]) -> Iterator[Any]:
    """Yield each run's rows of errors. The run is named only where there are several."""
    if len({next(iter(one.sizes_m)) for one in measured}) > 1:
        raise OwrError(
            "--errors cannot hold fixes and differences, or ranges, together. Report them apart."
        )
    for one in measured:
        yield one.errors_table().drop_columns(["run"] if len(measured) == 1 else [])


def make_report(runs: list[Run], limits: Sequence[tuple[str, float]], context: Context) -> Report:
    """A limit on a figure that could not be measured fails."""
    gates = []
    for run in runs:
        for figure, limit_m in limits:
            kind, name = figure.split(".")
            value_m = getattr(getattr(run.errors, kind), name, None)
            gates.append(
                Gate(run.name, figure, limit_m, value_m, value_m is not None and value_m <= limit_m)
            )
    first = {field.name: getattr(runs[0], field.name) for field in fields(Run)}
    return Report(
        **first, runs=runs if len(runs) > 1 else [], gates=gates, findings=list(context.findings)
    )
