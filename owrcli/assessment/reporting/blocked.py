"""Which anchors were left out of fixes, how often, and in what spells."""

import numpy as np

from owrcli.assessment.reporting.document import AnchorFigures, Run
from owrcli.common.arrays import Ints, changes, group_bounds, ranges
from owrcli.common.text import naturally
from owrcli.estimation.tracks.stored import OK, Fixes, StoredFixes
from owrcli.formats.anchors import Anchors
from owrcli.recording.measurements.differences import split_ids

# A spell goes on across a few blinks that the anchor missed. Fewer rows are lone reflections.
_LONGEST_BREAK_S = 0.5
_FEWEST_ROWS = 3
# The test of each fix has false alarms, which leave an anchor out of fewer than this share.
_FALSE_ALARMS = 0.005


def often_blocked(run: Run) -> list[str]:
    """Return the anchors that were left out by more than chance, the worst first."""
    shares = {name: anchor.left_out_share or 0 for name, anchor in run.anchors.items()}
    names = [name for name in shares if shares[name] > _FALSE_ALARMS or run.anchors[name].spells]
    return sorted(names, key=lambda name: -shares[name])


class Blocked:
    """Sums up a file's parts. Without the anchors, only those that were ever left out are known."""

    def __init__(self, stored: StoredFixes, anchors: Anchors | None) -> None:
        named = {name for text in stored.left_out for name in text.split("|")}
        self.ids = anchors.ids if anchors else sorted(named, key=naturally)
        members = [split_ids(text, self.ids) for text in stored.left_out]
        self._sizes = np.array([len(found) for found in members], dtype=int)
        self._members = np.array([n for found in members for n in found], dtype=int)
        self._times, self._spells = np.zeros((2, len(self.ids)), dtype=int)
        self._longest_s = np.zeros(len(self.ids))

    def pairs(self, fixes: Fixes) -> tuple[Ints, Ints]:
        """Return the row and the anchor of each time that one was left out of an ok fix."""
        row = np.flatnonzero((fixes.status == OK) & (fixes.left_out >= 0))
        starts, code = np.cumsum(self._sizes) - self._sizes, fixes.left_out[row]
        return np.repeat(row, self._sizes[code]), self._members[
            ranges(starts[code], self._sizes[code])
        ]

    def add(self, fixes: Fixes) -> None:
        row, anchor = self.pairs(fixes)
        order = np.lexsort((fixes.time_s[row], fixes.tag[row], anchor))
        anchor, tag, time_s = anchor[order], fixes.tag[row[order]], fixes.time_s[row[order]]
        goes_on = np.diff(time_s, prepend=0) <= _LONGEST_BREAK_S
        heads, tails = group_bounds(changes(anchor, tag) | ~goes_on)
        lasting = tails - heads + 1 >= _FEWEST_ROWS
        heads, tails = heads[lasting], tails[lasting]
        self._times += np.bincount(anchor, minlength=len(self.ids))
        self._spells += np.bincount(anchor[heads], minlength=len(self.ids))
        np.maximum.at(self._longest_s, anchor[heads], time_s[tails] - time_s[heads])

    def figures(self, solved: int) -> dict[str, AnchorFigures]:
        return {
            name: AnchorFigures(
                left_out=int(self._times[n]),
                left_out_share=float(self._times[n] / max(solved, 1)),
                spells=int(self._spells[n]),
                longest_spell=float(self._longest_s[n]) if self._spells[n] else None,
            )
            for n, name in enumerate(self.ids)
        }
