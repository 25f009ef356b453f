"""What must hold where windows, and the segments of clocks in them, meet."""

from collections import Counter
from types import SimpleNamespace

import numpy as np
import pyarrow as pa
import pytest

from owrcli.clocks.model import Lives
from owrcli.clocks.spline import Grid
from owrcli.common.context import Context
from owrcli.common.spool import Window
from owrcli.measurements.source import each_table


def test_rows_of_windows_that_overlap_come_out_in_order_of_time():
    times_s = [[0.5, 9.9, 10.1, 10.3], [10.0, 10.2, 15.0, 20.1], [20.0, 25.0]]
    source = SimpleNamespace(windows=[Window(n, 10 * n, 10 * n + 10) for n in range(3)], unused={})

    def work(window):
        return pa.table({"time": times_s[window.index]}), Counter()

    rows = pa.concat_tables(each_table(source, work, Counter(), Context()))
    assert rows["time"].to_pylist() == sorted(np.concatenate(times_s))


@pytest.mark.parametrize(
    ("shift_s", "stretch", "expected_s"),
    [([2, 2], [1, 1], [12, 12]), ([2, 7], [1, 1], [17, 12]), ([2, 2], [1, 1.5], [17, 12])],
)
def test_clocks_that_are_not_joined_each_keep_their_own_way_to_log_time(
    shift_s, stretch, expected_s
):
    lives = Lives(*np.zeros((4, 2)), np.array(shift_s), np.array(stretch))
    assert lives.log_time_s(np.array([1, 0]), np.array([10.0, 10.0])).tolist() == expected_s


@pytest.mark.parametrize("segment", [0, 1])
def test_a_spline_covers_no_time_before_or_after_its_own_cells(segment):
    grid = Grid.covering(np.array([5.0, 5.0]), np.array([7.5, 7.5]), 1.0)
    time_s = np.arange(-20.5, 30)
    own = np.full(len(time_s), segment)
    assert time_s[grid.covers(own, grid.find(own, time_s)[0])].tolist() == [5.5, 6.5, 7.5]
