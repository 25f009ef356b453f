"""A row's status. `status_of` decides it, and docs/files.md says what each one means to a user.

Solvers, tracks, neighbouring fixes and the site's fit only report what they find, as `Doubts`.
"""

from dataclasses import dataclass, fields
from enum import IntEnum

import numpy as np

from owrcli.common.arrays import Bools, Ints


class Status(IntEnum):
    """Whether a row's position can be used, and if not, why."""

    OK = 0
    INSUFFICIENT = 1
    UNSYNCED = 2
    AMBIGUOUS = 3
    INCONSISTENT = 4
    IMPRECISE = 5
    OUTSIDE = 6
    OUTLIER = 7
    HORIZONTAL = 8


STATUSES = tuple(status.name.lower() for status in Status)


@dataclass(frozen=True)
class Doubts:
    """What is known against each row's position: one mark a row for each kind of doubt."""

    # Found by whatever gave the position: the epoch's own least squares, or a track.
    unsolved: Bools  # there were too few usable measurements
    lacks_clocks: Bools  # unsolved, though enough anchors heard it
    second_place: Bools  # another place on the floor fits about as well
    anchors_in_line: Bools  # only looked for where the fix has another doubt of its own
    misfit: Bools  # the residuals are too large for the noise
    outside: Bools  # it is where no tag may be
    wide_sigma: Bools  # the horizontal sigma is over the limit
    unconverged: Bools
    # Found by the tag's other epochs.
    too_few_believed: Bools  # the track rejects so many measurements that the rest solve nothing
    stray: Bools  # it is far from the track, or from the fixes before and after
    track_second_place: Bools  # these three are the doubts of a track that the fix relies on
    track_outside: Bools
    track_wide_sigma: Bools
    # Found by the site's fit.
    site_second_place: Bools  # a rival explanation of the site puts the tag elsewhere
    site_wide_sigma: Bools  # the sigma is over the limit at the place that the row would give
    site_misfit: Bools  # no explanation fits the site
    # Found by any of them.
    unsure_height: Bools  # two heights fit, or the vertical sigma is over its limit

    @classmethod
    def none(cls, rows: int) -> "Doubts":
        """Return this many rows with no mark."""
        return cls(**{field.name: np.zeros(rows, dtype=bool) for field in fields(cls)})

    def overwrite(self, rows: Ints, found: "Doubts") -> None:
        """Give these rows the marks that were found, in place of their own."""
        for field in fields(self):
            marks = getattr(self, field.name)
            new_marks = getattr(found, field.name)
            if marks.any() or new_marks.any():  # for speed, since most kinds mark no row at all
                marks[rows] = new_marks


def status_of(doubts: Doubts) -> Ints:
    """Return each row's status: that of the first line below that applies, or else OK."""
    precedence = [
        # With no position there is nothing to judge. Of the two causes, clocks are the narrower.
        (doubts.lacks_clocks, Status.UNSYNCED),
        (doubts.unsolved, Status.INSUFFICIENT),
        # This fix rests on measurements that are known to be wrong, so its tests mean nothing.
        (doubts.too_few_believed, Status.INCONSISTENT),
        # Anchors in a line fit a whole circle of places, which explains any other failure.
        (doubts.anchors_in_line, Status.AMBIGUOUS),
        # The tests that follow are of one solution, which here may be the wrong one of two.
        (doubts.second_place, Status.AMBIGUOUS),
        # Measurements that contradict each other can put a fix anywhere, with any sigma.
        (doubts.misfit, Status.INCONSISTENT),
        # Being outside is measured in sigmas, so it holds however wide those are.
        (doubts.outside, Status.OUTSIDE),
        (doubts.wide_sigma | doubts.unconverged, Status.IMPRECISE),
        # The position passes its own tests. The tag's other epochs may still contradict it,
        (doubts.stray, Status.OUTLIER),
        # or fail to vouch for it. It then takes the status of their track.
        (doubts.track_second_place, Status.AMBIGUOUS),
        (doubts.track_outside, Status.OUTSIDE),
        (doubts.track_wide_sigma, Status.IMPRECISE),
        # Doubts about the site touch many rows alike, so they never hide a row's own.
        (doubts.site_second_place, Status.AMBIGUOUS),
        (doubts.site_wide_sigma, Status.IMPRECISE),
        (doubts.site_misfit, Status.INCONSISTENT),
        # This comes last, because it alone leaves x and y usable.
        (doubts.unsure_height, Status.HORIZONTAL),
    ]
    marks = [mark for mark, _ in precedence]
    codes = [int(status) for _, status in precedence]
    return np.select(marks, codes, default=int(Status.OK))


def is_placed(status: Ints) -> Bools:
    """Mark the rows whose x and y can be used."""
    return np.asarray((status == Status.OK) | (status == Status.HORIZONTAL))
