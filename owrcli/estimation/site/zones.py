"""Parts of a site that do not hear the same tags, such as the floors of a building.

Each floor's anchors may be in a plane, with its tags below it, though the whole site is not flat.
"""

from collections.abc import Iterator, Sequence

import numpy as np

from owrcli.common.arrays import Bools, Floats, Ints
from owrcli.common.graph import components
from owrcli.estimation.fixes.space import FEWEST_ANCHORS_3D, Space
from owrcli.recording.measurements.model import Measurements

# Two anchors are of one zone if the less busy shares this much of what it hears with the other.
# A signal that leaks up a stairwell now and then does not join two floors.
_SHARED_SHARE = 0.2
# An anchor that the sample missed joins its nearest neighbour, with height counted this much more.
_HEIGHT_WEIGHT = 10.0


def find_zones(sample: Measurements, whole: Space) -> tuple[Bools, ...]:
    """Return a mark on the anchors of each floor that has a level plane of its own."""
    sample = sample.synced()
    if whole.axes == 2 or whole.is_flat or len(sample.anchor) == 0:
        return ()
    label = _group_anchors(sample, whole.anchors_m)
    parts = [label == number for number in np.unique(label)]
    parts = [part for part in parts if FEWEST_ANCHORS_3D <= np.count_nonzero(part) < len(label)]
    _, *spaces = whole.with_parts(parts)
    return tuple(part for part, space in zip(parts, spaces, strict=True) if space.side != 0)


def by_zone(
    measured: Measurements, whole: Space, zones: Sequence[Bools]
) -> Iterator[tuple[Space, Ints]]:
    """Yield each zone's priors on position, and its epochs."""
    if not zones or len(measured.anchor) == 0:
        yield whole, np.arange(len(measured.epochs))
        return
    zone = _zone_of_epochs(measured, zones)
    spaces = whole.with_parts(zones)
    for number in np.unique(zone):
        yield spaces[number], np.flatnonzero(zone == number)


def _group_anchors(sample: Measurements, anchors_m: Floats) -> Ints:
    """Return a label for each anchor, which is the same for anchors that hear the same epochs."""
    heard = np.zeros((len(anchors_m), len(sample.epochs)), dtype=np.float32)
    heard[sample.anchor, sample.epoch] = 1
    heard_by_both = heard @ heard.T
    count = np.diag(heard_by_both)
    one, other = np.nonzero(heard_by_both > _SHARED_SHARE * np.minimum.outer(count, count))
    label = components(one, other, len(anchors_m))

    in_sample = np.flatnonzero(count)
    scaled_m = anchors_m * [1, 1, _HEIGHT_WEIGHT]
    for anchor in np.flatnonzero(count == 0):
        apart_m = np.linalg.norm(scaled_m[in_sample] - scaled_m[anchor], axis=1)
        label[anchor] = label[in_sample[apart_m.argmin()]]
    return label


def _zone_of_epochs(measured: Measurements, zones: Sequence[Bools]) -> Ints:
    """Give each epoch the zone that most of its tag's measurements in that second came from.

    Zones count from 1. An anchor that is in none is in zone 0, the whole site.
    """
    zone_of_anchor = np.zeros(len(zones[0]), dtype=int)
    for number, anchors in enumerate(zones, start=1):
        zone_of_anchor[anchors] = number
    # A complex number holds the tag and the second as one key.
    key = measured.epochs.tag + 1j * np.floor(measured.epochs.time_s)
    tag_second = np.unique(key, return_inverse=True)[1]
    votes = np.zeros((tag_second.max() + 1, len(zones) + 1), dtype=int)
    np.add.at(votes, (tag_second[measured.epoch], zone_of_anchor[measured.anchor]), 1)
    return np.asarray(votes.argmax(axis=1)[tag_second])
