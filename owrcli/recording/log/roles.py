"""Tell whether each stranger does a tag's work or an anchor's.

A stranger is a node that is not in the anchors file. Its code comes after all the anchors'.
"""

from collections import Counter
from dataclasses import dataclass

import numpy as np

from owrcli.common.arrays import Bools, Ints
from owrcli.common.limits import MAX_ANCHORS, MAX_TAGS
from owrcli.common.reporter import Reporter
from owrcli.common.text import counted, listing
from owrcli.errors import OwrError
from owrcli.formats.anchors import Anchors
from owrcli.recording.log.identity import look_alikes
from owrcli.recording.log.rows import Rows

# Every code is under this.
_MOST_NODES = MAX_ANCHORS + MAX_TAGS + 1
# A garbled id can put a node in any role now and then. It takes this share of its rows to count.
_ROLE_SHARE = 0.02
# A node that only listens cannot be located by fewer anchors.
_FEWEST_HEARD = 3
# A node sends as the anchors do if it is heard within this factor of as often.
_SAME_BEAT = 1.3


@dataclass(frozen=True)
class _Links:
    """Pairs of a sender and a receiver, and how many rows each pair has."""

    sender: Ints
    receiver: Ints
    rows: Ints


class Census:
    """Counts the rows that each node sent, those that it heard, and those with its tx_ticks."""

    def __init__(self) -> None:
        self.sent = np.zeros(_MOST_NODES, dtype=np.int64)
        self.heard = np.zeros(_MOST_NODES, dtype=np.int64)
        self.stamped = np.zeros(_MOST_NODES, dtype=np.int64)
        self._rows_to_strangers: Counter[int] = Counter()  # by link

    def add(self, rows: Rows, anchors: int = _MOST_NODES) -> None:
        """Count a batch. Codes from `anchors` on are strangers'; by default there are none."""
        sent = np.bincount(rows.sender)
        heard = np.bincount(rows.receiver + 1)[1:]  # which leaves out MISSING, at -1
        stamped = np.bincount(rows.sender.take(np.flatnonzero(rows.tx > 0)))
        self.sent[: len(sent)] += sent
        self.heard[: len(heard)] += heard
        self.stamped[: len(stamped)] += stamped

        to_stranger = np.flatnonzero(rows.receiver >= anchors)
        if len(to_stranger):
            sender = rows.sender[to_stranger].astype(np.int64)
            link = sender * _MOST_NODES + rows.receiver[to_stranger]
            links, counts = np.unique(link, return_counts=True)
            self._rows_to_strangers.update(dict(zip(links.tolist(), counts.tolist(), strict=True)))

    def links_to_strangers(self) -> _Links:
        """Return the links whose receiver is no anchor."""
        links = np.array(list(self._rows_to_strangers.keys()), dtype=int)
        rows = np.array(list(self._rows_to_strangers.values()), dtype=int)
        return _Links(sender=links // _MOST_NODES, receiver=links % _MOST_NODES, rows=rows)


@dataclass(frozen=True)
class Roles:
    """The codes of the strangers in each role, and how many of their rows are of no use."""

    listeners: Ints  # tags that stamp the anchors' frames
    not_tags: Ints  # nodes that listen as only an anchor would
    stamping: Ints  # senders that give tx_ticks
    like_anchors: Ints  # tags that send as the anchors do
    reference_tags: Ints  # no strangers, but surveyed nodes that neither stamp nor listen
    unusable_rows: int  # what nodes heard that are neither anchors nor listening tags
    overheard_rows: int  # what tags heard of each other


def find_roles(census: Census, anchors: int, nodes: int) -> Roles:
    """Return the strangers' roles, in a log of that many nodes of which the first are anchors."""
    links = census.links_to_strangers()
    sent = census.sent[:nodes]
    heard = census.heard[:nodes]
    is_stranger = np.arange(nodes) >= anchors
    hears = heard > _ROLE_SHARE * sent
    stamps = census.stamped[:nodes] > _ROLE_SHARE * sent

    # Only an anchor has a use for the blinks of a tag that does not listen.
    of_blinks = (is_stranger & ~hears)[links.sender]
    blinks_heard = np.bincount(links.receiver[of_blinks], links.rows[of_blinks], nodes)
    hears_blinks = blinks_heard > _ROLE_SHARE * heard
    from_anchor = links.sender < anchors
    anchors_heard = np.bincount(links.receiver[from_anchor], minlength=nodes)
    cannot_be_located = (sent == 0) & (anchors_heard < _FEWEST_HEARD)
    not_tag = is_stranger & hears & (hears_blinks | cannot_be_located)
    listens = is_stranger & hears & ~not_tag

    stamping = is_stranger & stamps
    like_anchor = stamping & ~not_tag & _acts_like(np.flatnonzero(stamps[:anchors]), sent, hears)
    to_listener = listens[links.receiver]
    return Roles(
        listeners=np.flatnonzero(listens),
        not_tags=np.flatnonzero(not_tag),
        stamping=np.flatnonzero(stamping),
        like_anchors=np.flatnonzero(like_anchor),
        reference_tags=np.flatnonzero(~is_stranger & (sent > 0) & ~stamps & ~hears),
        unusable_rows=int(links.rows[~to_listener].sum()),
        overheard_rows=int(links.rows[to_listener & ~from_anchor].sum()),
    )


def _acts_like(senders: Ints, sent: Ints, hears: Bools) -> Bools:
    """Mark the nodes that send about as often as these senders, and listen if all of those do."""
    if len(senders) == 0:
        return np.zeros(len(sent), dtype=bool)
    beat = sent / np.median(sent[senders])
    same_beat: Bools = (beat < _SAME_BEAT) & (beat > 1 / _SAME_BEAT)
    return same_beat & hears if hears[senders].all() else same_beat


def report_strangers(
    file: str, names: list[str], census: Census, roles: Roles, anchors: Anchors, reporter: Reporter
) -> None:
    """Name the receivers that the anchors file lacks, and refuse the file of another site."""
    count = len(anchors.ids)
    receivers = [code for code in range(count, len(names)) if census.heard[code]]
    names_an_anchor = census.sent[:count].any() or census.heard[:count].any()
    if receivers and not names_an_anchor:
        raise OwrError(
            f"{file}: none of its receivers ({listing(names[code] for code in receivers)}) is in "
            f"{anchors.file}, which has {listing(anchors.ids)}. Give this site's anchors file."
        )
    unknown = [names[code] for code in receivers if code not in roles.listeners]
    if not unknown:
        return
    effect = f"{counted(roles.unusable_rows, 'reception')} cannot be used"
    senders = [names[code] for code in roles.not_tags if census.sent[code]]
    if senders:
        effect += f", and the frames of {listing(senders)} are not located as a tag's"
    reporter.warn(
        "unknown_receiver",
        f"{file}: {anchors.file} lacks receiver {listing(unknown)}, so {effect}."
        f"{look_alikes(unknown, anchors.ids)} Add each position to the anchors file.",
        anchors=unknown,
    )
