"""Which receptions are of one blink."""

import numpy as np
import pytest

from owrcli.formats.arrow import MISSING
from owrcli.recording.clocks.model import CommonTimes
from owrcli.recording.log.rows import Rows
from owrcli.recording.measurements.grouping import group_receptions


def groups_of(receiver, island, host_s, radio_s):
    """Group one timed stamp from each receiver, all of one tag and one sequence number."""
    count = len(receiver)
    zeros = np.zeros(count, dtype=int)
    rows = Rows(
        time=host_s,
        sender=np.full(count, 300),
        receiver=receiver,
        seq=np.full(count, 7),
        tx=np.full(count, MISSING),
        rx=np.full(count, 1000),
        power=np.full(count, np.nan),
    )
    times = CommonTimes(
        segment=zeros, own_ticks=zeros, time_s=radio_s, variance_m2=np.zeros(count), island=island
    )
    return group_receptions(rows, times, radio_s)


def blinks_of(receivers, islands):
    """Return the receivers of each blink, for stamps that are all of one time."""
    receiver = np.array(receivers)
    time_s = np.zeros(len(receiver))
    groups = groups_of(receiver, np.array(islands), host_s=time_s, radio_s=time_s)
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
    groups = groups_of(np.arange(4), np.zeros(4, dtype=int), np.array(host_s), np.array(radio_s))
    assert groups.logged_s.tolist() == logged_s
