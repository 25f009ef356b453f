"""The verdict on a report, and the doubts that a pass must not stand without."""

from collections.abc import Iterator, Sequence

from owrcli.assessment.reporting.document import KINDS, LABELS, Gate, Outcome, Run
from owrcli.assessment.reporting.gates import HEADING, SHARES
from owrcli.assessment.reporting.outages import LEAST_AVAILABILITY
from owrcli.common.findings import SERIOUS, Finding
from owrcli.common.text import counted

# Fewer errors than this do not show the worst one in twenty.
_FEWEST_ERRORS = 20
# A kind of error is a sliver if under this share of the matched rows have it.
_SLIVER_SHARE = 0.5


def outcome(gates: Sequence[Gate], to_fix: Sequence[Finding]) -> Outcome:
    """Judge by the limits if there are any, and else by the findings that are more than notes."""
    if gates:
        return "passed" if all(gate.passed for gate in gates) else "failed"
    if any(finding.level == SERIOUS for finding in to_fix):
        return "not usable"
    return "usable with faults" if to_fix else "usable"


def doubts_of_pass(run: Run, gates: Sequence[Gate]) -> Iterator[str]:
    """Yield a sentence for each reason not to take it as it stands that a run met its limits."""
    for finding in run.fix_first:
        if finding.level == SERIOUS:
            yield f"{finding.title}, which is serious."
    limited = {gate.figure.partition(".")[0] for gate in gates if gate.run == run.name}
    if limited.isdisjoint(SHARES) and run.availability < LEAST_AVAILABILITY:
        yield f"There was a position for only {run.availability:.0%} of the time."
    measured = {LABELS[kind]: run.measured[kind] for kind in KINDS if kind in limited}
    if HEADING in limited and run.heading:
        measured[HEADING] = run.heading.measured
    for label, rows in measured.items():
        if rows < max(_FEWEST_ERRORS, _SLIVER_SHARE * run.counts.matched):
            yield f"The {label} error was measured on only {counted(rows, 'row')}."
    if run.alignment and not limited <= set(SHARES):
        yield "The truth was first fitted to the positions, which hides any steady error."
