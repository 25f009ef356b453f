"""An inspection, for people."""

from datetime import UTC, datetime

from owrcli.assessment.inspection.document import Inspection
from owrcli.common.limits import UNIX_S
from owrcli.common.text import counted, listing
from owrcli.presentation.views import answer
from owrcli.presentation.views.sheet import Sheet, number, percent

_WIDEST_MATRIX = 80  # characters


def inspection_sheet(inspection: Inspection) -> Sheet:
    out = Sheet()
    answer.first(out, inspection.kind, inspection.findings, "Nothing looks wrong.")
    out.heading(inspection.name)
    noun = "blinks" if any("blinks" in tag.does for tag in inspection.tags.values()) else "rounds"
    radio, when = (
        inspection.radio,
        "" if inspection.has_time else " (no time column: by the counters)",
    )
    if UNIX_S[0] < inspection.start < UNIX_S[1]:
        when = f" from {datetime.fromtimestamp(inspection.start, UTC):%Y-%m-%d %H:%M:%S} UTC"
    out.line(f"{inspection.span:,.1f} s{when}")
    wraps = f"wrap every {radio.wrap_s:.3g} s" if radio.wraps else "never wrap"
    if inspection.has_stamps:
        out.line(f"{radio.name}: counters at {radio.tick_hz / 1e9:.6g} GHz that {wraps}")
    out.line(
        ", ".join(
            f"{name.replace('_', ' ').replace('blink', noun[:-1])} {n:,}"
            for name, n in inspection.counts.items()
            if n
        )
    )
    out.heading(f"Anchors ({len(inspection.anchors):,})")
    power = any(anchor.power is not None for anchor in inspection.anchors.values())
    out.table(
        ["anchor", "frames out", "frames in", noun, "wraps", "restarts", "gaps"]
        + (["dBm"] if power else []),
        (
            [
                name,
                *(f"{n:,}" for n in list(vars(a).values())[:6]),
                *([number(a.power)] if power else []),
            ]
            for name, a in inspection.anchors.items()
        ),
    )
    _links(out, inspection)
    _tags(out, inspection, noun)
    if inspection.gaps:
        out.heading("Gaps and restarts (seconds from the start)")
        out.table(
            ["anchor", "from", "to", ""],
            (
                [
                    g.anchor or "(whole log)",
                    number(g.start - inspection.start),
                    number(g.end - inspection.start),
                    ("restart" if g.restart else "")
                    + (
                        "or whole wraps more"
                        if g.anchor is None and not inspection.has_time
                        else ""
                    ),
                ]
                for g in sorted(inspection.gaps, key=lambda gap: gap.start)
            ),
        )
    answer.last(out, inspection.findings)
    return out


def _loss(share: float) -> str:
    return f"{share:.0%}" if share <= 0.99 else ">99%"


def _links(out: Sheet, inspection: Inspection) -> None:
    if not inspection.links:
        return
    ids, loss = list(inspection.anchors), {(n.sender, n.receiver): n.loss for n in inspection.links}
    senders = list(dict.fromkeys(link.sender for link in inspection.links))
    if (len(ids) + 1) * (max(4, *map(len, ids)) + 2) < _WIDEST_MATRIX:
        out.heading("Who hears whom: loss from each sender (row) to each receiver")
        out.table(
            ["", *ids],
            ([s, *(_loss(loss[s, r]) if (s, r) in loss else "-" for r in ids)] for s in senders),
        )
        return
    out.heading("Who hears whom")
    heard = {s: {r: loss[s, r] for r in ids if (s, r) in loss} for s in senders}
    out.table(
        ["sender", "heard by (loss), worst first"],
        (
            [s, listing((f"{r} ({_loss(to[r])})" for r in sorted(to, key=lambda r: -to[r])), 4)]
            for s, to in heard.items()
        ),
        left=(0, 1),
    )


def _tags(out: Sheet, inspection: Inspection, noun: str) -> None:
    if not inspection.tags:
        return
    out.heading(f"Tags ({len(inspection.tags):,})")
    out.table(
        ["tag", noun, "rate Hz", "anchors in each", "with 4 or more"],
        (
            [
                n,
                f"{t.blinks:,}",
                number(t.rate_hz),
                number(t.anchors),
                percent(t.solvable / t.blinks),
            ]
            for n, t in inspection.tags.items()
        ),
    )
    out.line(
        f"{noun.capitalize()} with "
        + ", ".join(
            f"{counted(int(n), 'anchor')}: {blinks:,}" for n, blinks in inspection.heard_by.items()
        )
    )
