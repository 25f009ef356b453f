"""Join runs into segments, each one unbroken life of one counter, and give each a straight line."""

from dataclasses import dataclass, replace
from functools import cached_property

import numpy as np

from owrcli.common.arrays import (
    Bools,
    Floats,
    Ints,
    changes,
    group_bounds,
    group_lines,
    group_mean,
    group_numbers,
    group_sum,
    nearest,
    order_by,
    take,
)
from owrcli.common.graph import components, solve_levels
from owrcli.common.radio import Radio
from owrcli.formats.arrow import MISSING
from owrcli.recording.clocks.runs import Runs
from owrcli.recording.log.rows import Rows

# Crystals bend away from a straight line by far less than this within a window.
_MAX_MISFIT_S = 1e-3
# Short runs may be in the wrong segment, so they barely count towards its phase and its line.
_LOOSE_WEIGHT = 1e-9
# A wild run's slope is cut to this, so that its logarithm exists too.
_STEEPEST_SLOPE = 0.5


@dataclass(frozen=True, kw_only=True)
class Segments:
    """The unbroken stretches of the anchors' clocks, sorted by anchor and time.

    A stamp's rough time is `offset_s + scale * own time`. Segments of one `component` are connected
    by frames, and share that time scale.
    """

    anchor: Ints
    component: Ints
    phase_ticks: Ints  # about what the counter showed at the window's start
    offset_s: Floats
    scale: Floats

    def __len__(self) -> int:
        return len(self.anchor)

    def own_ticks(self, segment: Ints, ticks: Ints, host_s: Floats, radio: Radio) -> Ints:
        """Return raw stamps as ticks since their segment's phase. Host time counts the wraps."""
        return radio.unwrap(ticks - self.phase_ticks.take(segment), host_s)

    def rough_s(self, segment: Ints, own_ticks: Ints, radio: Radio) -> Floats:
        """Return the stamps' times by their segments' straight lines."""
        time_s: Floats = own_ticks * (self.scale / radio.tick_hz).take(segment)
        time_s += self.offset_s.take(segment)
        return time_s

    def stamps_at(self, segment: Ints, rough_s: Floats, radio: Radio) -> Ints:
        """Return what the counters showed at these rough times, with any number of wraps."""
        own_s = (rough_s - self.offset_s[segment]) / self.scale[segment]
        return self.phase_ticks[segment] + radio.to_ticks(own_s)


@dataclass(frozen=True, kw_only=True)
class SegmentFrames:
    """Frames from a `source` segment to a `target`, with each stamp in own ticks and rough time.

    A link here is such a pair of segments. The properties need the frames sorted by link and time.
    """

    run: Ints
    source: Ints
    target: Ints
    host_s: Floats
    sent_ticks: Ints
    heard_ticks: Ints
    sent_s: Floats
    heard_s: Floats

    @cached_property
    def link(self) -> Ints:
        """Each frame's link, numbered from 0."""
        return group_numbers(changes(self.source, self.target))

    @cached_property
    def link_bounds(self) -> tuple[Ints, Ints]:
        """Each link's first and last frame."""
        return group_bounds(changes(self.link))

    @property
    def link_ends(self) -> tuple[Ints, Ints]:
        """Each link's source and target."""
        first, _ = self.link_bounds
        return self.source[first], self.target[first]

    @property
    def link_interval_s(self) -> Floats:
        """The mean time between each link's frames, or 0 if it has only one."""
        first, last = self.link_bounds
        return np.asarray((self.sent_s[last] - self.sent_s[first]) / np.maximum(last - first, 1))


@dataclass(frozen=True)
class _Spans:
    """Stretches of host time, each of one anchor."""

    anchor: Ints
    start_s: Floats
    end_s: Floats


@dataclass(frozen=True, kw_only=True)
class _RunEnds:
    """The anchors and the segments at the two ends of each run. A segment may be MISSING."""

    sender: Ints
    receiver: Ints
    source: Ints
    target: Ints
    firm: Bools  # it helped to make the segments at both its ends; the other runs are loose

    @property
    def weight(self) -> Floats:
        return np.where(self.firm, 1, _LOOSE_WEIGHT)


@dataclass(frozen=True)
class _LineFit:
    """The segments with their straight lines, the frames by those, and how far each run misses."""

    segments: Segments
    frames: SegmentFrames
    misfit_s: Floats


def find_segments(runs: Runs, radio: Radio) -> tuple[Segments, SegmentFrames]:
    """Return the segments, and the frames sorted by pair of segments and time.

    Loose runs that lie in no segment, or do not fit its line, are dropped and the rest refitted.
    """
    while True:
        ends = _find_run_ends(runs)
        in_segments = (ends.source != MISSING) & (ends.target != MISSING)
        if not in_segments.any():
            runs = replace(runs, jitter_s=0.0)  # which makes every run firm
            continue
        if not in_segments.all():
            runs = runs.keep(in_segments[runs.run])
            continue
        fit = _fit_lines(runs, ends, radio)
        fits_line = ends.firm | (np.abs(fit.misfit_s) < _MAX_MISFIT_S)
        if fits_line.all() or not fits_line.any():
            link = fit.frames.source * len(fit.segments) + fit.frames.target
            return fit.segments, take(fit.frames, order_by(link, fit.frames.sent_s))
        runs = runs.keep(fits_line[runs.run])


def _find_run_ends(runs: Runs) -> _RunEnds:
    """Give both ends of each run a segment."""
    frames = runs.frames
    first, last = group_bounds(changes(runs.run))
    sender = frames.sender[first]
    receiver = frames.receiver[first]
    spans = _Spans(
        anchor=np.append(sender, receiver),
        start_s=np.tile(frames.time[first], 2),
        end_s=np.tile(frames.time[last], 2),
    )
    segment, firm = _join_spans(spans, runs.jitter_s)
    source, target = np.split(segment, 2)
    firm_at_source, firm_at_target = np.split(firm, 2)
    return _RunEnds(
        sender=sender,
        receiver=receiver,
        source=source,
        target=target,
        firm=firm_at_source & firm_at_target,
    )


def _join_spans(spans: _Spans, jitter_s: float) -> tuple[Ints, Bools]:
    """Return each span's segment, and whether it is firm. An anchor's spans that overlap are one.

    The host's jitter can fake an overlap, so only spans of twice that (the firm ones) make
    segments, and they are trimmed first. A shorter one joins the segment that it lies in. If an
    anchor has only short spans, they are all taken as firm, and are widened instead.
    """
    is_long = spans.end_s - spans.start_s > 2 * jitter_s
    anchor_has_long = np.isin(spans.anchor, spans.anchor[is_long])
    trim_s = np.where(anchor_has_long, jitter_s / 2, -jitter_s)
    firm = is_long | (trim_s <= 0)
    order = np.flatnonzero(firm)
    order = order[order_by(spans.anchor[order], spans.start_s[order])]

    # Shift each anchor's times clear of the others', so that one running maximum serves all.
    shift_s = 2 * (spans.end_s.max() - spans.start_s.min() + 4 * jitter_s + 1) * spans.anchor
    start_s = (spans.start_s + trim_s + shift_s)[order]
    reach_s = np.maximum.accumulate((spans.end_s - trim_s + shift_s)[order])
    begins_segment = np.append(True, start_s[1:] > reach_s[:-1])
    first, last = group_bounds(begins_segment)
    segment_spans = _Spans(
        anchor=spans.anchor[order[first]],
        start_s=spans.start_s[order[first]],
        end_s=reach_s[last] - shift_s[order[first]] + jitter_s,
    )

    segment = np.full(len(firm), MISSING)
    segment[order] = group_numbers(begins_segment)
    segment[~firm] = _segment_around(take(spans, ~firm), segment_spans, jitter_s)
    return segment, firm


def _segment_around(loose: _Spans, segments: _Spans, jitter_s: float) -> Ints:
    """Return the segment in which the middle of each loose span lies, or MISSING."""
    middle_s = (loose.start_s + loose.end_s) / 2
    edges_s = np.append(segments.start_s, segments.end_s)
    edge, _ = nearest(loose.anchor, middle_s, np.tile(segments.anchor, 2), edges_s)
    segment = edge % len(segments.anchor)
    has_begun = segments.start_s[segment] - jitter_s <= middle_s
    return np.where(has_begun & (middle_s <= segments.end_s[segment]), segment, MISSING)


def _fit_lines(runs: Runs, ends: _RunEnds, radio: Radio) -> _LineFit:
    """Fit all segments' offsets and scales to each run's own line, by least squares on

        log scale[target] - log scale[source] = -log(1 + slope)                          (1)
        offset[target] - offset[source] = scale[source] sent - scale[target] heard       (2)

    Equation 1 is the clock ratio (Nam et al. 2009, eq. 4) over all of a run's frames. Equation 2 is
    taken at the run's middle, and its residual is the run's misfit.
    """
    frames = runs.frames
    run = runs.run
    run_count = len(ends.firm)
    source = ends.source
    target = ends.target
    anchor = np.zeros(max(source.max(), target.max()) + 1, dtype=int)
    anchor[source] = ends.sender
    anchor[target] = ends.receiver
    component = components(source, target, len(anchor))

    phase_ticks = _phase_ticks(frames, run, ends, len(anchor), radio)
    sent_ticks = radio.unwrap(frames.tx - phase_ticks[source][run], frames.time)
    heard_ticks = radio.unwrap(frames.rx - phase_ticks[target][run], frames.time)
    own_sent_s: Floats = sent_ticks / radio.tick_hz
    lead_s = (heard_ticks - sent_ticks) / radio.tick_hz
    middle_s, middle_lead_s, slope = group_lines(run, own_sent_s, lead_s, run_count)

    log_ratio = -np.log1p(np.clip(slope, -_STEEPEST_SLOPE, _STEEPEST_SLOPE))  # eq. 1
    spread_s2 = group_sum(run, (own_sent_s - middle_s[run]) ** 2, run_count)
    slope_weight = spread_s2 * ends.weight + 1e-10
    scale = np.exp(solve_levels(source, target, log_ratio, slope_weight, component))

    rise_s = scale[source] * middle_s - scale[target] * (middle_s + middle_lead_s)  # eq. 2
    offset_s = solve_levels(source, target, rise_s, ends.weight * np.bincount(run), component)

    segments = Segments(
        anchor=anchor, component=component, phase_ticks=phase_ticks, offset_s=offset_s, scale=scale
    )
    segment_frames = SegmentFrames(
        run=run,
        source=source[run],
        target=target[run],
        host_s=frames.time,
        sent_ticks=sent_ticks,
        heard_ticks=heard_ticks,
        sent_s=segments.rough_s(source[run], sent_ticks, radio),
        heard_s=segments.rough_s(target[run], heard_ticks, radio),
    )
    return _LineFit(segments, segment_frames, offset_s[target] - offset_s[source] - rise_s)


def _phase_ticks(frames: Rows, run: Ints, ends: _RunEnds, segment_count: int, radio: Radio) -> Ints:
    """Return how far each segment's counter leads the host's time, on average."""
    segment = np.append(ends.source[run], ends.target[run])
    lead_ticks = np.append(frames.tx, frames.rx) - np.tile(radio.to_ticks(frames.time), 2)
    weight = np.tile(ends.weight[run], 2)
    # Leads wrap, so they are averaged about one of them. The last one assigned stays: a firm one.
    firm_last = np.argsort(weight, kind="stable")
    base_ticks = np.zeros(segment_count, dtype=np.int64)
    base_ticks[segment[firm_last]] = lead_ticks[firm_last]
    apart_ticks = radio.signed(lead_ticks - base_ticks[segment])
    return base_ticks + group_mean(segment, apart_ticks, segment_count, weight).astype(np.int64)
