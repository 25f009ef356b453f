"""Choose the anchors that send, so that every clock is related to the others in few hops.

`linked` marks each two anchors that see each other, and each anchor with itself.
"""

from dataclasses import dataclass

import numpy as np

from owrcli.common.arrays import Bools, Ints
from owrcli.common.graph import components


@dataclass(frozen=True)
class SyncTree:
    """Which anchors send, and how many links lie between each anchor and its island's root."""

    senders: list[int]  # each island's root comes before its other senders
    hops: Ints


def islands(linked: Bools) -> Ints:
    """Label each anchor with the first of those that any chain of links joins it to."""
    one, other = np.nonzero(linked)
    return components(one, other, len(linked))


def choose_senders(linked: Bools) -> SyncTree:
    """Root each island at its centre, and reach each further ring of anchors with few senders.

    The centre is the anchor whose furthest anchor is the fewest hops away. The senders of a ring
    are chosen greedily, each time the one that most anchors of the next ring still need.
    """
    hops_between = _hops_between(linked)
    island = islands(linked)
    senders = []
    hops = np.zeros(len(linked), dtype=int)
    for members in (np.flatnonzero(island == label) for label in np.unique(island)):
        within = hops_between[np.ix_(members, members)]
        centre = np.lexsort([within.sum(axis=1), within.max(axis=1)])[0]
        ring = within[centre]
        hops[members] = ring
        for hop in range(ring.max()):
            inner = members[ring == hop]
            waiting = members[ring == hop + 1]
            while len(waiting):
                sender = inner[np.argmax(np.count_nonzero(linked[np.ix_(inner, waiting)], axis=1))]
                senders.append(int(sender))
                waiting = waiting[~linked[sender, waiting]]
    return SyncTree(senders, hops)


def _hops_between(linked: Bools) -> Ints:
    """Return the fewest links between each two anchors of one island, by breadth-first search."""
    links = linked.astype(np.float32)
    reached = np.eye(len(linked), dtype=bool)
    hops = np.zeros(linked.shape, dtype=int)
    while True:
        further = reached.astype(np.float32) @ links > 0
        if (further == reached).all():
            return hops
        hops[~reached] += 1
        reached = further
