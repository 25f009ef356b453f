"""Calibrate a site from the fitted clocks of one log."""

from dataclasses import dataclass, replace

import numpy as np

from owrcli.clocks.breaks import Break, find_breaks
from owrcli.clocks.exchanges import absolute_offset
from owrcli.clocks.offsets import OffsetSeries, find_offsets, offset_series
from owrcli.clocks.pairs import Pairs, find_pairs
from owrcli.clocks.whole import Clocks
from owrcli.common.arrays import Bools, Floats, Ints, group_mean, group_sum, take
from owrcli.common.text import listing
from owrcli.errors import OwrError
from owrcli.estimation.calibration import findings, survey
from owrcli.estimation.calibration.delays import USUAL_SPREAD_M, Delays, fit_delays
from owrcli.files.anchors import Anchors
from owrcli.files.calibration import VERSION, AnchorCalibration, Calibration, LinkCalibration
from owrcli.files.documents import optional

# A delay that is assumed or unknown may shift times by this many of its sigmas.
_DOUBT_SIGMAS = 2


@dataclass(frozen=True)
class Doubt:
    """How far off the frames may leave each anchor's measurements."""

    open: Bools  # the frames do not settle its bias: a reflection on a one-way link, at least
    sigma_m: Floats  # the bias to expect even so, from delays that are not known

    @classmethod
    def none(cls, anchors: int) -> "Doubt":
        return cls(np.zeros(anchors, dtype=bool), np.zeros(anchors))

    def without(self, settled: Bools) -> "Doubt":
        return Doubt(self.open & ~settled, self.sigma_m * ~settled)


@dataclass(frozen=True)
class FromFrames:
    """A calibration, and what lies behind it."""

    calibration: Calibration
    series: OffsetSeries
    breaks: list[Break]
    doubt: Doubt

    @classmethod
    def without_clocks(cls, calibration: Calibration) -> "FromFrames":
        nothing = np.zeros(0)
        series = OffsetSeries(nothing.astype(int), nothing, nothing, nothing)
        return cls(calibration, series, [], Doubt.none(len(calibration.anchors)))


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
    nothing = np.zeros(0, dtype=int)
    delays, misplaced, absolute = fit_delays(nothing, nothing, nothing, nothing, size), None, None
    if anchors:
        survey.check_scale(two_way, anchors, radio)
        delays = survey.delays_of(two_way, anchors)
        misplaced = survey.find_misplaced(two_way, anchors, delays)
        delays = misplaced.delays if misplaced else delays
        distance_m = anchors.distance_m(pairs.one, pairs.other)
        excess_m = survey.excess_m(pairs, anchors, delays)
        absolute = absolute_offset(
            *(two_way.range_m, two_way.sigma_m, anchors.distance_m(two_way.one, two_way.other)),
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
            delay=optional(delays.delay_m[n]),
            delay_sigma=optional(delays.sigma_m[n]),
            residual=float(residual_m[n]) if frames[n] else None,
            frames=int(frames[n]),
            restarts=sum(found.anchor == n and found.restart for found in breaks),
            position=anchors.position_m[n].tolist() if anchors else None,
        )
        for n, name in enumerate(ids)
    }
    if misplaced:
        name, place = ids[misplaced.anchor], misplaced.position_m.tolist()
        described[name] = replace(described[name], state="misplaced", suggested_position=place)
    calibration = Calibration(
        version=VERSION,
        radio=radio,
        reference=ids[base],
        anchors=described,
        links=_describe_links(ids, pairs, distance_m, excess_m, delays.misfit_m),
        absolute=absolute,
    )
    assumed = [ids[n] for n in np.flatnonzero(delays.assumed)]
    said = findings.describe(calibration, assumed, anchors is not None)
    said += findings.of_clocks(clocks)
    return FromFrames(replace(calibration, findings=said), series, breaks, _doubt(pairs, delays))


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


def _doubt(pairs: Pairs, delays: Delays) -> Doubt:
    """An anchor that passes time on shifts the others by its delay, and itself the other way."""
    size, ends = len(delays.delay_m), np.append(pairs.one, pairs.other)
    sends = group_sum(ends, np.append(pairs.from_one, pairs.frames - pairs.from_one), size) > 0
    unknown, links = np.isnan(delays.delay_m), np.bincount(ends, minlength=size)
    sigma_m = np.where(delays.assumed & (links > 1), _DOUBT_SIGMAS * delays.sigma_m, 0.0)
    relayed = np.count_nonzero(unknown & sends) > 1
    sigma_m[unknown & (links > 0) & (sends | relayed)] = _DOUBT_SIGMAS * USUAL_SPREAD_M
    return Doubt((unknown | delays.assumed) & (links > 0), sigma_m)
