"""An inspection, for people."""

from datetime import UTC, datetime

from owrcli.assessment.inspection.document import Inspection
from owrcli.common.limits import UNIX_S
from owrcli.common.text import counted, listing
from owrcli.presentation.views.answer import add_other_findings, add_verdict
from owrcli.presentation.views.sheet import Sheet, number, percent

# Links are shown as a matrix if that takes fewer characters across than this, and else as lists.
_WIDEST_MATRIX = 80
# Such a list names this many of a sender's receivers.
_MOST_RECEIVERS = 4

# The share of frames lost, by sender and receiver.
_Losses = dict[tuple[str, str], float]


def inspection_sheet(inspection: Inspection) -> Sheet:
    """Return the verdict, the tables and the findings of an inspection."""
    has_blinks = any("blinks" in tag.does for tag in inspection.tags.values())
    epoch_noun = "blink" if has_blinks else "round"
    sheet = Sheet()
    all_clear = "The recording itself looks sound. owr calibrate checks the anchors."
    if not inspection.anchors:
        all_clear = "The file itself looks sound. owr report measures the positions."
    add_verdict(sheet, inspection.kind, inspection.findings, all_clear)
    _add_overview(sheet, inspection, epoch_noun)
    if inspection.anchors:
        _add_anchors(sheet, inspection, epoch_noun)
    if inspection.links:
        _add_links(sheet, inspection)
    if inspection.heard_by:
        _add_tags(sheet, inspection, epoch_noun)
    elif inspection.tags:
        _add_tags_with_positions(sheet, inspection)
    if inspection.gaps:
        _add_gaps(sheet, inspection)
    add_other_findings(sheet, inspection.findings)
    return sheet


def _add_overview(sheet: Sheet, inspection: Inspection, epoch_noun: str) -> None:
    sheet.heading(inspection.name)
    if UNIX_S[0] < inspection.start < UNIX_S[1]:
        when = f" from {datetime.fromtimestamp(inspection.start, UTC):%Y-%m-%d %H:%M:%S} UTC"
    elif not inspection.has_time:
        when = " (no time column: by the counters)" if inspection.has_stamps else " (no times)"
    else:
        when = ""
    sheet.line(f"{inspection.span:,.1f} s{when}")
    if inspection.has_stamps:
        radio = inspection.radio
        wraps = f"wrap every {radio.wrap_s:.3g} s" if radio.wraps else "never wrap"
        sheet.line(f"{radio.name}: counters at {radio.tick_hz / 1e9:.6g} GHz that {wraps}")
    counts = [
        f"{name.replace('_', ' ').replace('blink', epoch_noun)} {count:,}"
        for name, count in inspection.counts.items()
        if count
    ]
    sheet.line(", ".join(counts))


def _add_anchors(sheet: Sheet, inspection: Inspection, epoch_noun: str) -> None:
    header = [
        "anchor",
        "frames out",
        "frames in",
        f"{epoch_noun}s",
        "wraps",
        "restarts",
        "gaps",
        "dBm",
    ]
    rows = [
        [
            name,
            f"{anchor.frames_sent:,}",
            f"{anchor.frames_heard:,}",
            f"{anchor.blinks_heard:,}",
            f"{anchor.wraps:,}",
            f"{anchor.restarts:,}",
            f"{anchor.gaps:,}",
            number(anchor.power),
        ]
        for name, anchor in inspection.anchors.items()
    ]
    sheet.heading(f"Anchors ({len(inspection.anchors):,})")
    sheet.table(header, rows)


def _add_links(sheet: Sheet, inspection: Inspection) -> None:
    ids = list(inspection.anchors)
    losses = {(link.sender, link.receiver): link.loss for link in inspection.links}
    senders = list(dict.fromkeys(link.sender for link in inspection.links))
    column_width = max(len("100%"), *map(len, ids)) + 2
    if (len(ids) + 1) * column_width < _WIDEST_MATRIX:
        sheet.heading("Who hears whom: loss from each sender (row) to each receiver")
        sheet.table(["", *ids], [_matrix_row(sender, ids, losses) for sender in senders])
    else:
        sheet.heading("Who hears whom")
        rows = [[sender, _worst_receivers(sender, ids, losses)] for sender in senders]
        sheet.table(["sender", "heard by (loss), worst first"], rows, left=(0, 1))


def _matrix_row(sender: str, ids: list[str], losses: _Losses) -> list[str]:
    return [sender, *(_loss(losses.get((sender, receiver))) for receiver in ids)]


def _worst_receivers(sender: str, ids: list[str], losses: _Losses) -> str:
    loss_to = {name: losses[sender, name] for name in ids if (sender, name) in losses}
    worst_first = sorted(loss_to, key=lambda name: -loss_to[name])
    return listing([f"{name} ({_loss(loss_to[name])})" for name in worst_first], _MOST_RECEIVERS)


def _loss(share: float | None) -> str:
    if share is None:
        return "-"
    return f"{share:.0%}" if share <= 0.99 else ">99%"


def _add_tags(sheet: Sheet, inspection: Inspection, epoch_noun: str) -> None:
    rows = [
        [
            name,
            f"{tag.blinks:,}",
            number(tag.rate_hz),
            number(tag.anchors),
            percent(tag.solvable / tag.blinks),
        ]
        for name, tag in inspection.tags.items()
    ]
    sheet.heading(f"Tags ({len(inspection.tags):,})")
    sheet.table(["tag", f"{epoch_noun}s", "rate Hz", "anchors in each", "with 4 or more"], rows)
    by_anchors = ", ".join(
        f"{counted(int(anchors), 'anchor')}: {epochs:,}"
        for anchors, epochs in inspection.heard_by.items()
    )
    sheet.line(f"{epoch_noun.capitalize()}s with {by_anchors}")


def _add_tags_with_positions(sheet: Sheet, inspection: Inspection) -> None:
    rows = [
        [name, f"{tag.blinks:,}", number(tag.rate_hz), percent(tag.solvable / tag.blinks)]
        for name, tag in inspection.tags.items()
    ]
    sheet.heading(f"Tags ({len(inspection.tags):,})")
    sheet.table(["tag", "rows", "rate Hz", "with a position"], rows)


def _add_gaps(sheet: Sheet, inspection: Inspection) -> None:
    rows = []
    for gap in sorted(inspection.gaps, key=lambda gap: gap.start):
        remark = "restart" if gap.restart else ""
        if gap.anchor is None and not inspection.has_time:
            remark += "or whole wraps more"
        start = number(gap.start - inspection.start)
        end = number(gap.end - inspection.start)
        rows.append([gap.anchor or "(whole log)", start, end, remark])
    sheet.heading("Gaps and restarts (seconds from the start)")
    sheet.table(["anchor", "from", "to", ""], rows)
