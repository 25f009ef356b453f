"""Count what a log holds, and say what stands in the way of positions."""

from collections import Counter

import numpy as np

from owrcli.arrays import Ints, changes, group_quantile, group_sum, stable_order
from owrcli.calibration.document import VERSION, AnchorCalibration, Calibration
from owrcli.calibration.findings import FEWEST_FRAMES
from owrcli.calibration.frames import calibrate_frames
from owrcli.clocks.breaks import Break
from owrcli.clocks.whole import Clocks, fit_clocks, require_clocks
from owrcli.context import Context, counted, listing, naturally
from owrcli.errors import OwrError
from owrcli.files.anchors import Anchors
from owrcli.files.documents import optional
from owrcli.inspection.document import AnchorActivity, Gap, Inspection, LinkActivity, TagActivity
from owrcli.log.store import Log
from owrcli.measurements.replay import Replay
from owrcli.parallel import ordered_map

ENOUGH_ANCHORS = 4
_SILENCE_S = 5
_HIGH_LOSS = 0.3


def inspect_log(
    log: Log, anchors: Anchors | None, reference: str | None, context: Context
) -> Inspection:
    clocks, ids, breaks = fit_clocks(log, context), log.anchor_ids, list[Break]()
    if not clocks.windows:
        raise OwrError(f"{log.name} has no row with a receiver and rx_ticks. Check its columns.")
    blank = dict.fromkeys(ids, AnchorCalibration())
    calibration = Calibration(version=VERSION, radio=log.radio, reference="", anchors=blank)
    try:
        require_clocks(clocks, context)
    except OwrError as error:
        context.warn("no_clocks", str(error))
    else:
        site = calibrate_frames(clocks, anchors, reference)
        breaks = site.breaks
        for finding in site.calibration.findings:
            context.warn(finding.code, finding.text)
    # Telling blinks apart takes no survey.
    source = Replay(clocks, anchors or Anchors(ids, np.zeros((len(ids), 3))), calibration, "smooth")
    tags, heard_by, receptions = _blinks(source, context)
    links, wraps = _links(clocks), _wraps(clocks)
    sent, heard = Counter[str](), Counter[str]()
    for link in links:
        sent[link.sender] += link.frames
        heard[link.receiver] += link.frames
    start_s, end_s, silences = _span(log)
    counts = {
        "rows": log.counts["rows"],
        "frames": clocks.counts["frames"],
        "blinks": int(heard_by.sum()),
        "blink_receptions": int(receptions.sum()),
        "repeats": source.repeats(int(receptions.sum())),
        "frames_without_tx": clocks.counts["frames_without_tx"],
    } | {n: log.counts[n] for n in ("own_transmissions", "missing_stamps", "unknown_receiver")}
    _conclude(tags, links, silences, context)
    return Inspection(
        name=log.name,
        radio=log.radio,
        has_time=log.has_time,
        start=start_s,
        span=end_s - start_s,
        counts=counts,
        anchors={
            name: AnchorActivity(
                *(sent[name], heard[name], int(receptions[n]), int(wraps[n])),
                restarts=sum(b.anchor == n and b.restart for b in breaks),
                gaps=sum(b.anchor == n and b.end_s - b.start_s > 1 for b in breaks),
            )
            for n, name in enumerate(ids)
        },
        tags=tags,
        links=links,
        gaps=silences + [Gap(ids[b.anchor], b.start_s, b.end_s, b.restart) for b in breaks],
        heard_by={str(n): int(count) for n, count in enumerate(heard_by) if count},
        findings=list(context.findings),
    )


def _blinks(source: Replay, context: Context) -> tuple[dict[str, TagActivity], Ints, Ints]:
    """Return the tags, the blinks by how many anchors heard them, and each anchor's receptions."""
    size, anchors = len(source.names), len(source.anchors.ids)
    blinks, rows, solvable, timed, interval_s = np.zeros((5, size))
    heard_by, receptions = np.zeros(anchors + 1, dtype=int), np.zeros(anchors, dtype=int)
    for done, found in enumerate(ordered_map(source.read, source.windows), 1):
        context.progress("counting blinks", done, len(source.windows))
        tag, count = found.epochs.tag, found.sizes
        own = np.bincount(tag, minlength=size)
        blinks += own
        rows += group_sum(tag, count, size)
        solvable += group_sum(tag, count >= ENOUGH_ANCHORS, size)
        heard_by += np.bincount(count, minlength=anchors + 1)
        receptions += np.bincount(found.anchor, minlength=anchors)
        order = stable_order(tag)
        again = ~changes(tag[order])[1:]
        usual_s = group_quantile(
            tag[order][1:][again], np.diff(found.epochs.time_s[order])[again], size
        )
        timed += own * (usual_s > 0)
        interval_s += own * np.nan_to_num(usual_s)
    tags = {
        source.names[n]: TagActivity(
            int(blinks[n]),
            optional(timed[n] / interval_s[n]) if timed[n] else None,
            float(rows[n] / blinks[n]),
            int(solvable[n]),
        )
        for n in np.flatnonzero(blinks)
    }
    return {name: tags[name] for name in sorted(tags, key=naturally)}, heard_by, receptions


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
    return np.asarray(wraps.astype(int) * (radio.counter_bits < 64))


def _span(log: Log) -> tuple[float, float, list[Gap]]:
    seconds = np.union1d(log.frames.seconds, log.blinks.seconds)

    def times_s(second: int) -> Ints:
        return np.concatenate(
            [s.read(second, second + 1)["time"] for s in (log.frames, log.blinks)]
        )

    gaps = [
        Gap(None, float(times_s(seconds[n]).max()), float(times_s(seconds[n + 1]).min()), False)
        for n in np.flatnonzero(np.diff(seconds) > _SILENCE_S)
    ]
    return float(times_s(seconds[0]).min()), float(times_s(seconds[-1]).max()), gaps


def _conclude(
    tags: dict[str, TagActivity], links: list[LinkActivity], silences: list[Gap], context: Context
) -> None:
    if not tags:
        context.warn("no_blinks", "There are no blinks: every sender is an anchor.")
    if weak := [name for name, tag in tags.items() if tag.solvable < 0.9 * tag.blinks]:
        context.warn(
            "few_anchors",
            f"Over a tenth of the blinks of {listing(weak)} reached fewer than {ENOUGH_ANCHORS} "
            "anchors, too few for a 3-D fix. Three do with --height.",
        )
    if lossy := [
        f"{n.sender} to {n.receiver} ({n.loss:.0%})"
        for n in links
        if n.loss > _HIGH_LOSS and n.frames >= FEWEST_FRAMES
    ]:
        context.warn("lossy_links", f"Many frames are lost from {listing(lossy)}.")
    if silences:
        longest_s = max(gap.end - gap.start for gap in silences)
        context.warn(
            "gaps",
            f"The log has {counted(len(silences), 'gap')} with no rows; the longest is "
            f"{longest_s:,.0f} s.",
        )
