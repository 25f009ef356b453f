"""Which receptions are of one blink."""

import numpy as np
import pytest

from owrcli.recording.clocks.model import CommonTimes
from owrcli.recording.log.rows import Rows
from owrcli.recording.measurements.grouping import group_receptions


def blinks_of(receivers, islands):
    """Group one stamp from each receiver, all of one number and time. Returns their receivers."""
    receiver, island = np.array(receivers), np.array(islands)
    zero, time_s = np.zeros(len(receiver), dtype=int), np.zeros(len(receiver))
    rows = Rows(time_s, zero + 300, receiver, zero + 7, zero - 1, zero + 1000, time_s * np.nan)
    groups = group_receptions(rows, CommonTimes(zero, zero, time_s, time_s, island), time_s)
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


@pytest.mark.parametrize(
    ("host_s", "radio_s", "logged_s"),
    [
        ([1.0, 2.0, 3.0, 4.0], [0.0, 0.0, 0.5, 0.5], [1.0, 3.0]),
        ([2.0, 1.0, 4.0, 3.0], [0.0, 0.0, 0.5, 0.5], [1.0, 3.0]),  # rows not in the host's order
        ([1.0, 2.0, 3.0, 4.0], [0.5 + 1e-8, 0.5, 1e-8, 0.0], [3.0, 1.0]),  # nor in the radios'
    ],
)
def test_a_blink_was_logged_when_the_first_of_its_rows_was(host_s, radio_s, logged_s):
    zero, radio_s = np.zeros(4, dtype=int), np.array(radio_s)
    rows = Rows(np.array(host_s), zero + 9, np.arange(4), zero, zero - 1, zero + 1, zero * np.nan)
    groups = group_receptions(rows, CommonTimes(zero, zero, radio_s, 0.0 * zero, zero), radio_s)
    assert groups.logged_s.tolist() == logged_s
