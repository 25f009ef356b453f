"""Calibrate a site from the frames between its anchors: by fitted clocks, or by lone exchanges."""

from dataclasses import dataclass, replace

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
from owrcli.common.findings import Finding
from owrcli.common.graph import components, solve_levels
from owrcli.common.limits import MAX_ANCHORS
from owrcli.common.radio import Radio
from owrcli.common.reporter import Reporter
from owrcli.common.text import listing
from owrcli.errors import OwrError
from owrcli.estimation.calibration import findings
from owrcli.estimation.calibration.naming import refuse_another_unit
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
from owrcli.recording.clocks.exchanges import absolute_offset, find_exchanges
from owrcli.recording.clocks.offsets import OffsetSeries, find_offsets, offset_series
from owrcli.recording.clocks.pairs import Pairs, by_key, find_pairs, pair_key
from owrcli.recording.clocks.whole import Clocks, require_clocks
from owrcli.recording.log.store import Log
from owrcli.recording.measurements.ready_made import StoredTable
from owrcli.recording.measurements.replay import Replay
from owrcli.recording.measurements.source import MeasurementSource


@dataclass(frozen=True)
class FrameCalibration:
    """A calibration, and what lies behind it."""

    calibration: Calibration
    series: OffsetSeries
    breaks: list[Break]

    @classmethod
    def without_clocks(cls, calibration: Calibration) -> "FrameCalibration":
        nothing = np.zeros(0)
        series = OffsetSeries(nothing.astype(int), nothing, nothing, nothing)
        return cls(calibration, series, [])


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
    roles = clocks.log.roles
    tags_range = len(np.intersect1d(roles.listeners, roles.stamping)) > 0
    if source.sync == "wired" or (tags_range and not clocks.hold):
        return _without_frames(anchors, radio, "log")
    require_clocks(clocks, reporter)
    frames = calibrate_frames(clocks, anchors, reference)
    if tags_range:  # an anchor need not hear the others then
        said = [one for one in frames.calibration.findings if one.code != "silent_anchor"]
        frames = replace(frames, calibration=replace(frames.calibration, findings=said))
    return frames


def _without_frames(anchors: Anchors, radio: Radio, made_from: str) -> FrameCalibration:
    places = zip(anchors.ids, anchors.position_m.tolist(), strict=True)
    surveyed = {name: AnchorCalibration(position=place) for name, place in places}
    blank = blank_calibration(anchors.ids, radio, made_from)
    return FrameCalibration.without_clocks(replace(blank, anchors=surveyed))


def calibrate_frames(
    clocks: Clocks, anchors: Anchors | None, reference: str | None
) -> FrameCalibration:
    ids, radio = clocks.log.anchor_ids, clocks.log.radio
    pairs, size = find_pairs(clocks), len(ids)
    ends, twice = np.append(pairs.one, pairs.other), np.tile(pairs.frames, 2)
    frames = group_sum(ends, twice, size).astype(int)
    residual_m = group_mean(ends, np.tile(pairs.jitter_m, 2), size, twice)
    base = choose_reference(ids, pairs.one, pairs.other, pairs.frames, reference)
    series, breaks = offset_series(clocks, base), find_breaks(clocks)
    offsets = find_offsets(clocks, series, base, pairs, residual_m / radio.light_m_s)

    two_way = take(pairs, ~np.isnan(pairs.range_m))
    distance_m, excess_m = np.full((2, len(pairs.one)), np.nan)
    delay_m, sigma_m = np.full((2, size), np.nan)
    noise_m, absolute, assumed = 0.0, None, np.zeros(size, dtype=bool)
    if anchors:
        distance_m = anchors.distance_m(pairs.one, pairs.other)
    if anchors and len(two_way.one):
        found = fit_links(Links(two_way.one, two_way.other, two_way.range_m), anchors)
        refuse_another_unit(gross_scale(found), anchors, radio)
        linked = np.where(found.seen.links.counts(size) > 0, 0, np.nan)
        delay_m, noise_m = found.state.delay_m[:size] + linked, float(found.state.links.noise_m[0])
        sigma_m = np.sqrt(np.diag(found.covariance_of(found.model.columns.delay[:size]))) + linked
        excess_m[~np.isnan(pairs.range_m)] = found.excess_m
        assumed = _unsettled(two_way, size)
        absolute = absolute_offset(
            two_way.range_m,
            two_way.sigma_m,
            anchors.distance_m(two_way.one, two_way.other),
            reference_ppm=-float(np.nanmean(offsets.offset_ppm)),
        )

    state = np.where(np.isnan(offsets.offset_ppm), "apart", "ok").astype(object)
    state[base], state[frames == 0] = "reference", "silent"
    described = {
        name: AnchorCalibration(
            state=state[n],
            offset_ppm=optional(offsets.offset_ppm[n]),
            offset_sigma_ppm=optional(offsets.sigma_ppm[n]),
            drift_ppm_min=optional(offsets.drift_ppm_min[n]),
            delay=optional(delay_m[n]),
            delay_sigma=optional(sigma_m[n]),
            residual=float(residual_m[n]) if frames[n] else None,
            frames=int(frames[n]),
            restarts=sum(found.anchor == n and found.restart for found in breaks),
            position=anchors.position_m[n].tolist() if anchors else None,
        )
        for n, name in enumerate(ids)
    }
    calibration = Calibration(
        version=VERSION,
        radio=radio,
        reference=ids[base],
        anchors=described,
        links=_describe_links(ids, pairs, distance_m, excess_m, noise_m),
        absolute=absolute,
    )
    said = findings.describe(
        calibration, [ids[n] for n in np.flatnonzero(assumed)], anchors is not None
    )
    said += findings.of_clocks(clocks)
    return FrameCalibration(replace(calibration, findings=said), series, breaks)


def choose_reference(
    ids: list[str], one: Ints, other: Ints, counts: Ints, wanted: str | None
) -> int:
    """The anchor with the most links, then the most frames; the first listed of equals."""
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


def _describe_links(
    ids: list[str], pairs: Pairs, distance_m: Floats, excess_m: Floats, misfit_m: float
) -> list[LinkCalibration]:
    return [
        LinkCalibration(
            a=ids[pairs.one[n]],
            b=ids[pairs.other[n]],
            range=optional(pairs.range_m[n]),
            distance=optional(distance_m[n]),
            excess=optional(excess_m[n]),
            jitter=float(pairs.jitter_m[n]),
            loss=float(1 - pairs.frames[n] / pairs.sent[n]),
            outliers=float(pairs.outliers[n] / pairs.frames[n]),
            frames=int(pairs.frames[n]),
            suspect=bool(faults),
            faults=faults,
        )
        for n, faults in enumerate(findings.link_faults(pairs, excess_m, misfit_m))
    ]


def _unsettled(links: Pairs, size: int) -> Bools:
    """Mark the linked anchors whose delays only come in sums: those in no loop of odd length.

    In the graph's double cover, where each link crosses sides, only such a loop joins an anchor
    to its own copy.
    """
    ends = np.append(links.one, links.other)
    part = components(ends, np.append(links.other, links.one) + size, 2 * size)
    return np.asarray((part[:size] != part[size:]) & (np.bincount(ends, minlength=size) > 0))


def calibrate_exchanges(log: Log, reference: str | None) -> FrameCalibration:
    exchanges, ids = concatenate(list(find_exchanges(log))), log.anchor_ids
    tail, head, size = exchanges.initiator, exchanges.responder, len(ids)
    key = pair_key(tail, head)
    keys, range_m, jitter_m = by_key(key, exchanges.range_m)
    count = np.unique(key, return_counts=True)[1]
    one, other = np.divmod(keys, MAX_ANCHORS)
    base, part = choose_reference(ids, one, other, count, reference), components(tail, head, size)
    _, rise, spread = by_key(key, np.log1p(1e-6 * exchanges.offset_ppm) * np.sign(head - tail))
    level = solve_levels(one, other, rise, 1.0 * count, part)
    offset_ppm = np.where(part == part[base], 1e6 * np.expm1(level - level[base]), np.nan)
    ends = np.append(one, other)
    sigma_ppm = 1e6 * group_quantile(ends, np.tile(spread, 2), size) * (np.arange(size) != base)
    frames = 3 * group_sum(ends, np.tile(count, 2), size)
    anchors = {
        name: AnchorCalibration(
            state="reference" if n == base else "ok" if part[n] == part[base] else "apart",
            offset_ppm=optional(offset_ppm[n]),
            offset_sigma_ppm=optional(sigma_ppm[n] + 0 * offset_ppm[n]),
            frames=int(frames[n]),
        )
        for n, name in enumerate(ids)
    }
    links = [
        LinkCalibration(a=ids[a], b=ids[b], range=float(r), jitter=float(j), frames=3 * int(n))
        for a, b, r, j, n in zip(one, other, range_m, jitter_m, count, strict=True)
    ]
    finding = Finding(
        "isolated_exchanges",
        "The exchanges lie too far apart to follow the clocks between them, so this log gives "
        "offsets and ranges only.",
    )
    calibration = Calibration(
        version=VERSION,
        radio=log.radio,
        reference=ids[base],
        anchors=anchors,
        links=links,
        findings=[finding],
    )
    return FrameCalibration.without_clocks(calibration)
