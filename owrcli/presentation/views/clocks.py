"""A report on the clocks, for people."""

from owrcli.assessment.reporting.document import Gate
from owrcli.assessment.timing.document import METHODS, AnchorClock, ClockReport
from owrcli.assessment.timing.summary import LOSSES
from owrcli.common.text import length, listing
from owrcli.presentation.views.answer import add_other_findings, add_verdict
from owrcli.presentation.views.sheet import Sheet, number, percent
from owrcli.presentation.views.verdict import told_apart

# A terminal has room for the Allan deviations at this many averaging times.
_MOST_TAUS = 7
# They are shown in parts in this many.
_ALLAN_PARTS = 1e9


def clocks_sheet(report: ClockReport) -> Sheet:
    """Return the verdict, the tables and the findings of `owr clocks`."""
    sheet = Sheet()
    add_verdict(sheet, timing_verdict(report), report.findings, _all_clear(report))
    if report.gates:
        sheet.heading("Limits, and what was measured")
        rows = [
            ["passed" if gate.passed else "FAILED", _demand(gate), _measurement(gate)]
            for gate in report.gates
        ]
        sheet.table(["", "", ""], rows, left=(0, 1, 2))
    add_timing(sheet, report)
    add_clocks(sheet, report)
    _add_allan(sheet, report)
    add_other_findings(sheet, report.findings)
    return sheet


def timing_verdict(report: ClockReport) -> str:
    """Say what the clocks cost at the log's own interval, and how seldom beacons may go."""
    if not report.timing:
        return "The log has too few frames to measure what its clocks cost."
    own = report.timing[0]
    said = (
        f"With a frame from each sender every {own.interval:.3g} s, the clocks add "
        f"{_size(own.live)} to an arrival in a live system, and {_size(own.smooth)} when they are "
        f"smoothed afterwards. The radios' own noise is {length(report.noise)}. "
    )
    longest = report.longest_interval["live"]
    if longest.bound == "under":
        return said + "So a live system needs its beacons more often, or steadier clocks."
    return said + (
        f"A live system's beacons may be {longest.bound} {longest.interval:.2g} s apart before the "
        "clocks cost more than that."
    )


def _size(error_m: float | None) -> str:
    return "an error too large to measure" if error_m is None else length(error_m)


def _all_clear(report: ClockReport) -> str:
    if any(one.separated for one in report.anchors.values()):
        return "No clock stands out from the others."
    return "No step or slip was found, but the log cannot tell one clock's wander from another's."


def add_timing(sheet: Sheet, report: ClockReport) -> None:
    """Add the timing error at each interval, and the longest interval of each method."""
    if not report.timing:
        return
    rows = [
        [f"{row.interval:.3g} s", *(number(getattr(row, one), scale=100) for one in METHODS)]
        for row in report.timing
    ]
    longest = [report.longest_interval[method] for method in METHODS]
    rows.append(["longest", *(f"{one.bound} {one.interval:.2g} s" for one in longest)])
    sheet.heading("Timing error of an arrival (cm RMS)")
    sheet.table(["beacon interval", *METHODS], rows)


def add_clocks(sheet: Sheet, report: ClockReport) -> None:
    """Add a row for each anchor, and say whose clock could not be told from another's."""
    header = ["anchor", "offset\nppm", "drift\nppm/min", "noise\ncm", "wander\nm/s^1.5"]
    header += ["lost", "steps", "restarts"]
    rows = [
        [
            name,
            number(one.offset_ppm, 3, sign="+"),
            number(one.drift_ppm_min, 3, sign="+"),
            number(one.noise, scale=100),
            number(one.wander, 3),
            percent(one.loss),
            number(len(one.steps), 0),
            number(one.restarts, 0),
        ]
        for name, one in report.anchors.items()
    ]
    sheet.heading(f"Clocks, against {report.reference}")
    sheet.table(header, rows)
    anchors = report.anchors.items()
    paired = [name for name, one in anchors if one.wander is not None and not one.separated]
    if paired:
        sheet.line(
            f"It takes three linked clocks to tell one from another. So {listing(paired)} each get "
            "half the variance of their pair, although one alone may be to blame."
        )
    unknown = [name for name, one in anchors if one.wander is None]
    if unknown:
        sheet.line(f"The log has too few frames of {listing(unknown)} to show any wander.")


def _add_allan(sheet: Sheet, report: ClockReport) -> None:
    taus_s = sorted({point.tau for one in report.anchors.values() for point in one.allan})
    if not taus_s:
        return
    taus_s = taus_s[:: -(-len(taus_s) // _MOST_TAUS)]

    def cells(clock: AnchorClock) -> list[str]:
        deviation = {point.tau: point.deviation for point in clock.allan}
        return [number(deviation.get(tau_s), 2, _ALLAN_PARTS) for tau_s in taus_s]

    rows = [[name, *cells(one)] for name, one in report.anchors.items()]
    sheet.heading("Allan deviation (parts in 10^9), without drift and warm-up")
    sheet.table(["anchor", *(f"{tau_s:g} s" for tau_s in taus_s)], rows)
    if any("-" in row[1:] for row in rows):
        sheet.line("At a dash, the clock's own share is too small to show beside the others'.")


def _demand(gate: Gate) -> str:
    if gate.figure in LOSSES:
        where = " at any anchor" if gate.figure == "loss.max" else ""
        return f"At most {100 * gate.limit:g}% of the frames lost{where}"
    return (
        f"A {gate.figure.removeprefix('timing.')} timing error of at most {100 * gate.limit:g} cm"
    )


def _measurement(gate: Gate) -> str:
    if gate.value is None:
        return "not measured"
    shown = told_apart(100 * gate.value, 100 * gate.limit, decimals=1)
    return f"{shown}%" if gate.figure in LOSSES else f"{shown} cm"


def describe_clock_failure(gate: Gate) -> str:
    """Set a limit beside what was measured, with the figure's name as --max has it."""
    return f"{_demand(gate)} was wanted, but {gate.figure} is {_measurement(gate)}."
