"""A report, for people."""

from collections.abc import Callable
from pathlib import Path

import numpy as np

from owrcli.cli.show.page import Page, number, page, percent
from owrcli.common.arrays import Floats
from owrcli.reporting.document import KINDS, LABELS, STATISTICS, Group, Report, Run
from owrcli.reporting.measure import Measured
from owrcli.reporting.statistics import WITHIN_M

_BINS = 10
_BAR = 48
_RUNS_ACROSS = 4


class _Unit:
    """The unit and decimals that suit errors of a typical size."""

    def __init__(self, typical_m: float) -> None:
        self.name, self.scale = ("cm", 100.0) if typical_m < 1 else ("m", 1.0)
        self.decimals = 3 if typical_m < 0.005 else 1 if 0.02 <= typical_m < 1 else 2

    def __call__(self, length_m: float | None, sign: str = "") -> str:
        return number(length_m, self.decimals, self.scale, sign)


def show_report(report: Report, measured: list[Measured], has_truth: bool) -> None:
    sizes_m = [found.p50 for kind in KINDS if (found := getattr(report.errors, kind))]
    sizes_m = sizes_m or [
        tag.scatter_p50 for tag in report.tags.values() if tag.scatter_p50 is not None
    ]
    unit = _Unit(float(np.quantile(sizes_m, 0.5, method="lower")) if sizes_m else 0.1)
    with page() as out:
        for start in range(0, len(report.runs), _RUNS_ACROSS):
            out.heading(f"Runs compared (lengths in {unit.name})", first=start == 0)
            _compare(out, report.runs[start : start + _RUNS_ACROSS], unit, has_truth)
        if not report.runs:
            out.heading(report.name, first=True)
            _counts(out, report, has_truth)
            if headline := measured[0].headline:
                _errors(out, report, unit)
                _histogram(out, *headline, unit)
            _groups(out, report, unit)
            _anchors(out, report, unit)
        if report.gates:
            out.heading("Limits (m)")
            out.table(
                ["figure", "value", "limit", "", "run" * bool(report.runs)],
                (
                    [
                        g.figure,
                        number(g.value, 4),
                        f"{g.limit:g}",
                        "passed" if g.passed else "FAILED",
                        g.run * bool(report.runs),
                    ]
                    for g in report.gates
                ),
                left=(0, 3, 4),
            )


def _counts(out: Page, run: Run, has_truth: bool) -> None:
    def rest(reasons: dict[str, int]) -> str:
        return ", ".join(f"{n:,} {name.replace('_', ' ')}" for name, n in reasons.items())

    counts = run.counts
    rows = [
        ["ranges" if run.errors.range else "blinks", f"{counts.frames:,}", ""],
        ["solved", f"{counts.solved:,}", f"availability {percent(run.availability)}"],
        ["not solved", f"{counts.frames - counts.solved:,}", rest(counts.unsolved)],
        [
            "matched to truth",
            f"{counts.matched:,}",
            f"time offset {run.time_offset:+.3f} s" * bool(run.time_offset),
        ],
        ["not matched", f"{counts.solved - counts.matched:,}", rest(counts.unmatched)],
    ]
    out.table(
        ["", "", ""],
        [r for r in rows[: 5 if has_truth else 3] if r[2] or "not" not in r[0]],
        left=(0, 2),
    )


def _errors(out: Page, run: Run, unit: _Unit) -> None:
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


def _histogram(out: Page, kind: str, size_m: Floats, unit: _Unit) -> None:
    size = size_m[~np.isnan(size_m)] * unit.scale
    rough = max(float(np.quantile(size, 0.99)) / _BINS, 1e-4)
    power = 10 ** np.floor(np.log10(rough))
    width = next(step * power for step in (1, 2, 5, 10) if step * power >= rough)
    bins = int(np.ceil(rough * _BINS / width))
    counts = np.bincount(np.minimum(size / width, bins).astype(int))
    out.heading(f"Histogram of the {LABELS[kind]} error ({unit.name})")
    out.table(
        ["", "", ""],
        (
            [
                f"{n * width:g} " + (f"to {(n + 1) * width:g}" if n < bins else "and up"),
                f"{count:,}",
                out.bar * round(_BAR * count / counts.max()),
            ]
            for n, count in enumerate(counts)
        ),
        left=(2,),
    )


def _groups(out: Page, run: Run, unit: _Unit) -> None:
    def figures(group: Group) -> list[str]:
        flat, whole = group.errors.horizontal, group.errors.spatial
        return [
            unit(getattr(found, name, None)) for found in (flat, whole) for name in ("p50", "p95")
        ]

    errors = ["horiz.\np50", "\np95", "3-D\np50", "\np95"]
    if run.tags and run.counts.matched:
        out.heading(f"Tags ({unit.name})")
        out.table(
            ["\ntag", "\nblinks", "\nsolved", "\nmatched", *errors],
            (
                [n, f"{g.frames:,}", f"{g.solved:,}", f"{g.matched:,}", *figures(g)]
                for n, g in run.tags.items()
            ),
        )
    elif run.tags:
        out.heading(f"Tags: centre (m) and scatter about it ({unit.name})")
        out.table(
            ["tag", "blinks", "solved", "x", "y", "z", "p50", "p95"],
            (
                [
                    n,
                    f"{g.frames:,}",
                    f"{g.solved:,}",
                    *(number(v, 3).replace(",", "") for v in g.centre),
                    unit(g.scatter_p50),
                    unit(g.scatter_p95),
                ]
                for n, g in run.tags.items()
            ),
        )
    if run.stops:
        out.heading(f"Stops ({unit.name})")
        out.table(
            ["\ntag", "\nat x, y (m)", "\nblinks", "\nmatched", *errors, "scatter\np50"],
            (
                [
                    g.tag,
                    ", ".join(f"{v:.2f}" for v in (g.truth or [])[:2]),
                    f"{g.frames:,}",
                    f"{g.matched:,}",
                    *figures(g),
                    unit(g.scatter_p50),
                ]
                for g in run.stops
            ),
            left=(0, 1),
        )


def _anchors(out: Page, run: Run, unit: _Unit) -> None:
    if run.anchors and (run.errors.difference or run.errors.range):
        out.heading(f"Anchors ({unit.name})")
        out.table(
            ["anchor", "ranges" if run.errors.range else "differences", "bias", "spread"],
            (
                [n, f"{a.differences:,}", unit(a.bias, "+"), unit(a.spread)]
                for n, a in run.anchors.items()
            ),
        )
    elif blamed := [item for item in run.anchors.items() if item[1].left_out]:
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
                for n, a in sorted(blamed, key=lambda item: -(item[1].left_out or 0))
            ),
        )


def _compare(out: Page, runs: list[Run], unit: _Unit, has_truth: bool) -> None:
    rows: list[list[str]] = []

    def add(name: str, figure: Callable[[Run], str]) -> None:
        if set(cells := [figure(run) for run in runs]) != {"-"}:
            rows.append([name, *cells])

    add("blinks", lambda run: f"{run.counts.frames:,}")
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
        for name in ("p50", "p95"):
            rows.append(
                [
                    f"{tag} scatter {name}",
                    *(unit(getattr(run.tags.get(tag), f"scatter_{name}", None)) for run in runs),
                ]
            )
    names = [Path(run.name).name for run in runs]
    out.table(["", *(names if len(set(names)) == len(runs) else [run.name for run in runs])], rows)
