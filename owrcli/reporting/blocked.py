"""Which anchors were left out of fixes, how often, and in what spells."""

from dataclasses import dataclass

import numpy as np

from owrcli.common.arrays import Floats, Ints, changes, group_bounds, ranges
from owrcli.common.text import naturally
from owrcli.files.anchors import Anchors
from owrcli.measurements.differences import split_ids
from owrcli.reporting.document import AnchorFigures
from owrcli.tracks.stored import OK, StoredFixes

# A spell goes on across a few blinks that the anchor missed. Fewer rows are lone reflections.
_LONGEST_BREAK_S = 0.5
_FEWEST_ROWS = 3


@dataclass(frozen=True)
class Spells:
    """One row for each time that a path from a tag to an anchor was blocked."""

    anchor: Ints
    tag: Ints
    start_s: Floats
    end_s: Floats


@dataclass(frozen=True)
class Blocked:
    ids: list[str]
    figures: dict[str, AnchorFigures]
    spells: Spells


def find_blocked(stored: StoredFixes, anchors: Anchors | None) -> Blocked:
    """Without the anchors, only those that were ever left out are known."""
    fixes, solved = stored.rows, stored.rows.status == OK
    named = {name for text in stored.left_out for name in text.split("|")}
    ids = anchors.ids if anchors else sorted(named, key=naturally)
    members = [split_ids(text, ids) for text in stored.left_out]
    sizes = np.array([len(found) for found in members], dtype=int)
    row = np.flatnonzero(solved & (fixes.left_out >= 0))
    code = fixes.left_out[row]
    anchor = np.array([n for found in members for n in found], dtype=int)
    anchor = anchor[ranges((np.cumsum(sizes) - sizes)[code], sizes[code])]
    row = np.repeat(row, sizes[code])
    spells = _spells(anchor, fixes.tag[row], fixes.time_s[row])
    times, longest_s = np.bincount(anchor, minlength=len(ids)), np.zeros(len(ids))
    np.maximum.at(longest_s, spells.anchor, spells.end_s - spells.start_s)
    count = np.bincount(spells.anchor, minlength=len(ids))
    figures = {
        name: AnchorFigures(
            left_out=int(times[n]),
            left_out_share=float(times[n] / max(solved.sum(), 1)),
            spells=int(count[n]),
            longest_spell=float(longest_s[n]) if count[n] else None,
        )
        for n, name in enumerate(ids)
    }
    return Blocked(ids, figures, spells)


def _spells(anchor: Ints, tag: Ints, time_s: Floats) -> Spells:
    order = np.lexsort((time_s, tag, anchor))
    anchor, tag, time_s = anchor[order], tag[order], time_s[order]
    goes_on = np.diff(time_s, prepend=0) <= _LONGEST_BREAK_S
    heads, tails = group_bounds(changes(anchor, tag) | ~goes_on)
    lasting = tails - heads + 1 >= _FEWEST_ROWS
    heads, tails = heads[lasting], tails[lasting]
    return Spells(anchor[heads], tag[heads], time_s[heads], time_s[tails])
