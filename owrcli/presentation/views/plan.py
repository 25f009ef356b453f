"""A plan, for people."""

import shlex

from owrcli.assessment.planning.document import Plan, Step
from owrcli.assessment.planning.gates import SHARES
from owrcli.assessment.reporting.document import KINDS_OF_FIX, LABELS, Gate
from owrcli.common.text import counted, length, listing
from owrcli.presentation.views.answer import add_first_findings, add_other_findings
from owrcli.presentation.views.sheet import Sheet, coordinate, number, percent
from owrcli.presentation.views.verdict import told_apart

_SHARE_WORDS = {
    "coverage": "The target met",
    "availability": "A position",
    "heights": "A height",
    "checked": "A check on every anchor",
}


def plan_sheet(plan: Plan) -> Sheet:
    """Return the verdict, the tables and the findings of `owr plan`."""
    sheet = Sheet()
    sheet.heading(f"Verdict: {percent(plan.coverage)} of the floor meets the target")
    sheet.line(_verdict(plan))
    if plan.gates:
        sheet.heading("Limits, and what is predicted")
        rows = [
            ["passed" if gate.passed else "FAILED", _demand(gate), _prediction(gate)]
            for gate in plan.gates
        ]
        sheet.table(["", "", ""], rows, left=(0, 1, 2))
    add_first_findings(sheet, plan.findings)
    _add_errors(sheet, plan)
    _add_worst(sheet, plan)
    _add_steps(sheet, plan)
    _add_masters(sheet, plan)
    sheet.heading("What was assumed")
    sheet.line(_assumed(plan))
    add_other_findings(sheet, plan.findings)
    return sheet


def _verdict(plan: Plan) -> str:
    said = (
        f"The target is that 95% of horizontal errors are within {length(plan.target)}. "
        f"There is a position on {percent(plan.availability)} of the floor"
    )
    if not plan.known_height:
        said += f", and a height on {percent(plan.heights)}"
    said += f". An anchor that read a metre wrong would show on {percent(plan.checked)}."
    if plan.most_needed is not None:
        left = percent(plan.anchors[plan.most_needed].coverage_without)
        said += f" Losing {plan.most_needed} would hurt most: {left} would then meet the target."
    return said


def _add_errors(sheet: Sheet, plan: Plan) -> None:
    rows = [
        [LABELS[kind], *(number(size, scale=100) for size in (one.rms, one.p50, one.p95, one.max))]
        for kind in KINDS_OF_FIX
        if (one := getattr(plan.errors, kind))
    ]
    if rows:
        sheet.heading("Predicted error, where there is a position (cm)")
        sheet.table(["", "rms", "p50", "p95", "p95 in the\nworst cell"], rows)


def _add_worst(sheet: Sheet, plan: Plan) -> None:
    rows = [
        [
            f"x {coordinate(place.x, 1)}, y {coordinate(place.y, 1)}",
            f"{counted(place.anchors, 'anchor')} in view",
            "no position" if place.horizontal is None else f"95% within {length(place.horizontal)}",
        ]
        for place in plan.worst
    ]
    sheet.heading("The worst places")
    sheet.table(["", "", ""], rows, left=(0, 1, 2))


def _add_steps(sheet: Sheet, plan: Plan) -> None:
    def row(step: Step) -> list[str]:
        place = ["", "", ""]
        if step.anchor is not None:
            place = [coordinate(value, 2) for value in plan.anchors[step.anchor].position]
        shares = [percent(step.availability), percent(step.coverage)]
        errors = [number(size, scale=100) for size in (step.horizontal, step.vertical)]
        return [step.anchor or "as given", *place, *shares, *errors]

    if plan.steps:
        header = ["anchor", "x", "y", "z", "has a\nposition", "meets the\ntarget"]
        header += ["horizontal\nrms (cm)", "vertical\nrms (cm)"]
        sheet.heading("Anchors to add, and the floor once each is mounted")
        sheet.table(header, map(row, plan.steps))


def _add_masters(sheet: Sheet, plan: Plan) -> None:
    if not plan.masters:
        return
    hops = max(anchor.hops or 0 for anchor in plan.anchors.values())
    ids = ",".join(plan.masters)
    if ids.isdecimal():  # which would be read as a count
        ids += ","
    sheet.heading("Clocks")
    sheet.line(
        f"At least {listing(plan.masters, len(plan.masters))} should send. Every clock is then "
        f"within {counted(hops, 'hop')} of its first master. If all anchors send, their frames "
        f"also show their antenna delays. Try it with owr simulate --masters {shlex.quote(ids)}"
    )


def _assumed(plan: Plan) -> str:
    assumed = plan.assumed
    source = "as is usual on real sites" if assumed.like is None else f"going by {assumed.like}"
    height = "is given" if plan.known_height else "is not given"
    said = (
        f"The system measures {plan.measure}. Tags are at z = {plan.height:g}, which {height} to "
        f"the solver. Each measurement has {length(assumed.noise)} of noise and "
        f"{length(assumed.lasting)} of lasting error, {source}."
    )
    if assumed.reach is not None:
        whence = {
            "given": "",
            "like": ", as on that site",
            "usual": ", the most seen on a real site; give --reach for your radios",
        }
        said += f" A signal reaches {length(assumed.reach)}{whence[assumed.reach_from]}."
    if plan.steps and plan.masters:
        said += " Each new anchor must see another, so a room with no opening gets none."
    if plan.ceiling is not None:
        said += f" The ceiling is at z = {plan.ceiling:g}."
    return f"{said} Cells are {plan.cell[0]:.2g} by {plan.cell[1]:.2g} m."


def _demand(gate: Gate) -> str:
    if gate.figure in SHARES:
        return f"{_SHARE_WORDS[gate.figure]} on at least {100 * gate.limit:g}% of the floor"
    kind, statistic = gate.figure.split(".")
    return f"A {LABELS[kind]} error ({statistic}) of at most {100 * gate.limit:g} cm"


def _prediction(gate: Gate) -> str:
    if gate.value is None:
        return "not predicted"
    shown = told_apart(100 * gate.value, 100 * gate.limit, decimals=1)
    return f"{shown}%" if gate.figure in SHARES else f"{shown} cm"


def describe_plan_failure(gate: Gate) -> str:
    """Set a limit beside what is predicted, with the figure's name as --max has it."""
    return f"{_demand(gate)} was wanted, but {gate.figure} is {_prediction(gate)}."
