"""Calibrate a site from the fitted clocks of one log."""

from dataclasses import dataclass, replace

import numpy as np

from owrcli.common.arrays import Bools, Floats, Ints, group_mean, group_sum, take
from owrcli.common.graph import components
from owrcli.common.text import listing
from owrcli.errors import OwrError
from owrcli.estimation.calibration import findings
from owrcli.estimation.calibration.naming import refuse_another_unit
from owrcli.estimation.site.explain import gross_scale
from owrcli.estimation.site.fit import fit_links
from owrcli.estimation.site.observations import Links
from owrcli.formats.anchors import Anchors
from owrcli.formats.calibration import VERSION, AnchorCalibration, Calibration, LinkCalibration
from owrcli.formats.documents import optional
from owrcli.recording.clocks.breaks import Break, find_breaks
from owrcli.recording.clocks.exchanges import absolute_offset
from owrcli.recording.clocks.offsets import OffsetSeries, find_offsets, offset_series
from owrcli.recording.clocks.pairs import Pairs, find_pairs
from owrcli.recording.clocks.whole import Clocks


@dataclass(frozen=True)
class FromFrames:
    """A calibration, and what lies behind it."""

    calibration: Calibration
    series: OffsetSeries
    breaks: list[Break]

    @classmethod
    def without_clocks(cls, calibration: Calibration) -> "FromFrames":
        nothing = np.zeros(0)
        series = OffsetSeries(nothing.astype(int), nothing, nothing, nothing)
        return cls(calibration, series, [])


def calibrate_frames(clocks: Clocks, anchors: Anchors | None, reference: str | None) -> FromFrames:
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
    return FromFrames(replace(calibration, findings=said), series, breaks)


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
