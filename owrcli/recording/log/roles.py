"""What each node that is not in the anchors file does: a tag's work, or an anchor's."""

from collections import Counter
from dataclasses import dataclass

import numpy as np

from owrcli.common.arrays import Ints
from owrcli.common.limits import MAX_ANCHORS, MAX_TAGS
from owrcli.common.reporter import Reporter
from owrcli.common.text import counted, listing
from owrcli.errors import OwrError
from owrcli.formats.anchors import Anchors
from owrcli.formats.arrow import MISSING
from owrcli.recording.log.identity import look_alikes
from owrcli.recording.log.rows import Rows

_MOST_NODES = MAX_ANCHORS + MAX_TAGS + 1
# A garbled id can put a node in any role now and then. It takes this share of its rows to count.
_ROLE_SHARE = 0.02
# A node that only listens cannot be located by fewer anchors.
_FEWEST_HEARD = 3
# A node sends as the anchors do if it is heard within this factor of as often.
_SAME_BEAT = 1.3


class Census:
    """How many rows name each id in each role."""

    def __init__(self) -> None:
        self.sent, self.heard, self.stamped = np.zeros((3, _MOST_NODES), dtype=np.int64)
        self._strangers_heard: Counter[int] = Counter()

    def add(self, rows: Rows, anchors: int = _MOST_NODES) -> None:
        for total, found in (
            (self.sent, np.bincount(rows.sender)),
            (self.heard, np.bincount(rows.receiver - MISSING)[-MISSING:]),
            (self.stamped, np.bincount(rows.sender.take(np.flatnonzero(rows.tx > 0)))),
        ):
            total[: len(found)] += found
        if len(strange := np.flatnonzero(rows.receiver >= anchors)):
            link = rows.sender[strange].astype(np.int64) * _MOST_NODES + rows.receiver[strange]
            links, counts = np.unique(link, return_counts=True)
            self._strangers_heard.update(dict(zip(links.tolist(), counts.tolist(), strict=True)))

    def links_to_strangers(self) -> tuple[Ints, Ints, Ints]:
        """Return the sender, the receiver and the rows of each link whose receiver is no anchor."""
        links, rows = np.array(list(self._strangers_heard.items()), dtype=int).reshape(-1, 2).T
        return links // _MOST_NODES, links % _MOST_NODES, rows


@dataclass(frozen=True)
class Roles:
    """Codes of nodes that are not in the anchors file."""

    listeners: Ints  # tags that stamp the anchors' frames
    not_tags: Ints  # nodes that listen as only an anchor would
    stamping: Ints  # senders that give tx_ticks
    like_anchors: Ints  # tags that send as the anchors do
    unusable_rows: int  # what nodes heard that are neither anchors nor listening tags
    overheard_rows: int  # what tags heard of each other


def find_roles(census: Census, anchors: int, nodes: int) -> Roles:
    sender, receiver, rows = census.links_to_strangers()
    sent, heard, stamped = census.sent[:nodes], census.heard[:nodes], census.stamped[:nodes]
    stranger = np.arange(nodes) >= anchors
    hears, stamps = heard > _ROLE_SHARE * sent, stamped > _ROLE_SHARE * sent
    # Only an anchor has a use for the blinks of a tag that does not listen.
    blinks = np.bincount(receiver, rows * (stranger & ~hears)[sender], nodes)
    few = np.bincount(receiver[sender < anchors], minlength=nodes) < _FEWEST_HEARD
    not_tag = stranger & hears & ((blinks > _ROLE_SHARE * heard) | (few & (sent == 0)))
    listens = stranger & hears & ~not_tag

    like = np.zeros(nodes, dtype=bool)
    if len(senders := np.flatnonzero(stamps[:anchors])):
        beat = sent / np.median(sent[senders])
        like = stranger & stamps & ~not_tag & (beat < _SAME_BEAT) & (beat > 1 / _SAME_BEAT)
        like &= hears | ~hears[senders].all()
    return Roles(
        listeners=np.flatnonzero(listens),
        not_tags=np.flatnonzero(not_tag),
        stamping=np.flatnonzero(stranger & stamps),
        like_anchors=np.flatnonzero(like),
        unusable_rows=int(rows[~listens[receiver]].sum()),
        overheard_rows=int(rows[listens[receiver] & (sender >= anchors)].sum()),
    )


def report_strangers(
    file: str, names: list[str], census: Census, roles: Roles, anchors: Anchors, reporter: Reporter
) -> None:
    count = len(anchors.ids)
    others = range(count, len(names))
    present = {names[code] for code in range(count) if census.sent[code] + census.heard[code]}
    receivers = [code for code in others if census.heard[code]]
    if receivers and not present:
        raise OwrError(
            f"{file}: none of its receivers ({listing(names[n] for n in receivers)}) is in "
            f"{anchors.file}, which has {listing(anchors.ids)}. Give this site's anchors file."
        )
    if strangers := [names[code] for code in receivers if code not in roles.listeners]:
        senders = [names[code] for code in roles.not_tags if census.sent[code]]
        reporter.warn(
            "unknown_receiver",
            f"{file}: {anchors.file} lacks receiver {listing(strangers)}, so "
            f"{counted(roles.unusable_rows, 'reception')} cannot be used"
            + (
                f", and the frames of {listing(senders)} are not located as a tag's"
                if senders
                else ""
            )
            + f".{look_alikes(strangers, anchors.ids)} Add each position to the anchors file.",
        )
