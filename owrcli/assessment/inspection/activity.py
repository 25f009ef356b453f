"""Count what a log holds, and say what stands in the way of positions."""

from collections import Counter

import numpy as np

from owrcli.assessment.diagnosis.forgotten import forgotten_anchors
from owrcli.assessment.inspection.document import (
    AnchorActivity,
    Gap,
    Inspection,
    LinkActivity,
    TagActivity,
)
from owrcli.assessment.inspection.kind import kind_of_log, kind_of_table
from owrcli.assessment.inspection.tags import ENOUGH_ANCHORS, count_epochs
from owrcli.common.arrays import Ints, group_sum
from owrcli.common.findings import ranked
from owrcli.common.radio import Radio
from owrcli.common.reporter import Reporter
from owrcli.common.robust import FEWEST_TO_JUDGE
from owrcli.common.spool import Spool
from owrcli.common.text import counted, listing
from owrcli.errors import OwrError
from owrcli.estimation.calibration.findings import sender_counts
from owrcli.estimation.calibration.frames import FrameCalibration, calibrate_frames, own_calibration
from owrcli.estimation.calibration.survey_fit import check_links
from owrcli.estimation.calibration.timing import radio_timing
from owrcli.estimation.fixes.space import Space
from owrcli.estimation.site.observations import SAMPLE_EPOCHS
from owrcli.formats.anchors import Anchors
from owrcli.formats.calibration import blank_calibration
from owrcli.formats.documents import optional
from owrcli.recording.clocks.breaks import Break
from owrcli.recording.clocks.whole import Clocks, require_clocks
from owrcli.recording.measurements.ready_made import StoredTable
from owrcli.recording.measurements.replay import Replay
from owrcli.recording.measurements.source import sample

_SILENCE_S = 5
_HIGH_LOSS = 0.3
# A tag is named if under this share of its blinks reach enough anchors: the warning's "a tenth".
_SOLVABLE_SHARE = 0.9


def inspect_log(
    source: Replay,
    anchors: Anchors | None,
    reference: str | None,
    jobs: int | None,
    reporter: Reporter,
) -> Inspection:
    clocks = source.clocks
    sync = source.sync
    log = clocks.log
    ids = log.anchor_ids
    breaks: list[Break] = []
    if not clocks.windows:
        raise OwrError(f"{log.name} has no row with a receiver and rx_ticks. Check its columns.")
    calibration = blank_calibration(ids, log.radio)
    try:
        if anchors:
            frames = own_calibration(source, log.radio, anchors, reference, reporter)
            calibration = frames.calibration
            for finding in check_links(calibration, anchors):
                reporter.record(finding)
        elif sync != "wired":
            require_clocks(clocks, reporter)
            frames = calibrate_frames(clocks, None, reference)
        else:
            frames = FrameCalibration.without_clocks(calibration)
    except OwrError as error:
        if clocks.hold:
            raise
        reporter.warn("no_clocks", str(error))
    else:
        breaks = frames.breaks
        for finding in frames.calibration.findings:
            if finding.code != "lossy_links":  # which is said for each direction below
                reporter.record(finding)
    source = source.retimed(source.anchors, radio_timing(calibration, ids))
    if anchors and len(source.like_anchors):
        measured = sample(source, SAMPLE_EPOCHS)
        reporter.record_all(forgotten_anchors(measured, source, Space(anchors)))
    tags, heard_by, receptions, power_dbm, unused = count_epochs(source, jobs, reporter)
    links, wraps = _links(clocks), _wraps(clocks)
    sent, heard = sender_counts(clocks)[0], Counter[str]()
    for link in links:
        heard[link.receiver] += link.frames
    start_s, end_s, silences = _span(log.spools)
    counts = {
        "rows": log.counts["rows"],
        "frames": clocks.counts["frames"],
        "blinks": int(heard_by.sum()),
        "blink_receptions": int(receptions.sum()),
        "repeats": max(unused["repeats"], 0),
        "frames_without_tx": clocks.counts["frames_without_tx"] + unused["without_tx"],
        "incomplete_exchanges": unused["no_exchange"],
    }
    for name in ("own_transmissions", "missing_stamps", "unknown_receiver", "between_tags"):
        counts[name] = log.counts[name]
    _conclude(tags, links, silences * log.has_time, reporter)
    return Inspection(
        name=log.name,
        kind=kind_of_log(tags, links, sync == "wired"),
        radio=log.radio,
        has_time=log.has_time,
        start=start_s,
        span=end_s - start_s,
        counts=counts,
        anchors={
            name: AnchorActivity(
                frames_sent=int(sent[n]),
                frames_heard=heard[name],
                blinks_heard=int(receptions[n]),
                wraps=int(wraps[n]),
                restarts=sum(b.anchor == n and b.restart for b in breaks),
                gaps=sum(b.anchor == n and b.end_s - b.start_s > 1 for b in breaks),
                power=optional(power_dbm[n]),
            )
            for n, name in enumerate(ids)
        },
        tags=tags,
        links=links,
        gaps=silences + [Gap(ids[b.anchor], b.start_s, b.end_s, b.restart) for b in breaks],
        heard_by={str(n): int(count) for n, count in enumerate(heard_by) if count},
        findings=ranked(reporter.findings),
    )


def inspect_table(
    stored: StoredTable, radio: Radio, jobs: int | None, reporter: Reporter
) -> Inspection:
    tags, heard_by, receptions, _, _ = count_epochs(stored, jobs, reporter)
    start_s, end_s, silences = _span([stored.spool])
    _conclude(tags, [], silences, reporter)
    return Inspection(
        name=stored.file,
        kind=kind_of_table(stored),
        has_stamps=False,
        radio=radio,
        has_time=True,
        start=start_s,
        span=end_s - start_s,
        counts={"rows": stored.spool.rows, "blinks": int(heard_by.sum())},
        anchors={
            name: AnchorActivity(0, 0, int(count), 0, 0, 0)
            for name, count in zip(stored.anchors.ids, receptions, strict=True)
        },
        tags=tags,
        links=[],
        gaps=silences,
        heard_by={str(n): int(count) for n, count in enumerate(heard_by) if count},
        findings=ranked(reporter.findings),
    )


def _links(clocks: Clocks) -> list[LinkActivity]:
    heard, sent, ids = Counter[tuple[int, int]](), Counter[tuple[int, int]](), clocks.log.anchor_ids
    for fit in clocks:
        links, anchor = fit.links, fit.segments.anchor
        columns = (anchor[links.source], anchor[links.target], links.frames, links.sent)
        for sender, receiver, frames, due in zip(*(c.tolist() for c in columns), strict=True):
            heard[sender, receiver] += frames
            sent[sender, receiver] += due
    return [
        LinkActivity(ids[link[0]], ids[link[1]], frames, 1 - frames / sent[link])
        for link, frames in sorted(heard.items())
        if frames
    ]


def _wraps(clocks: Clocks) -> Ints:
    radio, wraps = clocks.log.radio, np.zeros(clocks.log.anchor_count)
    for fit in clocks:
        lives, length_s = fit.lives, fit.window.end - fit.window.start
        # A life reaches into the window's margins, which the next window counts.
        edges_s = (
            np.clip(edge_s - lives.shift_s, lives.start_s, lives.end_s) for edge_s in (0, length_s)
        )
        ticks = (
            lives.start_ticks + radio.to_ticks((e - lives.start_s) / fit.segments.scale)
            for e in edges_s
        )
        before, after = (count >> min(radio.counter_bits, 63) for count in ticks)
        wraps += group_sum(fit.segments.anchor, after - before, len(wraps))
    return np.asarray(wraps.astype(int) * (radio.wraps))


def _span(spools: list[Spool]) -> tuple[float, float, list[Gap]]:
    seconds = np.unique(np.concatenate([spool.seconds for spool in spools]))

    def times_s(second: int) -> Ints:
        return np.concatenate([s.read(second, second + 1)["time"] for s in spools])

    gaps = [
        Gap(None, float(times_s(seconds[n]).max()), float(times_s(seconds[n + 1]).min()), False)
        for n in np.flatnonzero(np.diff(seconds) > _SILENCE_S)
    ]
    return float(times_s(seconds[0]).min()), float(times_s(seconds[-1]).max()), gaps


def _conclude(
    tags: dict[str, TagActivity], links: list[LinkActivity], silences: list[Gap], reporter: Reporter
) -> None:
    if not tags:
        reporter.warn(
            "no_blinks",
            "There are no blinks, and no tag that listens: every node is an anchor. "
            "If one is a tag, give --anchors with a file that leaves it out.",
        )
    if weak := [name for name, tag in tags.items() if tag.solvable < _SOLVABLE_SHARE * tag.blinks]:
        reporter.warn(
            "few_anchors",
            f"Over a tenth of the blinks or rounds of {listing(weak)} reached fewer than "
            f"{ENOUGH_ANCHORS} anchors, too few for a 3-D fix. Three do for owr locate --height.",
        )
    if lossy := [
        f"{n.sender} to {n.receiver} ({n.loss:.0%})"
        for n in links
        if n.loss > _HIGH_LOSS and n.frames >= FEWEST_TO_JUDGE
    ]:
        reporter.warn("lossy_links", f"Many frames are lost from {listing(lossy)}.")
    if silences:
        longest_s = max(gap.end - gap.start for gap in silences)
        reporter.warn(
            "gaps",
            f"The log has {counted(len(silences), 'gap')} with no rows; the longest is "
            f"{longest_s:,.0f} s.",
        )
