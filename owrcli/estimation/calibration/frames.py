"""Calibrate a site from the frames between its anchors: by fitted clocks, or by lone exchanges."""

from dataclasses import dataclass, field, replace

import numpy as np

from owrcli.common.arrays import (
    Bools,
    Floats,
    Ints,
    concatenate,
    group_mean,
    group_quantile,
    group_sum,
    take,
)
from owrcli.common.graph import components, solve_levels
from owrcli.common.limits import MAX_ANCHORS
from owrcli.common.radio import Radio
from owrcli.common.reporter import Reporter
from owrcli.common.text import listing
from owrcli.errors import OwrError
from owrcli.estimation.calibration.links import link_faults
from owrcli.estimation.calibration.timing import absolute_offset, clock_noise
from owrcli.estimation.calibration.units import refuse_another_unit
from owrcli.estimation.site.explain import gross_scale
from owrcli.estimation.site.fit import fit_links
from owrcli.estimation.site.observations import Links
from owrcli.formats.anchors import Anchors
from owrcli.formats.calibration import (
    VERSION,
    AnchorCalibration,
    Calibration,
    LinkCalibration,
    blank_calibration,
)
from owrcli.formats.documents import optional
from owrcli.recording.clocks.breaks import Break, find_breaks
from owrcli.recording.clocks.exchanges import FRAMES_AN_EXCHANGE, find_exchanges
from owrcli.recording.clocks.log_clocks import Clocks, require_clocks
from owrcli.recording.clocks.offsets import OffsetSeries, find_offsets, offset_series
from owrcli.recording.clocks.pairs import Pairs, find_pairs, median_by_key, pair_key
from owrcli.recording.clocks.stability import Wander, find_wander
from owrcli.recording.clocks.tuning import likeliest_drift_wander
from owrcli.recording.log.store import Log
from owrcli.recording.measurements.replay import Replay
from owrcli.recording.measurements.source import MeasurementSource
from owrcli.recording.measurements.stored_table import StoredTable


@dataclass(frozen=True)
class FrameCalibration:
    """A calibration, with the history of the clocks behind it: their offsets and their breaks."""

    calibration: Calibration
    series: OffsetSeries
    breaks: list[Break]
    clocks: Clocks | None = None
    assumed: list[str] = field(default_factory=list)  # anchors whose delays no links part
    wander: Wander | None = None

    @classmethod
    def without_clocks(cls, calibration: Calibration) -> "FrameCalibration":
        """Give an empty history to a calibration that follows no clock over time."""
        nothing = np.zeros(0)
        series = OffsetSeries(nothing.astype(int), nothing, nothing, nothing)
        return cls(calibration, series, [])


@dataclass(frozen=True)
class _DelayFit:
    """The delays that two-way ranges show against the survey. What they cannot show is NaN."""

    delay_m: Floats  # of each anchor
    sigma_m: Floats
    is_assumed: Bools  # the links show this anchor's delay only in sums with others
    excess_m: Floats  # of each pair: range - distance - both delays
    noise_m: float  # the scatter of the ranges about the fit

    @classmethod
    def unknown(cls, anchor_count: int, pair_count: int) -> "_DelayFit":
        return cls(
            delay_m=np.full(anchor_count, np.nan),
            sigma_m=np.full(anchor_count, np.nan),
            is_assumed=np.zeros(anchor_count, dtype=bool),
            excess_m=np.full(pair_count, np.nan),
            noise_m=0.0,
        )


def own_calibration(
    source: MeasurementSource,
    radio: Radio,
    anchors: Anchors,
    reference: str | None,
    reporter: Reporter,
) -> FrameCalibration:
    """Return what a recording's frames between anchors show. With none, that is the survey."""
    if isinstance(source, StoredTable):
        return _without_frames(anchors, radio, f"{source.value}s")
    assert isinstance(source, Replay)
    clocks = source.clocks
    if source.sync == "wired" or (clocks.log.tags_range and not clocks.are_usable):
        return _without_frames(anchors, radio, "log")
    require_clocks(clocks, reporter)
    return calibrate_frames(clocks, anchors, reference)


def _without_frames(anchors: Anchors, radio: Radio, made_from: str) -> FrameCalibration:
    places = zip(anchors.ids, anchors.position_m.tolist(), strict=True)
    surveyed = {name: AnchorCalibration(position=place) for name, place in places}
    blank = blank_calibration(anchors.ids, radio, made_from)
    return FrameCalibration.without_clocks(replace(blank, anchors=surveyed))


def calibrate_frames(
    clocks: Clocks, anchors: Anchors | None, reference: str | None
) -> FrameCalibration:
    """Return the offsets and links that fitted clocks show, and with a survey also the delays."""
    ids = clocks.log.anchor_ids
    radio = clocks.log.radio
    pairs = find_pairs(clocks)
    # A pair's frames and jitter count for the anchors at both its ends.
    ends = np.append(pairs.one, pairs.other)
    frames_at_ends = np.tile(pairs.frames, 2)
    frames = group_sum(ends, frames_at_ends, len(ids)).astype(int)
    jitter_m = group_mean(ends, np.tile(pairs.jitter_m, 2), len(ids), frames_at_ends)

    base = _choose_reference(ids, pairs.one, pairs.other, pairs.frames, reference)
    series = offset_series(clocks, base)
    breaks = find_breaks(clocks)
    offsets = find_offsets(clocks, series, base, pairs, jitter_m / radio.light_m_s)

    wander = find_wander(clocks)

    delays = _DelayFit.unknown(len(ids), len(pairs.one))
    absolute = None
    two_way = take(pairs, ~np.isnan(pairs.range_m))
    if anchors is not None and len(two_way.one):
        delays = _fit_delays(pairs, anchors, radio)
        absolute = absolute_offset(
            two_way.range_m,
            two_way.sigma_m,
            anchors.distance_m(two_way.one, two_way.other),
            reference_ppm=-float(np.nanmean(offsets.offset_ppm)),
        )

    described = {
        name: AnchorCalibration(
            state=_state(n == base, offsets.offset_ppm[n]) if frames[n] else "silent",
            offset_ppm=optional(offsets.offset_ppm[n]),
            offset_sigma_ppm=optional(offsets.sigma_ppm[n]),
            drift_ppm_min=optional(offsets.drift_ppm_min[n]),
            delay=optional(delays.delay_m[n]),
            delay_sigma=optional(delays.sigma_m[n]),
            residual=float(jitter_m[n]) if frames[n] else None,
            wander=optional(wander.strength[n]),
            frames=int(frames[n]),
            restarts=len([one for one in breaks if one.anchor == n and one.restart]),
            position=None if anchors is None else anchors.position_m[n].tolist(),
        )
        for n, name in enumerate(ids)
    }
    calibration = Calibration(
        version=VERSION,
        radio=radio,
        reference=ids[base],
        anchors=described,
        links=_describe_links(ids, pairs, anchors, delays),
        absolute=absolute,
    )
    drift_wander = likeliest_drift_wander(clocks, clock_noise(calibration, ids))
    calibration = replace(calibration, drift_wander=drift_wander)
    assumed = [ids[n] for n in np.flatnonzero(delays.is_assumed)]
    return FrameCalibration(calibration, series, breaks, clocks, assumed, wander)


def _choose_reference(
    ids: list[str], one: Ints, other: Ints, counts: Ints, wanted: str | None
) -> int:
    """Return the anchor that is `wanted`, or else the one with the most links.

    `one` and `other` are the links' ends. Of equals, the one whose links have the highest `counts`
    of frames is taken, and then the first listed.
    """
    ends = np.append(one, other)
    links = np.bincount(ends, minlength=len(ids))
    if wanted is None:
        frames = group_sum(ends, np.tile(counts, 2), len(ids))
        return int(np.lexsort((-frames, -links))[0])
    if wanted not in ids or not links[ids.index(wanted)]:
        raise OwrError(
            f'The reference "{wanted}" is not an anchor with frames in this log. Give --reference '
            f"one of {listing(ids[n] for n in np.flatnonzero(links))}."
        )
    return ids.index(wanted)


def _state(is_reference: bool, offset_ppm: float) -> str:
    """Return an anchor's state. It has no offset if no chain of links reaches the reference."""
    if is_reference:
        return "reference"
    return "apart" if np.isnan(offset_ppm) else "ok"


def _fit_delays(pairs: Pairs, anchors: Anchors, radio: Radio) -> _DelayFit:
    """Fit range = distance + both delays, over the pairs whose frames went both ways."""
    size = len(anchors.ids)
    is_two_way = ~np.isnan(pairs.range_m)
    two_way = take(pairs, is_two_way)
    fit = fit_links(Links(two_way.one, two_way.other, two_way.range_m), anchors)
    refuse_another_unit(gross_scale(fit), anchors, radio)
    is_linked = fit.seen.links.counts(size) > 0
    sigma_m = np.sqrt(np.diag(fit.covariance_of(fit.model.columns.delay[:size])))
    excess_m = np.full(len(pairs.one), np.nan)
    excess_m[is_two_way] = fit.excess_m
    return _DelayFit(
        delay_m=np.where(is_linked, fit.state.delay_m[:size], np.nan),
        sigma_m=np.where(is_linked, sigma_m, np.nan),
        is_assumed=is_linked & ~_reaches_odd_loop(two_way, size),
        excess_m=excess_m,
        noise_m=float(fit.state.link_errors.noise_m[0]),
    )


def _reaches_odd_loop(links: Pairs, size: int) -> Bools:
    """Mark the anchors whose links lead to a loop of odd length, such as a triangle.

    A link shows the sum of two delays, and it takes such a loop to part them. In the graph's double
    cover, where each link crosses sides, only such a loop joins an anchor to its own copy.
    """
    on_this_side = np.append(links.one, links.other)
    on_that_side = np.append(links.other, links.one) + size
    component = components(on_this_side, on_that_side, 2 * size)
    return np.asarray(component[:size] == component[size:])


def _describe_links(
    ids: list[str], pairs: Pairs, anchors: Anchors | None, delays: _DelayFit
) -> list[LinkCalibration]:
    if anchors is None:
        distance_m: Floats = np.full(len(pairs.one), np.nan)
    else:
        distance_m = anchors.distance_m(pairs.one, pairs.other)
    return [
        LinkCalibration(
            a=ids[pairs.one[n]],
            b=ids[pairs.other[n]],
            range=optional(pairs.range_m[n]),
            distance=optional(distance_m[n]),
            excess=optional(delays.excess_m[n]),
            jitter=float(pairs.jitter_m[n]),
            loss=float(1 - pairs.frames[n] / pairs.sent[n]),
            outliers=float(pairs.outliers[n] / pairs.frames[n]),
            frames=int(pairs.frames[n]),
            suspect=bool(faults),
            faults=faults,
        )
        for n, faults in enumerate(link_faults(pairs, delays.excess_m, delays.noise_m))
    ]


def calibrate_exchanges(log: Log, reference: str | None) -> FrameCalibration:
    """Return the offsets and ranges of a log whose exchanges lie too far apart to fit clocks."""
    ids = log.anchor_ids
    exchanges = concatenate(list(find_exchanges(log)))
    key = pair_key(exchanges.initiator, exchanges.responder)
    keys, range_m, jitter_m = median_by_key(key, exchanges.range_m)
    _, count = np.unique(key, return_counts=True)
    one, other = np.divmod(keys, MAX_ANCHORS)
    ends = np.append(one, other)
    base = _choose_reference(ids, one, other, count, reference)

    # Each exchange gives log(rate of other / rate of one). These are differences of one level for
    # each anchor, so the levels follow by least squares.
    direction = np.sign(exchanges.responder - exchanges.initiator)
    _, log_ratio, scatter = median_by_key(key, np.log1p(1e-6 * exchanges.offset_ppm) * direction)
    component = components(exchanges.initiator, exchanges.responder, len(ids))
    log_rate = solve_levels(one, other, log_ratio, count.astype(float), component)
    offset_ppm = 1e6 * np.expm1(log_rate - log_rate[base])
    sigma_ppm = 1e6 * group_quantile(ends, np.tile(scatter, 2), len(ids))
    sigma_ppm[base] = 0
    is_apart = component != component[base]
    offset_ppm[is_apart] = np.nan
    sigma_ppm[is_apart] = np.nan

    frames = FRAMES_AN_EXCHANGE * group_sum(ends, np.tile(count, 2), len(ids))
    anchors = {
        name: AnchorCalibration(
            state=_state(n == base, offset_ppm[n]),
            offset_ppm=optional(offset_ppm[n]),
            offset_sigma_ppm=optional(sigma_ppm[n]),
            frames=int(frames[n]),
        )
        for n, name in enumerate(ids)
    }
    links = [
        LinkCalibration(
            a=ids[one[n]],
            b=ids[other[n]],
            range=float(range_m[n]),
            jitter=float(jitter_m[n]),
            frames=FRAMES_AN_EXCHANGE * int(count[n]),
        )
        for n in range(len(keys))
    ]
    calibration = Calibration(
        version=VERSION,
        radio=log.radio,
        reference=ids[base],
        anchors=anchors,
        links=links,
    )
    return FrameCalibration.without_clocks(calibration)
