"""Report on one or several files, and apply the limits asked for."""

from collections.abc import Iterable, Iterator, Sequence
from dataclasses import dataclass, fields, replace
from typing import Any, get_args

import numpy as np

from owrcli.assessment.reporting.alignment import Align
from owrcli.assessment.reporting.document import LeverArm, Report, Run
from owrcli.assessment.reporting.fixes import TimeOffset, measure_fixes
from owrcli.assessment.reporting.gates import gate
from owrcli.assessment.reporting.lever_arm import fit_lever_arm
from owrcli.assessment.reporting.measured import RunFigures
from owrcli.assessment.reporting.offset import find_offset
from owrcli.assessment.reporting.points import Matcher
from owrcli.assessment.reporting.ranging import measure_ranging
from owrcli.assessment.reporting.residuals import ByAnchor, reflections
from owrcli.assessment.reporting.verdict import of_run
from owrcli.common.findings import ranked, to_act_on
from owrcli.common.reporter import Reporter
from owrcli.errors import OwrError
from owrcli.estimation.tracks.stored import StoredFixes
from owrcli.formats.anchors import Anchors, carried_anchors
from owrcli.formats.batches import Reader, ShelvedReader
from owrcli.formats.calibration import Calibration
from owrcli.formats.options import ReadOptions
from owrcli.formats.selection import Trimmer, only_tags
from owrcli.formats.tables import FIXES, RANGES
from owrcli.recording.measurements.differences import StoredDifferences
from owrcli.recording.measurements.ranges import StoredRanges
from owrcli.recording.truth.stored import StoredTruth

_TURNS = 3


@dataclass(frozen=True)
class Matching:
    """What is given of the truth's clock, frame and lever arm, and what is to be fitted."""

    offset: TimeOffset
    align: Align | None
    fits_arm: bool

    def __post_init__(self) -> None:
        if self.align and self.align not in get_args(Align):
            raise OwrError(f'There is no alignment "{self.align}". Choose shift or rigid.')

    def fit_arm(self, fixes: StoredFixes, truth: StoredTruth, reporter: Reporter) -> LeverArm:
        if self.offset != "auto":
            return fit_lever_arm(fixes, truth, self.offset, self.align, reporter)
        # An arm that points ahead passes for a lead in time, so the two are fitted in turn.
        moved, quiet = truth, Reporter()
        for _ in range(_TURNS):
            offset_s = find_offset(fixes, Matcher(fixes.tags, moved, quiet), self.align, quiet)
            moved = truth.with_arm(
                np.array(fit_lever_arm(fixes, truth, offset_s, self.align, quiet).arm)
            )
        return fit_lever_arm(fixes, truth, offset_s, self.align, reporter)


def measure_all(
    readers: Iterable[Reader],
    truth: StoredTruth | None,
    anchors: Anchors | None,
    matching: Matching,
    tags: Sequence[str],
    trimmer: Trimmer,
    options: ReadOptions,
    reporter: Reporter,
) -> list[RunFigures]:
    offset, align, measured, arm = matching.offset, matching.align, [], None
    for reader in readers:
        if reader.spec is FIXES:
            name = f"{reader.name} (the kit's own)" if reader.from_kit else reader.name
            fixes = StoredFixes(
                name,
                trimmer.trimmed(only_tags(reader, tags), reader.name),
                options.ok_words,
                reporter,
            )
            if truth and matching.fits_arm and arm is None:  # all runs then face one truth
                arm = matching.fit_arm(fixes, truth, reporter)
                truth = truth.with_arm(np.array(arm.arm))
            one = measure_fixes(fixes, truth, anchors, offset, align, reporter)
            measured.append(replace(one, run=replace(one.run, lever_arm=arm)))
            continue
        fitted = {
            "--align": align,
            "--time-offset auto": offset == "auto",
            "--lever-arm auto": matching.fits_arm and arm is None,
        }
        for option in filter(fitted.get, fitted):
            reader.close()
            raise OwrError(f"{option} needs fixes. Locate the tags first, or leave it off.")
        site = anchors
        if site is None and reader.carries_anchors:
            reader = ShelvedReader(reader)
            site = carried_anchors([reader], reporter)
        if site is None:
            reader.close()
            raise OwrError(
                f"{reader.name} holds {reader.spec.name}, which need the survey. Give --anchors."
            )
        kind = StoredRanges if reader.spec is RANGES else StoredDifferences
        stored = kind(
            reader.name,
            trimmer.trimmed(only_tags(reader, tags), reader.name),
            site,
            options,
            reporter,
        )
        measured.append(measure_ranging(stored, truth, float(offset), reporter))
    names = [one.run.name for one in measured]
    return [
        replace(one, run=replace(one.run, name=f"{names[n]} ({n + 1})"))
        if names.count(names[n]) > 1
        else one
        for n, one in enumerate(measured)
    ]


def errors_tables(measured: list[RunFigures]) -> Iterator[Any]:
    """Yield each run's rows of errors. The run is named only where there are several."""
    if len({next(iter(one.sizes)) for one in measured}) > 1:
        raise OwrError(
            "--errors cannot hold fixes and differences, or ranges, together. Report them apart."
        )
    for one in measured:
        for table in one.errors_tables():
            yield table.drop_columns(["run"] if len(measured) == 1 else [])


def make_report(
    runs: list[Run],
    limits: Sequence[tuple[str, float]],
    anchors: Anchors | None,
    site: Calibration | None,
    residuals: ByAnchor | None,
    reporter: Reporter,
) -> Report:
    """Gather every stage's findings into one list."""
    figures = residuals.figures if residuals else {}
    # A calibration repeats the findings of its own run, with the names of the files alone.
    known = {reporter.without_folders(finding.text) for finding in reporter.findings}
    said = [
        *reporter.findings,
        *(f for f in (site.findings if site else ()) if f.text not in known),
    ]
    said += of_run(runs[0], anchors, figures, site, list(said))
    if residuals and not {"blocked", "blocked_anchor"} & {finding.code for finding in said}:
        said += reflections(residuals)
    return Report(
        **{field.name: getattr(runs[0], field.name) for field in fields(Run)},
        runs=runs if len(runs) > 1 else [],
        gates=[gate(run, *limit) for run in runs for limit in limits],
        residuals=figures,
        findings=ranked(said),
        fix_first=to_act_on(said),
    )
