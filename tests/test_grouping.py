"""Which receptions are of one blink."""

import numpy as np
import pytest

from owrcli.clocks.model import Timed
from owrcli.log.rows import Rows
from owrcli.measurements.grouping import group_receptions


def blinks_of(receivers, islands):
    """Group one stamp from each receiver, all of one number and time. Returns their receivers."""
    receiver, island = np.array(receivers), np.array(islands)
    zero, time_s = np.zeros(len(receiver), dtype=int), np.zeros(len(receiver))
    rows = Rows(time_s, zero + 300, receiver, zero + 7, zero - 1, zero + 1000, time_s * np.nan)
    groups = group_receptions(rows, Timed(zero, zero, time_s, time_s, island), time_s)
    return [
        sorted(receiver[groups.row[start : start + size]])
        for start, size in zip(groups.start, groups.size, strict=True)
    ]


@pytest.mark.parametrize("apart", [8, 16, 32, 64, 128])
def test_anchors_a_whole_word_apart_are_not_taken_for_one(apart):
    receivers = [0, 1, 2, apart, apart + 1]
    assert blinks_of(receivers, [0, 0, 0, 1, 1]) == [receivers]


@pytest.mark.parametrize("twice", [2, 63, 64, 130])
def test_no_anchor_hears_one_blink_on_two_islands(twice):
    found = blinks_of([0, 1, twice, twice, 140], [0, 0, 0, 1, 1])
    assert sorted(found) == [[0, 1, twice], [twice, 140]]
