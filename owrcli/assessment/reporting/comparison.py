"""Report on one or several files, and apply the limits asked for."""

from collections.abc import Iterable, Iterator, Sequence
from dataclasses import dataclass, fields, replace
from typing import Any, get_args

import numpy as np

from owrcli.assessment.reporting.alignment import Align
from owrcli.assessment.reporting.availability import Scope
from owrcli.assessment.reporting.document import LeverArm, Report, Run
from owrcli.assessment.reporting.faults import not_disproved, run_findings
from owrcli.assessment.reporting.figures import RunFigures, with_distinct_names
from owrcli.assessment.reporting.fixes import TimeOffset, measure_fixes
from owrcli.assessment.reporting.gates import apply_limits
from owrcli.assessment.reporting.lever_arm import fit_lever_arm
from owrcli.assessment.reporting.offset import find_offset
from owrcli.assessment.reporting.points import Matcher
from owrcli.assessment.reporting.ranging import measure_ranging
from owrcli.assessment.reporting.residuals import ResidualSummary, reflections
from owrcli.assessment.reporting.verdict import doubts_of_pass, outcome
from owrcli.common.findings import Finding, in_order, ranked, to_act_on
from owrcli.common.reporter import Reporter
from owrcli.errors import OwrError
from owrcli.estimation.tracks.stored import StoredFixes
from owrcli.formats.anchors import Anchors, carried_anchors
from owrcli.formats.batches import Reader, ShelvedReader
from owrcli.formats.calibration import Calibration
from owrcli.formats.options import ReadOptions
from owrcli.formats.selection import Trimmer, tables_of_tags
from owrcli.formats.tables import FIXES, RANGES
from owrcli.recording.measurements.differences import StoredDifferences
from owrcli.recording.measurements.ranges import StoredRanges
from owrcli.recording.truth.stored import StoredTruth

# An arm that points ahead passes for a lead in time, so the two are fitted in turn, this often.
_ARM_AND_OFFSET_ROUNDS = 3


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
        """Fit the lever arm at the time offset that is given, or else at the one that fits best."""
        if self.offset != "auto":
            return fit_lever_arm(fixes, truth, self.offset, self.align, reporter)
        quiet = Reporter()
        at_antenna = truth
        for _ in range(_ARM_AND_OFFSET_ROUNDS):
            offset_s = find_offset(fixes, Matcher(fixes.tags, at_antenna, quiet), self.align, quiet)
            lever_arm = fit_lever_arm(fixes, truth, offset_s, self.align, quiet)
            at_antenna = truth.with_arm(np.array(lever_arm.arm))
        return fit_lever_arm(fixes, truth, offset_s, self.align, reporter)


def measure_all(
    readers: Iterable[Reader],
    truth: StoredTruth | None,
    anchors: Anchors | None,
    matching: Matching,
    scope: Scope,
    trimmer: Trimmer,
    options: ReadOptions,
    reporter: Reporter,
) -> list[RunFigures]:
    """Measure each file of fixes, differences or ranges as one run.

    A lever arm is fitted to the first file of fixes only, so that all runs face one truth. Each
    run gets the findings that were made while it was read.
    """

    def chosen_rows(reader: Reader) -> Iterable[Any]:
        return trimmer.trimmed(tables_of_tags(reader, scope.tags), reader.name)

    def trimmed_scope() -> Scope:
        """The period is known only once the first rows have been read."""
        return replace(scope, period=trimmer.period or scope.period)

    runs = []
    lever_arm = None
    earlier = len(reporter.findings)
    for reader in readers:
        needs_arm = matching.fits_arm and lever_arm is None
        if reader.spec is FIXES:
            name = f"{reader.name} (the kit's own)" if reader.from_kit else reader.name
            fixes = StoredFixes(name, chosen_rows(reader), options.ok_words, reporter)
            if truth and needs_arm:
                lever_arm = matching.fit_arm(fixes, truth, reporter)
                truth = truth.with_arm(np.array(lever_arm.arm))
            figures = measure_fixes(
                fixes, truth, anchors, matching.offset, matching.align, trimmed_scope(), reporter
            )
            figures = replace(figures, run=replace(figures.run, lever_arm=lever_arm))
        else:
            _refuse_fits(reader, matching, needs_arm)
            reader, survey = _with_survey(reader, anchors, reporter)
            kind = StoredRanges if reader.spec is RANGES else StoredDifferences
            stored = kind(reader.name, chosen_rows(reader), survey, options, reporter)
            offset_s = float(matching.offset)
            figures = measure_ranging(stored, truth, offset_s, trimmed_scope(), reporter)
        runs.append(
            replace(figures, run=replace(figures.run, findings=reporter.findings[earlier:]))
        )
        earlier = len(reporter.findings)
    return with_distinct_names(runs, [figures.run.name for figures in runs])


def _refuse_fits(reader: Reader, matching: Matching, needs_arm: bool) -> None:
    """Refuse, for differences or ranges, the options that fit the truth to positions."""
    if matching.align:
        option = "--align"
    elif matching.offset == "auto":
        option = "--time-offset auto"
    elif needs_arm:
        option = "--lever-arm auto"
    else:
        return
    reader.close()
    raise OwrError(f"{option} needs fixes. Locate the tags first, or leave it off.")


def _with_survey(
    reader: Reader, anchors: Anchors | None, reporter: Reporter
) -> tuple[Reader, Anchors]:
    """Return a reader of the same rows, and the anchors: those given, or else the file's own."""
    if anchors is None and reader.carries_anchors:
        reader = ShelvedReader(reader)
        anchors = carried_anchors([reader], reporter)
    if anchors is None:
        reader.close()
        raise OwrError(
            f"{reader.name} holds {reader.spec.name}, which need the survey. Give --anchors."
        )
    return reader, anchors


def errors_tables(measured: list[RunFigures]) -> Iterator[Any]:
    """Yield each run's rows of errors. The run is named only where there are several."""
    if len({figures.run.table for figures in measured}) > 1:
        raise OwrError(
            "--errors cannot hold fixes and differences, or ranges, together. Report them apart."
        )
    for figures in measured:
        for table in figures.errors_tables():
            yield table.drop_columns(["run"]) if len(measured) == 1 else table


def make_report(
    measured: list[RunFigures],
    limits: Sequence[tuple[str, float]],
    anchors: Anchors | None,
    site: Calibration | None,
    residuals: ResidualSummary | None,
    reporter: Reporter,
) -> Report:
    """Return the report: the runs' figures, the limits' outcomes, and every stage's findings."""
    of_runs = {finding for figures in measured for finding in figures.run.findings}
    shared = [finding for finding in reporter.findings if finding not in of_runs]
    if site:
        # A calibration repeats the findings of its own run, with the names of the files alone.
        known = {finding.text for finding in site.findings}
        known |= {text for finding in site.findings for text in finding.symptoms.values()}
        in_full = {reporter.without_folders(one.text): one.text for one in shared}
        shared = [one for one in shared if reporter.without_folders(one.text) not in known]
        shared += [replace(one, text=in_full.get(one.text, one.text)) for one in site.findings]
    runs = [_with_findings(figures, shared, anchors, site, residuals) for figures in measured]
    findings = runs[0].findings if len(runs) == 1 else _of_all(runs, shared)
    gates = [gate for run in runs for gate in apply_limits(run, limits)]
    verdict = outcome(gates, to_act_on(findings))
    doubts = []
    if verdict == "passed":
        doubts = [
            doubt if len(runs) == 1 else f"{run.name}: {doubt}"
            for run in runs
            for doubt in doubts_of_pass(run, gates)
        ]
    first = replace(runs[0], findings=findings, fix_first=to_act_on(findings))
    return Report(
        **{field.name: getattr(first, field.name) for field in fields(Run)},
        verdict=verdict,
        doubts=list(dict.fromkeys(doubts)),
        runs=runs if len(runs) > 1 else [],
        gates=gates,
        residuals=residuals.figures if residuals else {},
        checked_site=site is not None,
        detectable=site.detectable if site else {},
    )


def _with_findings(
    figures: RunFigures,
    shared: list[Finding],
    anchors: Anchors | None,
    site: Calibration | None,
    residuals: ResidualSummary | None,
) -> Run:
    """Return a run with all that bears on it: the `shared` findings, and its own."""
    findings = not_disproved([*shared, *figures.run.findings], figures.run)
    by_anchor = residuals.figures if residuals else {}
    findings += run_findings(figures, anchors, by_anchor, site, findings)
    blaming = ("blocked", "blocked_anchor", "noisy_anchors", "rough_spell")
    if residuals and not any(finding.code in blaming for finding in findings):
        findings += reflections(residuals)
    return replace(figures.run, findings=ranked(findings), fix_first=to_act_on(findings))


def _of_all(runs: list[Run], shared: list[Finding]) -> list[Finding]:
    """Return the findings of several runs as one list. A run's own begin with its name."""
    shared_texts = {finding.text for finding in shared}
    findings = []
    for run in runs:
        for finding in run.findings:
            if finding.text in shared_texts or finding.text.startswith(f"{run.name}:"):
                findings.append(finding)
            else:
                findings.append(replace(finding, text=f"{run.name}: {finding.text}"))
    return in_order(dict.fromkeys(findings))
