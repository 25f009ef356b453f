"""What a recording says of where the anchors are: links between them, and tags' measurements."""

from dataclasses import dataclass, replace

import numpy as np

from owrcli.common.arrays import Bools, Floats, Ints
from owrcli.estimation.calibration.findings import FEWEST_FRAMES
from owrcli.estimation.site.evidence import FEWEST_EPOCHS
from owrcli.files.anchors import Anchors
from owrcli.files.calibration import Calibration
from owrcli.measurements.model import Clock, Measurements
from owrcli.measurements.source import Source, sample, thinned

_SAMPLE_EPOCHS = 3_000
# Enough for each place that tags went to, and few enough to adjust many times over.
_EPOCHS = 300
_EPOCHS_AN_ANCHOR = 15
_FEWEST_HEARD = 5
_MOST_TAGS = 50
# What a DW1000's two antenna delays add to a range, if the firmware takes none of it off.
_WHOLE_DELAY_M = 154.6
# Delays that were taken off leave about this much; radios of one kind differ by this much.
_COMMON_DELAY_M = 0.25
_OWN_DELAY_M = 0.08
_ANY_DELAY_M = 100.0
# Ranges hold the whole delay if even the shortest is this long. Their common part is then less
# sure, by this many times `_COMMON_DELAY_M`.
_LEAST_WHOLE_M = 0.9 * _WHOLE_DELAY_M
_WHOLE_WIDENING = 3


@dataclass(frozen=True)
class Links:
    """range = distance + the delays at both ends + any excess."""

    one: Ints
    other: Ints
    range_m: Floats

    @classmethod
    def two_way(cls, calibration: Calibration, ids: list[str]) -> "Links":
        code = {name: n for n, name in enumerate(ids)}
        rows = [
            (code[link.a], code[link.b], link.range)
            for link in calibration.links
            if link.range is not None and link.frames >= FEWEST_FRAMES
        ]
        one, other, range_m = np.array(rows, dtype=float).reshape(-1, 3).T
        return cls(one.astype(int), other.astype(int), range_m)

    def counts(self, anchors: int) -> Ints:
        return np.bincount(np.append(self.one, self.other), minlength=anchors)


@dataclass(frozen=True)
class Observations:
    """The delays' prior has an entry for each anchor, and then for each tag that ranges."""

    links: Links
    tags: Measurements | None
    delay_m: Floats
    delay_precision: Floats

    @classmethod
    def of_links(cls, links: Links, anchors: int) -> "Observations":
        whole = len(links.one) > 0 and links.range_m.min() > _LEAST_WHOLE_M
        return cls(links, None, *_delay_prior(np.zeros(anchors, dtype=bool), None, whole))

    @classmethod
    def of_tags(cls, tags: Measurements, any_size: Bools) -> "Observations":
        nothing, ranges = np.zeros(0, dtype=int), tags.clock[tags.epoch] == Clock.NONE
        whole = ranges.any() and np.median(tags.value_m[ranges]) > _WHOLE_DELAY_M
        return cls(
            Links(nothing, nothing, np.zeros(0)), tags, *_delay_prior(any_size, tags, bool(whole))
        )


def tag_slots(tags: Measurements) -> Ints:
    """Number the tags that range, for each epoch. Past the limit they share a delay."""
    slot, ranged = np.zeros(len(tags.epochs), dtype=int), tags.clock == Clock.NONE
    slot[ranged] = np.unique(tags.epochs.tag[ranged], return_inverse=True)[1]
    return np.minimum(slot, _MOST_TAGS - 1)


def _delay_prior(any_size: Bools, tags: Measurements | None, whole: bool) -> tuple[Floats, Floats]:
    slots = 1 if tags is None else tag_slots(tags).max(initial=0) + 1
    own_m = np.append(np.where(any_size, _ANY_DELAY_M, _OWN_DELAY_M), [_COMMON_DELAY_M] * slots)
    common_m = _COMMON_DELAY_M * (1 + _WHOLE_WIDENING * whole)
    covariance_m2 = np.diag(own_m**2) + common_m**2
    return np.full(len(own_m), whole * _WHOLE_DELAY_M / 2), np.linalg.inv(covariance_m2)


def without_delays(calibration: Calibration) -> Calibration:
    """Under this, a source leaves each anchor's delay in its measurements."""
    anchors = {n: replace(one, delay=None, bias=None) for n, one in calibration.anchors.items()}
    return replace(calibration, anchors=anchors)


def to_spare(found: Measurements, epochs: int) -> Measurements:
    """Return up to that many epochs that have a measurement to spare."""
    found = found.synced()
    found = found.select(np.flatnonzero(found.sizes + (found.clock == Clock.NONE) >= _FEWEST_HEARD))
    return thinned(found, epochs)


def observe(
    source: Source, calibration: Calibration, assumed: Anchors, wired: bool, epochs: int = _EPOCHS
) -> Observations:
    """`source` timed its one-way links by the `assumed` positions, and took off no delays.

    A master's beacon then acts as a link whose range is the distance assumed: whatever that is
    short by arrives with the receiver's blinks, as a delay would.
    """
    size, links = len(assumed.ids), Links.two_way(calibration, assumed.ids)
    tags = to_spare(sample(source, _SAMPLE_EPOCHS), max(epochs, _EPOCHS_AN_ANCHOR * size))
    ends = np.array([[assumed.ids.index(n.a), assumed.ids.index(n.b)] for n in calibration.links])
    ranges = tags.clock[tags.epoch] == Clock.NONE
    lengths_m = np.append(links.range_m, tags.value_m[ranges])
    whole = len(lengths_m) > 0 and np.median(lengths_m) > _WHOLE_DELAY_M
    any_size = wired | ((links.counts(size) == 0) & np.isin(np.arange(size), ends))
    if len(ends) and not len(links.one) and tags.is_blink.all():
        master = np.bincount(ends.ravel()).argmax()
        if (ends == master).any(axis=1).all():
            links = Links(ends[:, 0], ends[:, 1], assumed.distance_m(*ends.T))
    return Observations(links, _if_any(tags), *_delay_prior(any_size, tags, whole))


def _if_any(tags: Measurements) -> Measurements | None:
    return tags if len(tags.epochs) >= FEWEST_EPOCHS else None
