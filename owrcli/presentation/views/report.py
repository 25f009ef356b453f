"""A report, for people."""

from collections.abc import Callable, Iterable
from pathlib import Path

import numpy as np

from owrcli.assessment.reporting.blocked import often_blocked
from owrcli.assessment.reporting.document import (
    KINDS,
    LABELS,
    STATISTICS,
    Errors,
    Group,
    Report,
    Run,
)
from owrcli.assessment.reporting.gates import SHARES
from owrcli.assessment.reporting.measured import RunFigures
from owrcli.assessment.reporting.sizes import WITHIN_M, Sizes
from owrcli.presentation.views import answer
from owrcli.presentation.views.sheet import Sheet, number, percent

_BINS = 10
_BAR = 48


class Unit:
    """The unit and decimals that suit a run's typical error, or else its scatter."""

    def __init__(self, run: Run) -> None:
        sizes_m = [found.p50 for kind in KINDS if (found := getattr(run.errors, kind))]
        sizes_m = sizes_m or [f.p50 for tag in run.tags.values() if (f := tag.scatter.horizontal)]
        typical_m = float(np.quantile(sizes_m, 0.5, method="lower")) if sizes_m else 0.1
        self.name, self.scale = ("cm", 100.0) if typical_m < 1 else ("m", 1.0)
        self.decimals = 3 if typical_m < 0.005 else 1 if 0.02 <= typical_m < 1 else 2

    def __call__(self, length_m: float | None, sign: str = "") -> str:
        return number(length_m, self.decimals, self.scale, sign)

    def percentiles(self, errors: Errors, *kinds: str) -> list[str]:
        found = (getattr(errors, kind) for kind in kinds)
        return [self(getattr(one, name, None)) for one in found for name in ("p50", "p95")]


def report_sheet(report: Report, first: RunFigures | None, has_truth: bool, bar: str) -> Sheet:
    out, unit = Sheet(), Unit(report)
    answer.first(out, verdict(report), report.findings, all_clear(report))
    if report.runs:
        compare(out, report.runs, unit, has_truth)
    else:
        out.heading(report.name)
        counts(out, report, has_truth)
    for run in report.runs or [report]:
        alignment(out, run, unit)
    if not report.runs:
        if report.errors != Errors():
            errors(out, report, unit)
        if first and (kind := first.headline):
            _histogram(out, kind, first.sizes[kind], unit, bar)
        groups(out, report, unit)
        anchors(out, report, unit)
    residuals(out, report, unit)
    gates(out, report)
    answer.last(out, report.findings)
    return out


def verdict(report: Report) -> str:
    return " ".join(
        (f"{Path(run.name).name}: " if report.runs else "") + answer.accuracy(run)
        for run in (report.runs or [report])[: answer.TOP]
    )


def all_clear(report: Report) -> str:
    if report.checked_site:
        return "Nothing looks wrong."
    return "These rows show no fault, but the clocks and the site were not checked."


def residuals(out: Sheet, report: Report, unit: Unit) -> None:
    if not report.residuals:
        return
    out.heading(f"Residuals: how much longer each anchor reads than expected ({unit.name})")
    out.table(
        ["anchor", "count", "median", "spread", "p95", "left out", "longest at x, y (m)"],
        (
            [
                name,
                f"{anchor_residuals.count:,}",
                unit(anchor_residuals.median, "+"),
                unit(anchor_residuals.spread),
                unit(anchor_residuals.p95, "+"),
                percent(anchor_residuals.left_out_share),
                ", ".join(f"{value_m:z.1f}" for value_m in anchor_residuals.longest_at or ()),
            ]
            for name, anchor_residuals in report.residuals.items()
        ),
    )


def gates(out: Sheet, report: Report) -> None:
    if report.gates:
        out.heading(
            "Limits" + (" (m)" if all(g.figure not in SHARES for g in report.gates) else "")
        )
        rows = (
            [
                g.figure,
                number(g.value, 4),
                f"{g.limit:g}",
                "passed" if g.passed else "FAILED",
                g.run * bool(report.runs),
            ]
            for g in report.gates
        )
        out.table(["figure", "value", "limit", "", "run"], rows, left=(0, 3, 4))


def alignment(out: Sheet, run: Run, unit: Unit) -> None:
    if (fit := run.alignment) is None:
        return
    out.heading(f"Truth aligned to {run.name} (errors in {unit.name})")
    shift = ", ".join(number(value, 3, sign="+").replace(",", "") for value in fit.translation)
    turned = (
        f"Turned {fit.turn_deg:+z.2f} degrees about z and tipped {fit.tilt_deg:.2f}, then shifted"
    )
    out.line(f"{turned if fit.kind == 'rigid' else 'Shifted'} by ({shift}) m.")
    kind = "spatial" if run.errors.spatial else "horizontal"
    out.table(
        [LABELS[kind], *STATISTICS],
        (
            [when, *map(unit, vars(getattr(errors, kind)).values())]
            for when, errors in (("before", fit.before), ("after", run.errors))
        ),
    )


def counts(out: Sheet, run: Run, has_truth: bool) -> None:
    def rest(reasons: dict[str, int]) -> str:
        return ", ".join(f"{n:,} {name.replace('_', ' ')}" for name, n in reasons.items())

    found = run.counts
    rows = [
        [f"{answer.noun(run)}s", f"{found.frames:,}", ""],
        ["solved", f"{found.solved:,}", f"availability {percent(run.availability)}"],
        *(
            [["with no height", f"{found.horizontal:,}", "status horizontal"]]
            if found.horizontal
            else []
        ),
        ["not solved", f"{found.frames - found.solved:,}", rest(found.unsolved)],
        [
            "matched to truth",
            f"{found.matched:,}",
            (f"time offset {run.time_offset:+.3f} s" if run.time_offset else ""),
        ],
        ["not matched", f"{found.solved - found.matched:,}", rest(found.unmatched)],
    ]
    out.table(
        ["", "", ""],
        [r for r in rows[: 5 if has_truth else 3] if r[2] or "not" not in r[0]],
        left=(0, 2),
    )


def errors(out: Sheet, run: Run, unit: Unit) -> None:
    if not run.within:
        return
    out.heading(f"Errors ({unit.name})")
    out.table(
        ["", *STATISTICS, *(f"<={limit_m * 100:g} cm" for limit_m in WITHIN_M)],
        (
            [
                LABELS[kind],
                *map(unit, vars(found).values()),
                *map(percent, run.within[kind].values()),
            ]
            for kind in KINDS
            if (found := getattr(run.errors, kind))
        ),
    )
    if run.percentiles:
        out.line(
            "  ".join(f"{name.upper()} {unit(size_m)}" for name, size_m in run.percentiles.items())
        )
    if run.axes:
        out.heading(f"Axes ({unit.name})")
        out.table(
            ["", "bias", "spread", "within 1.96 sigma"],
            (
                [name, unit(a.bias, "+"), unit(a.spread), percent(a.within_sigma)]
                for name, a in run.axes.items()
            ),
        )


def _histogram(out: Sheet, kind: str, sizes: Sizes, unit: Unit, bar: str) -> None:
    rough = max(float(sizes.quantiles_m([0.99])[0]) * unit.scale / _BINS, 1e-4)
    power = 10 ** np.floor(np.log10(rough))
    width = next(step * power for step in (1, 2, 5, 10) if step * power >= rough)
    bins = int(np.ceil(rough * _BINS / width))
    below = sizes.counts_below(np.arange(bins + 1) * width / unit.scale)
    tally = np.trim_zeros(np.diff(below, append=sizes.count), "b")
    out.heading(f"Histogram of the {LABELS[kind]} error ({unit.name})")
    out.table(
        ["", "", ""],
        (
            [
                f"{n * width:g} " + (f"to {(n + 1) * width:g}" if n < bins else "and up"),
                f"{count:,}",
                bar * round(_BAR * count / tally.max()),
            ]
            for n, count in enumerate(tally)
        ),
        left=(2,),
    )


def groups(out: Sheet, run: Run, unit: Unit) -> None:
    def table(title: str, header: list[str], rows: Iterable[list[str]], left: int = 1) -> None:
        if rows := list(rows):
            out.heading(title)
            out.table(header, rows, left=range(left))

    def counted(name: str, group: Group) -> list[str]:
        return [name, f"{group.frames:,}", f"{group.solved:,}"]

    def errors_of(group: Group) -> list[str]:
        return [f"{group.matched:,}", *unit.percentiles(group.errors, "horizontal", "spatial")]

    tag, of_errors = (
        ["\ntag", "\nrows", "\nsolved"],
        ["\nmatched", "horiz.\np50", "\np95", "3-D\np50", "\np95"],
    )
    motion = {n: [number(g.path_length), number(g.speed, 2)] for n, g in run.tags.items()}
    if run.counts.matched:
        table(
            f"Tags ({unit.name})",
            [*tag, *of_errors, "path\nm", "speed\nm/s"],
            ([*counted(n, g), *errors_of(g), *motion[n]] for n, g in run.tags.items()),
        )
    else:
        table(
            f"Still tags: centre (m) and scatter about it ({unit.name})",
            [*tag, "\nx", "\ny", "\nz", "horiz.\np50", "\np95", "vertical\np50", "\np95"],
            (
                [
                    *counted(n, g),
                    *(number(v, 3).replace(",", "") for v in g.centre),
                    *unit.percentiles(g.scatter, "horizontal"),
                    *unit.percentiles(Errors() if run.fixed_height else g.scatter, "vertical"),
                ]
                for n, g in run.tags.items()
                if not g.moving
            ),
        )
        table(
            "Moving tags",
            ["tag", "rows", "solved", "path (m)", "speed (m/s)"],
            ([*counted(n, g), *motion[n]] for n, g in run.tags.items() if g.moving),
        )
    table(
        f"Stops ({unit.name})",
        ["\ntag", "\nat x, y (m)", "\nrows", *of_errors, "horiz. scatter\np50"],
        (
            [
                g.tag,
                ", ".join(f"{v:.2f}" for v in (g.truth or [])[:2]),
                f"{g.frames:,}",
                *errors_of(g),
                unit.percentiles(g.scatter, "horizontal")[0],
            ]
            for g in run.stops
        ),
        left=2,
    )


def anchors(out: Sheet, run: Run, unit: Unit) -> None:
    if run.anchors and (run.errors.difference or run.errors.range):
        out.heading(f"Anchors ({unit.name})")
        out.table(
            ["anchor", "ranges" if run.errors.range else "differences", "bias", "spread"],
            (
                [n, f"{a.differences:,}", unit(a.bias, "+"), unit(a.spread)]
                for n, a in run.anchors.items()
            ),
        )
    elif blamed := [(name, run.anchors[name]) for name in often_blocked(run)]:
        out.heading("Anchors left out of fixes, as blocked")
        out.table(
            ["anchor", "fixes", "share", "spells", "longest (s)"],
            (
                [
                    n,
                    f"{a.left_out:,}",
                    percent(a.left_out_share),
                    f"{a.spells:,}",
                    number(a.longest_spell),
                ]
                for n, a in blamed
            ),
        )


def compare(out: Sheet, runs: list[Run], unit: Unit, has_truth: bool) -> None:
    out.heading(f"Runs compared (lengths in {unit.name})")
    rows: list[list[str]] = []

    def add(name: str, figure: Callable[[Run], str]) -> None:
        if set(cells := [figure(run) for run in runs]) != {"-"}:
            rows.append([name, *cells])

    add("rows", lambda run: f"{run.counts.frames:,}")
    add("solved", lambda run: f"{run.counts.solved:,}")
    for status in dict.fromkeys(name for run in runs for name in run.counts.unsolved):
        rows.append([status, *(f"{run.counts.unsolved.get(status, 0):,}" for run in runs)])
    add("availability", lambda run: percent(run.availability))
    add("matched to truth", lambda run: f"{run.counts.matched:,}" if has_truth else "-")
    add("time offset (s)", lambda run: number(run.time_offset or None, 3, sign="+"))
    for kind in KINDS:
        found = [getattr(run.errors, kind) for run in runs]
        rows += [
            [f"{LABELS[kind]} {name}", *(unit(getattr(one, name, None)) for one in found)]
            for name in STATISTICS
            if any(found)
        ]
    for tag in () if has_truth else dict.fromkeys(name for run in runs for name in run.tags):
        own = [run.tags.get(tag) for run in runs]
        for kind in ("horizontal", "vertical"):
            cells = [unit.percentiles(g.scatter if g else Errors(), kind) for g in own]
            rows += [
                [f"{tag} {kind} scatter {name}", *row]
                for name, *row in zip(("p50", "p95"), *cells, strict=True)
                if set(row) != {"-"}
            ]
        if any(g and g.path_length for g in own):
            rows.append([f"{tag} path (m)", *(number(g.path_length if g else None) for g in own)])
    names = [Path(run.name).name for run in runs]
    out.table(["", *(names if len(set(names)) == len(runs) else [run.name for run in runs])], rows)
