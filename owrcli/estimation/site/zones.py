"""Parts of a site that do not hear the same tags, such as the floors of a building.

Each floor's anchors may be in a plane, with its tags below it, though the whole site is not flat.
"""

from collections.abc import Iterator, Sequence

import numpy as np

from owrcli.common.arrays import Bools, Ints
from owrcli.common.graph import components
from owrcli.estimation.fixes.space import FEWEST_ANCHORS_3D, Space
from owrcli.recording.measurements.model import Measurements

# Two anchors are of one zone if the less busy shares this much of what it hears with the other.
# A signal that leaks up a stairwell now and then does not join two floors.
_SHARED_SHARE = 0.2
# An anchor that the sample missed joins its nearest neighbour, with height counted this much more.
_HEIGHT_WEIGHT = 10.0


def find_zones(sample: Measurements, whole: Space) -> tuple[Bools, ...]:
    """Mark the anchors of each floor that has a level plane of its own."""
    size, sample = len(whole.anchors_m), sample.synced()
    if whole.axes == 2 or whole.is_flat or len(sample.anchor) == 0:
        return ()
    heard = np.zeros((size, len(sample.epochs)), dtype=np.float32)
    heard[sample.anchor, sample.epoch] = 1
    together = heard @ heard.T
    own = np.diag(together)
    one, other = np.nonzero(together > _SHARED_SHARE * np.minimum.outer(own, own))
    label = components(one, other, size)
    seen, scaled_m = np.flatnonzero(own), whole.anchors_m * [1, 1, _HEIGHT_WEIGHT]
    for anchor in np.flatnonzero(own == 0):
        apart_m = np.linalg.norm(scaled_m[seen] - scaled_m[anchor], axis=1)
        label[anchor] = label[seen[apart_m.argmin()]]
    parts = [label == n for n in np.unique(label)]
    parts = [among for among in parts if FEWEST_ANCHORS_3D <= among.sum() < size]
    spaces = whole.with_parts(parts)[1:]
    return tuple(among for among, space in zip(parts, spaces, strict=True) if space.side)


def zone_of_epochs(measured: Measurements, parts: Sequence[Bools]) -> Ints:
    """Give each epoch the zone that most of its tag's measurements in that second came from.

    Zones count from 1. An anchor that is in none is in zone 0, the whole site.
    """
    zone = np.arange(1, len(parts) + 1) @ np.array(parts)
    second = np.floor(measured.epochs.time_s)
    turn = np.unique(measured.epochs.tag + 1j * second, return_inverse=True)[1]
    votes = np.zeros((turn.max() + 1, len(parts) + 1), dtype=int)
    np.add.at(votes, (turn[measured.epoch], zone[measured.anchor]), 1)
    return np.asarray(votes.argmax(axis=1)[turn])


def by_zone(
    measured: Measurements, whole: Space, zones: Sequence[Bools]
) -> Iterator[tuple[Space, Ints]]:
    """Yield each zone's priors on position, and its epochs."""
    if not zones or len(measured.anchor) == 0:
        yield whole, np.arange(len(measured.epochs))
        return
    zone, spaces = zone_of_epochs(measured, zones), whole.with_parts(zones)
    for number in np.unique(zone):
        yield spaces[number], np.flatnonzero(zone == number)
