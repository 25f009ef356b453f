"""Find the anchors that heard the tags far less than they should have, given where those were.

An anchor is judged by its own record at the same places. If it has no good record, it is judged by
the other anchors at the same distance. So one that is merely out of reach is not accused.
"""

from collections.abc import Iterator
from dataclasses import dataclass
from typing import Literal

import numpy as np

from owrcli.common.arrays import Bools, Floats, Ints, nearest, spread_evenly
from owrcli.common.robust import FEWEST_FOR_SCATTER, FEWEST_TO_JUDGE
from owrcli.estimation.site.model import Site
from owrcli.estimation.site.slabs import crossings
from owrcli.estimation.timeline.levels import Level, levels
from owrcli.estimation.timeline.sample_fixes import SampleFixes
from owrcli.estimation.timeline.table import Timeline

# An anchor is deaf if it hears under this share of what it should, and has stopped under this.
_DEAF_SHARE = 0.4
_STOPPED_SHARE = 0.02
# No shorter stretch than the first is judged, and no shorter silence than the second is a stop.
_SHORTEST_S = 5.0
_SHORTEST_SILENCE_S = 15.0
# Chance does not make an anchor miss most of this many epochs.
_FEWEST_EXPECTED = FEWEST_FOR_SCATTER
# An anchor hears a tag alike at places this close, or this close in time on the tag's way.
_SAME_PLACE_M = 1.5
_SAME_MOMENT_S = 3.0
# For speed, this many epochs of a poor stretch are set beside this many of the good ones.
_POOR_EPOCHS = 200
_GOOD_EPOCHS = 2_000
# Distances within this ratio are alike to a radio, and so are all those under this.
_DISTANCE_RATIO = 1.3
_NEAR_M = 2.0
# A concrete floor costs a signal some 15 dB, as much as this many times the distance does.
_SLAB_RATIO = 6.0

Kind = Literal["stopped", "deaf", "untimed"]


@dataclass(frozen=True)
class Loss:
    """A time in which an anchor gave few of the measurements that it should have.

    One that is `untimed` heard the tags, but its stamps fitted no clock while the others' did.
    """

    anchor: int
    kind: Kind
    start_s: float
    end_s: float
    heard_share: float  # of what it should have given


@dataclass(frozen=True)
class _Epochs:
    """The sample's epochs: where the tag was (NaN if that is unknown), and who heard it."""

    time_s: Floats
    place_m: Floats
    heard: Bools  # [epoch, anchor]

    def during(self, timeline: Timeline, level: Level) -> Bools:
        start_s, end_s = _span_s(timeline, level)
        return (self.time_s >= start_s) & (self.time_s < end_s)


def find_losses(timeline: Timeline, fixes: SampleFixes, site: Site) -> list[Loss]:
    """Return each anchor's losses."""
    epochs = _placed_epochs(timeline, fixes)
    anchors_m = site.space.anchors.position_m
    reach = _Reach(epochs, anchors_m, site.slabs.heights_m if site.slabs else ())
    losses = []
    for anchor in range(len(anchors_m)):
        share = timeline.heard[:, anchor] / timeline.epochs
        stretches = _levels(timeline.start_s, share, timeline.epochs)
        best = max(stretches, key=lambda level: level.mean)
        heard_share = reach.heard_share(anchor, epochs.during(timeline, best))
        if heard_share < _DEAF_SHARE:
            losses.append(Loss(anchor, _kind(heard_share), *timeline.span_s, heard_share))
        else:
            losses += _by_own_record(timeline, epochs, anchor, stretches)
        losses += _untimed(timeline, anchor)
    return losses


def _levels(start_s: Floats, share: Floats, count: Ints) -> list[Level]:
    return levels(start_s, share, count.astype(float), _SHORTEST_S, 1 / _DEAF_SHARE)


def _span_s(timeline: Timeline, level: Level) -> tuple[float, float]:
    start_s = timeline.start_s[level.rows]
    return float(start_s[0]), float(start_s[-1] + timeline.bin_s)


def _kind(heard_share: float) -> Kind:
    return "stopped" if heard_share < _STOPPED_SHARE else "deaf"


def _placed_epochs(timeline: Timeline, fixes: SampleFixes) -> _Epochs:
    """Give each epoch its tag's nearest fix, since those that few anchors heard have none."""
    sample = timeline.sample
    solved = np.flatnonzero(~np.isnan(fixes.place_m[:, 0]))
    known = fixes.measured.epochs
    fix, apart_s = nearest(
        sample.epochs.tag, sample.epochs.time_s, known.tag[solved], known.time_s[solved]
    )
    place_m = np.full((len(sample.epochs), 3), np.nan)
    is_near = apart_s <= _SAME_MOMENT_S
    place_m[is_near] = fixes.place_m[solved[fix[is_near]]]
    heard = np.zeros((len(sample.epochs), timeline.heard.shape[1]), dtype=bool)
    heard[sample.epoch, sample.anchor] = True
    return _Epochs(sample.epochs.time_s, place_m, heard)


def _by_own_record(
    timeline: Timeline, epochs: _Epochs, anchor: int, stretches: list[Level]
) -> Iterator[Loss]:
    """Yield the stretches in which an anchor missed tags at places where it usually hears them."""
    least = _DEAF_SHARE * max(level.mean for level in stretches)
    good = [level for level in stretches if level.mean >= least]
    in_good = np.any([epochs.during(timeline, level) for level in good], axis=0)
    for level in stretches:
        if level.mean >= least:
            continue
        expected = _expected_shares(epochs, anchor, in_good, epochs.during(timeline, level))
        # It is not expected to hear a tag at a new place.
        overall = np.nan_to_num(expected).sum() / max(len(expected), 1)
        has_enough = overall * timeline.epochs[level.rows].sum() >= _FEWEST_EXPECTED
        if has_enough and overall >= least and level.mean < _DEAF_SHARE * overall:
            heard_share = level.mean / float(np.nanmean(expected))
            loss = Loss(anchor, _kind(heard_share), *_span_s(timeline, level), heard_share)
            if _is_more_than_shade(loss, timeline, level):
                yield loss


def _is_more_than_shade(loss: Loss, timeline: Timeline, level: Level) -> bool:
    """A body in the way seldom hides every signal, so a silence need not last as long."""
    silent_s = len(timeline.start_s[level.rows]) * timeline.bin_s
    is_silence = loss.kind == "stopped" and silent_s >= _SHORTEST_SILENCE_S
    return is_silence or timeline.is_lasting(loss.start_s, loss.end_s)


def _expected_shares(epochs: _Epochs, anchor: int, in_good: Bools, in_poor: Bools) -> Floats:
    """Return an anchor's chance of hearing some poor epochs, by the good ones; NaN at a new place.

    Without the anchor a tag may have no fix. It is then taken to be at its usual places if as many
    other anchors hear it as usual.
    """
    good = np.flatnonzero(in_good)
    poor = np.flatnonzero(in_poor)
    if len(good) == 0 or len(poor) == 0:
        return np.zeros(0)
    good = good[spread_evenly(len(good), _GOOD_EPOCHS)]
    poor = poor[spread_evenly(len(poor), _POOR_EPOCHS)]
    heard = epochs.heard[good, anchor]
    apart_m = np.linalg.norm(epochs.place_m[poor, None] - epochs.place_m[good], axis=2)
    is_near = apart_m < _SAME_PLACE_M
    by_place = (is_near & heard).sum(axis=1) / np.where(
        is_near.any(axis=1), is_near.sum(axis=1), np.nan
    )

    others = np.delete(epochs.heard, anchor, axis=1).sum(axis=1)
    by_others = np.where(others[poor] >= np.median(others[good]), heard.mean(), np.nan)
    return np.where(np.isnan(epochs.place_m[poor, 0]), by_others, by_place)


class _Reach:
    """How often the usual anchor hears a tag: by its distance, and by how many anchors are nearer.

    The second is for systems in which a tag chooses its few nearest anchors.
    """

    def __init__(self, epochs: _Epochs, anchors_m: Floats, slabs_m: tuple[float, ...]) -> None:
        placed = np.flatnonzero(~np.isnan(epochs.place_m[:, 0]))
        self._epochs = placed[spread_evenly(len(placed), _GOOD_EPOCHS)]
        self._heard = epochs.heard[self._epochs]
        distance_m = np.linalg.norm(epochs.place_m[self._epochs, None] - anchors_m, axis=2)
        crossed = crossings(slabs_m, epochs.place_m[self._epochs, 2:], anchors_m[:, 2])
        distance_m *= _SLAB_RATIO**crossed
        self._band = np.log(np.maximum(distance_m / _NEAR_M, 1)) // np.log(_DISTANCE_RATIO)
        rank = distance_m.argsort(axis=1).argsort(axis=1)
        self._expected = np.minimum(self._usual(self._band.astype(int)), self._usual(rank))

    def _usual(self, band: Ints) -> Floats:
        """Return, for each epoch and anchor, the median anchor's share heard in the same band."""
        anchors = self._heard.shape[1]
        cell = (band * anchors + np.arange(anchors)).ravel()
        size = (band.max(initial=0) + 1) * anchors
        count = np.bincount(cell, minlength=size).reshape(-1, anchors)
        heard = np.bincount(cell, self._heard.ravel(), size).reshape(-1, anchors)
        usual = np.zeros(len(count))
        for n, (of_band, total) in enumerate(zip(heard, count, strict=True)):
            judged = total >= FEWEST_TO_JUDGE
            if judged.any():
                usual[n] = np.median(of_band[judged] / total[judged])
        # What is heard from afar is heard from nearer by too.
        return np.asarray(np.maximum.accumulate(usual[::-1])[::-1][band])

    def heard_share(self, anchor: int, during: Bools) -> float:
        """Return what an anchor heard over what it should have; or 1, if that shows no fault.

        An anchor behind a wall is excused by any distance at which it does hear well.
        """
        chosen = during[self._epochs]
        band = self._band[chosen, anchor].astype(int)
        expected = np.bincount(band, self._expected[chosen, anchor])
        heard = np.bincount(band, self._heard[chosen, anchor])
        hears_well = (expected >= FEWEST_FOR_SCATTER) & (heard > 2 * _DEAF_SHARE * expected)
        if expected.sum() < _FEWEST_EXPECTED or hears_well.any():
            return 1.0
        return float(heard.sum() / expected.sum())


def _untimed(timeline: Timeline, anchor: int) -> Iterator[Loss]:
    """Yield the stretches in which most of an anchor's stamps fit no clock, though others' do."""
    others_are_timed = 2 * timeline.untimed.sum(axis=1) < timeline.heard.sum(axis=1)
    bins = np.flatnonzero((timeline.heard[:, anchor] > 0) & others_are_timed)
    if not timeline.untimed[bins, anchor].any():
        return
    heard = timeline.heard[bins, anchor]
    start_s = timeline.start_s[bins]
    for level in _levels(start_s, 1 - timeline.untimed[bins, anchor] / heard, heard):
        if level.mean < _DEAF_SHARE and heard[level.rows].sum() >= _FEWEST_EXPECTED:
            first_s, last_s = start_s[level.rows][[0, -1]].tolist()
            yield Loss(anchor, "untimed", first_s, last_s + timeline.bin_s, level.mean)
