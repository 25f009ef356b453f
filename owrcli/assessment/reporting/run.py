"""Report on one or several files, and apply the limits asked for."""

from collections.abc import Iterator, Sequence
from dataclasses import fields, replace
from typing import Any, get_args

from owrcli.assessment.reporting.alignment import Align
from owrcli.assessment.reporting.document import Report, Run
from owrcli.assessment.reporting.fixes import TimeOffset, measure_fixes
from owrcli.assessment.reporting.gates import gate
from owrcli.assessment.reporting.measured import Measured
from owrcli.assessment.reporting.ranging import measure_ranging
from owrcli.assessment.reporting.verdict import fix_first
from owrcli.common.context import Context
from owrcli.errors import OwrError
from owrcli.estimation.tracks.stored import StoredFixes
from owrcli.formats.anchors import Anchors
from owrcli.formats.calibration import Calibration
from owrcli.formats.inputs import expand
from owrcli.formats.reader import TableInput, TableReader
from owrcli.formats.selection import only_tags
from owrcli.formats.tables import DIFFERENCES, FIXES, RANGES
from owrcli.recording.measurements.differences import StoredDifferences
from owrcli.recording.measurements.ranges import StoredRanges
from owrcli.recording.truth.stored import StoredTruth


def measure_all(
    inputs: Sequence[TableInput],
    truth: StoredTruth | None,
    anchors: Anchors | None,
    offset: TimeOffset,
    align: Align | None,
    tags: Sequence[str],
    context: Context,
) -> list[Measured]:
    if align and align not in get_args(Align):
        raise OwrError(f'There is no alignment "{align}". Choose shift or rigid.')
    if (offset != 0 or align) and truth is None:
        option = "--align" if align else "--time-offset"
        raise OwrError(f"{option} moves the fixes against the truth. Give --truth too.")
    measured = []
    for given, _ in expand(inputs or ["-"]):
        reader = TableReader(given, [FIXES, DIFFERENCES, RANGES], context)
        if reader.spec is FIXES:
            fixes = StoredFixes(reader.name, only_tags(reader, tags), context)
            measured.append(measure_fixes(fixes, truth, anchors, offset, align, context))
        elif anchors is None:
            reader.close()
            raise OwrError(
                f"{reader.name} holds {reader.spec.name}, which need the survey. Give --anchors."
            )
        elif offset == "auto" or align:
            reader.close()
            raise OwrError(
                "--align needs fixes. Locate the tags first, or leave it off."
                if align
                else "--time-offset auto needs fixes. Find it with those, and give it in seconds."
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
    if len({next(iter(one.sizes)) for one in measured}) > 1:
        raise OwrError(
            "--errors cannot hold fixes and differences, or ranges, together. Report them apart."
        )
    for one in measured:
        for table in one.errors_tables():
            yield table.drop_columns(["run"] if len(measured) == 1 else [])


def make_report(
    runs: list[Run], limits: Sequence[tuple[str, float]], site: Calibration | None, context: Context
) -> Report:
    return Report(
        **{field.name: getattr(runs[0], field.name) for field in fields(Run)},
        runs=runs if len(runs) > 1 else [],
        gates=[gate(run, *limit) for run in runs for limit in limits],
        findings=list(context.findings),
        fix_first=fix_first(runs[0], context.findings, site),
    )
