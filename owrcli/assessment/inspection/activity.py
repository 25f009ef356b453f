"""Count what a recording holds, and say what stands in the way of positions."""

from collections import Counter
from dataclasses import dataclass

import numpy as np

from owrcli.assessment.diagnosis.forgotten import forgotten_anchors
from owrcli.assessment.diagnosis.frames import frame_findings, sender_counts
from owrcli.assessment.diagnosis.mistakes import mistake_findings
from owrcli.assessment.inspection.document import (
    AnchorActivity,
    Gap,
    Inspection,
    LinkActivity,
    TagActivity,
)
from owrcli.assessment.inspection.tags import ENOUGH_ANCHORS, EpochCounts, count_epochs
from owrcli.common.arrays import Floats, Ints, group_sum
from owrcli.common.findings import Finding, ranked
from owrcli.common.radio import Radio
from owrcli.common.reporter import Reporter
from owrcli.common.robust import FEWEST_TO_JUDGE
from owrcli.common.spool import Spool
from owrcli.common.text import counted, listing
from owrcli.errors import OwrError
from owrcli.estimation.calibration.frames import FrameCalibration, calibrate_frames, own_calibration
from owrcli.estimation.calibration.site_calibration import check_links
from owrcli.estimation.calibration.timing import radio_timing
from owrcli.estimation.fixes.space import Space
from owrcli.estimation.site.observations import SAMPLE_EPOCHS
from owrcli.formats.anchors import Anchors
from owrcli.formats.calibration import Calibration, blank_calibration
from owrcli.formats.documents import optional
from owrcli.recording.clocks.breaks import Break
from owrcli.recording.clocks.log_clocks import Clocks, require_clocks
from owrcli.recording.measurements.differences import StoredDifferences
from owrcli.recording.measurements.replay import Replay
from owrcli.recording.measurements.source import sample
from owrcli.recording.measurements.stored_table import StoredTable

# A recording has a gap where its whole seconds that have rows are further apart than this.
_SILENCE_S = 5
# A break in an anchor's clock is one of its gaps if it is longer than this: "over a second".
_ANCHOR_GAP_S = 1
# A link is named if it loses over this share of its frames in one direction.
_HIGH_LOSS = 0.3
# A tag is named if under this share of its blinks reach enough anchors: the warning's "a tenth".
_SOLVABLE_SHARE = 0.9

# The kind of a log, by what its tags do.
_KINDS = {
    "blinks": "Uplink: the anchors stamp the blinks of {}.",
    "listens": "Downlink: the anchors' frames are stamped by {}.",
    "ranges": "Two-way ranging: the anchors exchange frames with {}.",
    "blinks and listens": "Uplink and downlink: the anchors hear, and are heard by, {}.",
}


@dataclass(frozen=True)
class _Timeline:
    """The times of a recording's first and last rows, and the stretches that have none."""

    start_s: float
    end_s: float
    silences: list[Gap]


def inspect_log(
    source: Replay,
    anchors: Anchors | None,
    reference: str | None,
    jobs: int | None,
    reporter: Reporter,
) -> Inspection:
    """Summarise a log of stamps. Given a survey, check that against the links too."""
    clocks = source.clocks
    log = clocks.log
    ids = log.anchor_ids
    if not clocks.windows:
        raise OwrError(f"{log.name} has no row with a receiver and rx_ticks. Check its columns.")
    calibration, breaks = _check_frames(source, anchors, reference, reporter)
    source = source.retimed(source.anchors, radio_timing(calibration, ids))
    if anchors and len(source.like_anchors):
        measured = sample(source, SAMPLE_EPOCHS)
        reporter.record_all(forgotten_anchors(measured, source, Space(anchors)))

    epochs = count_epochs(source, jobs, reporter)
    links = _links(clocks)
    timeline = _timeline(log.spools)
    _warn_of_tags(epochs.tags, reporter)
    _warn_of_losses(links, reporter)
    if log.has_time:
        _warn_of_silences(timeline.silences, reporter)
    anchor_gaps = [
        Gap(anchor=ids[one.anchor], start=one.start_s, end=one.end_s, restart=one.restart)
        for one in breaks
    ]
    return Inspection(
        name=log.name,
        kind=_kind_of_log(epochs.tags, links, wired=source.sync == "wired"),
        radio=log.radio,
        has_time=log.has_time,
        start=timeline.start_s,
        span=timeline.end_s - timeline.start_s,
        counts=_row_counts(clocks, epochs),
        anchors=_anchors(clocks, links, breaks, epochs),
        tags=epochs.tags,
        links=links,
        gaps=timeline.silences + anchor_gaps,
        heard_by=_heard_by(epochs),
        findings=ranked(reporter.findings),
    )


def inspect_table(
    stored: StoredTable, radio: Radio, jobs: int | None, reporter: Reporter
) -> Inspection:
    """Summarise ready-made differences or ranges, which have no frames and no counters."""
    epochs = count_epochs(stored, jobs, reporter)
    timeline = _timeline([stored.spool])
    _warn_of_tags(epochs.tags, reporter)
    _warn_of_silences(timeline.silences, reporter)
    anchors = {
        name: AnchorActivity(
            frames_sent=0, frames_heard=0, blinks_heard=int(count), wraps=0, restarts=0, gaps=0
        )
        for name, count in zip(stored.anchors.ids, epochs.receptions, strict=True)
    }
    return Inspection(
        name=stored.file,
        kind=_kind_of_table(stored),
        has_stamps=False,
        radio=radio,
        has_time=True,
        start=timeline.start_s,
        span=timeline.end_s - timeline.start_s,
        counts={"rows": stored.spool.rows, "blinks": int(epochs.heard_by.sum())},
        anchors=anchors,
        tags=epochs.tags,
        links=[],
        gaps=timeline.silences,
        heard_by=_heard_by(epochs),
        findings=ranked(reporter.findings),
    )


def _check_frames(
    source: Replay, anchors: Anchors | None, reference: str | None, reporter: Reporter
) -> tuple[Calibration, list[Break]]:
    """Report what the frames between anchors show. Clocks that cannot be fitted are only a warning.

    Returns the calibration to time the log by, which is blank without a survey, and the breaks in
    the anchors' clocks.
    """
    clocks = source.clocks
    calibration = blank_calibration(clocks.log.anchor_ids, clocks.log.radio)
    try:
        if anchors:
            frames = own_calibration(source, clocks.log.radio, anchors, reference, reporter)
            calibration = frames.calibration
            reporter.record_all(mistake_findings(check_links(calibration, anchors), anchors))
        elif source.sync == "wired":
            frames = FrameCalibration.without_clocks(calibration)
        else:
            require_clocks(clocks, reporter)
            frames = calibrate_frames(clocks, None, reference)
    except OwrError as error:
        if clocks.are_usable:
            raise
        reporter.warn("no_clocks", str(error))
        return calibration, []
    for finding in frame_findings(frames, reporter.findings):
        if finding.code != "lossy_links":  # `_warn_of_losses` says that for each direction
            reporter.record(finding)
    return calibration, frames.breaks


def _kind_of_log(tags: dict[str, TagActivity], links: list[LinkActivity], wired: bool) -> str:
    """Say in plain words what the tags do, and what relates the anchors' clocks."""
    habits = Counter(tag.does for tag in tags.values())
    of_tags = [_KINDS[habit].format(counted(count, "tag")) for habit, count in habits.most_common()]
    if not of_tags:
        of_tags = ["No tags."]
    senders = {link.sender for link in links}
    if wired:
        of_clocks = "The anchors share one cabled clock."
    elif len(senders) == 1:
        of_clocks = f"One master, {senders.pop()}, relates the anchors' clocks."
    elif senders:
        of_clocks = f"Frames from {counted(len(senders), 'anchor')} relate their clocks."
    else:
        of_clocks = "The anchors do not hear each other."
    return " ".join([*of_tags, of_clocks])


def _kind_of_table(stored: StoredTable) -> str:
    if not isinstance(stored, StoredDifferences):
        return "Ready-made two-way ranges."
    how = "one pair at a time" if stored.one_at_a_time else "several pairs to a blink"
    return f"Ready-made differences, {how}."


def _row_counts(clocks: Clocks, epochs: EpochCounts) -> dict[str, int]:
    """Count a log's rows by what they turned out to be."""
    log = clocks.log
    return {
        "rows": log.counts["rows"],
        "frames": clocks.counts["frames"],
        "blinks": int(epochs.heard_by.sum()),
        "blink_receptions": int(epochs.receptions.sum()),
        "repeats": max(epochs.unused["repeats"], 0),
        "frames_without_tx": clocks.counts["frames_without_tx"] + epochs.unused["without_tx"],
        "incomplete_exchanges": epochs.unused["no_exchange"],
        "own_transmissions": log.counts["own_transmissions"],
        "missing_stamps": log.counts["missing_stamps"],
        "unknown_receiver": log.counts["unknown_receiver"],
        "between_tags": log.counts["between_tags"],
    }


def _heard_by(epochs: EpochCounts) -> dict[str, int]:
    return {str(anchors): int(count) for anchors, count in enumerate(epochs.heard_by) if count}


def _anchors(
    clocks: Clocks, links: list[LinkActivity], breaks: list[Break], epochs: EpochCounts
) -> dict[str, AnchorActivity]:
    frames_sent, _ = sender_counts(clocks)
    frames_heard: Counter[str] = Counter()
    for link in links:
        frames_heard[link.receiver] += link.frames
    wraps = _wraps(clocks)
    restarts = Counter(one.anchor for one in breaks if one.restart)
    gaps = Counter(one.anchor for one in breaks if one.end_s - one.start_s > _ANCHOR_GAP_S)
    return {
        name: AnchorActivity(
            frames_sent=int(frames_sent[n]),
            frames_heard=frames_heard[name],
            blinks_heard=int(epochs.receptions[n]),
            wraps=int(wraps[n]),
            restarts=restarts[n],
            gaps=gaps[n],
            power=optional(epochs.power_dbm[n]),
        )
        for n, name in enumerate(clocks.log.anchor_ids)
    }


def _links(clocks: Clocks) -> list[LinkActivity]:
    """Return the frames and the loss from each anchor to each other that heard it."""
    ids = clocks.log.anchor_ids
    heard: Counter[tuple[int, int]] = Counter()
    sent: Counter[tuple[int, int]] = Counter()
    for fit in clocks:
        senders = fit.segments.anchor[fit.links.source].tolist()
        receivers = fit.segments.anchor[fit.links.target].tolist()
        for n, ends in enumerate(zip(senders, receivers, strict=True)):
            heard[ends] += int(fit.links.frames[n])
            sent[ends] += int(fit.links.sent[n])
    return [
        LinkActivity(
            sender=ids[sender],
            receiver=ids[receiver],
            frames=frames,
            loss=1 - frames / sent[sender, receiver],
        )
        for (sender, receiver), frames in sorted(heard.items())
        if frames
    ]


def _wraps(clocks: Clocks) -> Ints:
    """Return how often each anchor's counter ran over."""
    radio = clocks.log.radio
    wraps = np.zeros(clocks.log.anchor_count, dtype=int)
    if not radio.wraps:
        return wraps
    for fit in clocks:
        lives = fit.lives
        # Each segment is read at the window's two edges. Its margins are counted by the neighbours.
        edges_s = np.array([[0], [fit.window.end - fit.window.start]])
        time_s = np.clip(edges_s - lives.shift_s, lives.start_s, lives.end_s)
        ticks = lives.start_ticks + radio.to_ticks((time_s - lives.start_s) / fit.segments.scale)
        at_start, at_end = ticks >> radio.counter_bits
        wraps += group_sum(fit.segments.anchor, at_end - at_start, len(wraps)).astype(int)
    return wraps


def _timeline(spools: list[Spool]) -> _Timeline:
    seconds = np.unique(np.concatenate([spool.seconds for spool in spools]))

    def times_s(second: int) -> Floats:
        return np.concatenate([spool.read(second, second + 1)["time"] for spool in spools])

    silences = [
        Gap(
            anchor=None,
            start=float(times_s(seconds[n]).max()),
            end=float(times_s(seconds[n + 1]).min()),
            restart=False,
        )
        for n in np.flatnonzero(np.diff(seconds) > _SILENCE_S)
    ]
    return _Timeline(
        start_s=float(times_s(seconds[0]).min()),
        end_s=float(times_s(seconds[-1]).max()),
        silences=silences,
    )


def _warn_of_tags(tags: dict[str, TagActivity], reporter: Reporter) -> None:
    if not tags:
        reporter.warn(
            "no_blinks",
            "There are no blinks, and no tag that listens: every node is an anchor. "
            "If one is a tag, give --anchors with a file that leaves it out.",
        )
    weak = [name for name, tag in tags.items() if tag.solvable < _SOLVABLE_SHARE * tag.blinks]
    if weak:
        reporter.warn(
            "few_anchors",
            f"Over a tenth of the blinks or rounds of {listing(weak)} reached fewer than "
            f"{ENOUGH_ANCHORS} anchors, too few for a 3-D fix. Three do for owr locate --height.",
            tags=weak,
        )


def _warn_of_losses(links: list[LinkActivity], reporter: Reporter) -> None:
    lossy = [link for link in links if link.loss > _HIGH_LOSS and link.frames >= FEWEST_TO_JUDGE]
    if lossy:
        shown = listing(f"{link.sender} to {link.receiver} ({link.loss:.0%})" for link in lossy)
        ends = dict.fromkeys(end for link in lossy for end in (link.sender, link.receiver))
        reporter.warn("lossy_links", f"Many frames are lost from {shown}.", anchors=ends)


def _warn_of_silences(silences: list[Gap], reporter: Reporter) -> None:
    if silences:
        longest = max(silences, key=lambda gap: gap.end - gap.start)
        text = (
            f"The log has {counted(len(silences), 'gap')} with no rows; the longest is "
            f"{longest.end - longest.start:,.0f} s."
        )
        reporter.record(Finding("gaps", text, start=longest.start, end=longest.end))
