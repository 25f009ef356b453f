"""Which anchors were left out of fixes, how often, and in what spells."""

import numpy as np

from owrcli.assessment.reporting.document import AnchorFigures, Run
from owrcli.common.arrays import Ints, changes, group_bounds, ranges
from owrcli.common.text import naturally
from owrcli.estimation.tracks.stored import OK, Fixes, StoredFixes
from owrcli.formats.anchors import Anchors
from owrcli.recording.measurements.differences import split_ids

# A spell goes on across a few blinks that the anchor missed.
_LONGEST_BREAK_S = 0.5
# Fewer rows than this are lone reflections, and no spell.
_FEWEST_ROWS_IN_SPELL = 3
# The test of each fix has false alarms, which leave an anchor out of fewer than this share.
_FALSE_ALARM_SHARE = 0.005


def often_blocked(run: Run) -> list[str]:
    """Return the anchors that were left out by more than chance, the worst first."""
    shares = {name: anchor.left_out_share or 0 for name, anchor in run.anchors.items()}
    names = [
        name
        for name, anchor in run.anchors.items()
        if shares[name] > _FALSE_ALARM_SHARE or anchor.spells
    ]
    return sorted(names, key=lambda name: -shares[name])


class LeftOutTally:
    """Counts, part by part, how often each anchor was left out of a file's fixes.

    Anchors are numbered as in `ids`. Without a survey, that has only those that were ever left out.
    """

    def __init__(self, stored: StoredFixes, anchors: Anchors | None) -> None:
        named = {name for text in stored.left_out for name in text.split("|")}
        self.ids = anchors.ids if anchors else sorted(named, key=naturally)
        # A fix's `left_out` is the number of one of these lists, which are kept end to end.
        lists = [split_ids(text, self.ids) for text in stored.left_out]
        self._list_sizes = np.array([len(members) for members in lists], dtype=int)
        self._list_starts = np.cumsum(self._list_sizes) - self._list_sizes
        self._members = np.array([anchor for members in lists for anchor in members], dtype=int)

        self._times_left_out = np.zeros(len(self.ids), dtype=int)
        self._spells = np.zeros(len(self.ids), dtype=int)
        self._longest_spell_s = np.zeros(len(self.ids))

    def pairs(self, fixes: Fixes) -> tuple[Ints, Ints]:
        """Return the row and the anchor of each time that one was left out of an ok fix."""
        row = np.flatnonzero((fixes.status == OK) & (fixes.left_out >= 0))
        starts = self._list_starts[fixes.left_out[row]]
        sizes = self._list_sizes[fixes.left_out[row]]
        return np.repeat(row, sizes), self._members[ranges(starts, sizes)]

    def add(self, fixes: Fixes) -> None:
        """Count a part, which must hold whole tags."""
        row, anchor = self.pairs(fixes)
        order = np.lexsort((fixes.time_s[row], fixes.tag[row], anchor))
        anchor = anchor[order]
        tag = fixes.tag[row[order]]
        time_s = fixes.time_s[row[order]]
        self._times_left_out += np.bincount(anchor, minlength=len(self.ids))

        goes_on = np.diff(time_s, prepend=0) <= _LONGEST_BREAK_S
        first, last = group_bounds(changes(anchor, tag) | ~goes_on)
        is_spell = last - first + 1 >= _FEWEST_ROWS_IN_SPELL
        first = first[is_spell]
        last = last[is_spell]
        self._spells += np.bincount(anchor[first], minlength=len(self.ids))
        np.maximum.at(self._longest_spell_s, anchor[first], time_s[last] - time_s[first])

    def figures(self, solved: int) -> dict[str, AnchorFigures]:
        """Return each anchor's counts, and its share of the `solved` fixes."""
        return {
            name: AnchorFigures(
                left_out=int(self._times_left_out[n]),
                left_out_share=float(self._times_left_out[n] / max(solved, 1)),
                spells=int(self._spells[n]),
                longest_spell=float(self._longest_spell_s[n]) if self._spells[n] else None,
            )
            for n, name in enumerate(self.ids)
        }
