"""What must hold where windows, and the segments of clocks in them, meet."""

import pickle
from dataclasses import replace

import numpy as np
import pyarrow as pa
import pytest

from owrcli.common.arrays import take
from owrcli.common.radio import choose_radio
from owrcli.formats.anchors import read_anchors
from owrcli.formats.arrow import Names
from owrcli.formats.options import Reading
from owrcli.pipeline.inputs import open_inputs, read
from owrcli.pipeline.options import LogOptions
from owrcli.recording.clocks import log_clocks
from owrcli.recording.clocks.lives import Lives
from owrcli.recording.clocks.log_clocks import fit_clocks
from owrcli.recording.clocks.spline import ClockKnots
from owrcli.recording.log.hosts import HostOffsets, HostSteps
from owrcli.recording.log.rows import Rows
from owrcli.recording.measurements.source import in_time_order
from tests.support import owr, simulated


def test_rows_of_windows_that_overlap_come_out_in_order_of_time():
    times_s = [[0.5, 9.9, 10.1, 10.3], [10.0, 10.2, 15.0, 20.1], [20.0, 25.0]]
    rows = pa.concat_tables(in_time_order(pa.table({"time": one}) for one in times_s))
    assert rows["time"].to_pylist() == sorted(np.concatenate(times_s))


@pytest.mark.parametrize(
    ("shift_s", "stretch", "expected_s"),
    [([2, 2], [1, 1], [12, 12]), ([2, 7], [1, 1], [17, 12]), ([2, 2], [1, 1.5], [17, 12])],
)
def test_clocks_that_are_not_joined_each_keep_their_own_way_to_log_time(
    shift_s, stretch, expected_s
):
    lives = Lives(
        start_s=np.zeros(2),
        end_s=np.zeros(2),
        start_ticks=np.zeros(2, dtype=int),
        end_ticks=np.zeros(2, dtype=int),
        shift_s=np.array(shift_s),
        stretch=np.array(stretch),
    )
    assert lives.log_time_s(np.array([1, 0]), np.array([10.0, 10.0])).tolist() == expected_s


@pytest.mark.parametrize("segment", [0, 1])
def test_a_spline_covers_no_time_before_or_after_its_own_cells(segment):
    knots = ClockKnots.covering(np.array([5.0, 5.0]), np.array([7.5, 7.5]), 1.0)
    time_s = np.arange(-20.5, 30)
    own = np.full(len(time_s), segment)
    cell, _ = knots.find(own, time_s)
    assert time_s[knots.covers(own, cell)].tolist() == [5.5, 6.5, 7.5]


@pytest.fixture(scope="module")
def fit():
    site = simulated("office", duration_s=20.0)
    reading = Reading()
    inputs = open_inputs([site.log], read_anchors(site.anchors, reading), LogOptions(), reading)
    return fit_clocks(read(inputs, reading).rows, None, reading.reporter).fits[0]


def is_timed(fit, segment, anchor, time_s):
    """Time what a segment's counter showed just then, as stamps of this anchor."""
    time_s = np.array(time_s)
    ticks = fit.segments.phase_ticks[segment] + fit.radio.to_ticks(time_s)
    timed = fit.convert(np.full(len(time_s), anchor), ticks, time_s, np.zeros(len(fit.segments)))
    return np.isfinite(timed.variance_m2).tolist()


def test_an_anchor_with_no_clock_does_not_borrow_its_neighbours(fit):
    last = fit.segments.anchor[-1]
    assert is_timed(fit, -1, last, [10.0]) == [True]
    assert is_timed(fit, -1, last + 1, [10.0]) == [False]


@pytest.mark.parametrize("beyond_s", [-15.0, 35.0])
def test_a_stamp_beyond_its_clocks_spline_is_not_timed_by_the_next_clocks(fit, beyond_s):
    assert is_timed(fit, 3, 3, [10.0, beyond_s]) == [True, False]


@pytest.mark.parametrize("time_s", [0.1, 1.1, -9.0, 9.0])
def test_a_split_at_either_end_of_the_stamps_is_seen(fit, time_s):
    islands = np.zeros((5, len(fit.segments)), dtype=np.int32)
    islands[[0, -1]] = 1
    split = replace(fit, first_island_s=0.0, islands=islands)
    assert split.island_at(np.array([1, 1]), np.array([0.6, time_s])).tolist() == [0, 1]
    assert split.island_at(np.array([1]), np.array([time_s])).tolist() == [1]


def test_a_step_of_the_hosts_clock_between_two_batches_is_taken_out():
    rows = Rows.from_table(simulated("office", duration_s=20.0).log, Names())
    half = len(rows) // 2
    before = take(rows, slice(half))
    after = take(rows, slice(half, None))
    host = HostSteps()
    host.mended(before, np.arange(half), choose_radio())
    mended = host.mended(
        replace(after, time=after.time + 60), np.arange(half, len(rows)), choose_radio()
    )
    assert host.steps == [(half, pytest.approx(60, abs=0.02))]
    assert mended.time == pytest.approx(after.time, abs=0.02)


def test_the_sample_of_loggers_times_stays_small_and_still_gives_their_offsets():
    site = simulated("office", duration_s=20.0)
    names = Names(site.anchors["id"].to_pylist())
    rows = Rows.from_table(site.log, names)
    hosts = HostOffsets(8)
    for lap in range(30):
        later_s = 20.0 * lap + np.where(rows.receiver == 3, 100.0, 0.0)
        tx = np.where(rows.tx > 0, rows.tx + 64 * lap, rows.tx)
        hosts.add(replace(rows, time=rows.time + later_s, tx=tx))
    assert len(pickle.dumps(hosts)) < 2.1e6  # 50,000 rows of 40 bytes
    offset_s = hosts.offsets_s(len(names), choose_radio())
    assert offset_s[:8] == pytest.approx([0, 0, 0, 100, 0, 0, 0, 0], abs=0.02)


def test_blinks_that_straddle_windows_are_not_counted_as_repeats(tmp_path, monkeypatch):
    owr("simulate", "busy", "--duration", 20, "--to", "parquet", "-o", tmp_path)
    monkeypatch.setattr(log_clocks, "WINDOW_ROWS", 10_000)
    monkeypatch.setattr(log_clocks, "WINDOW_S", (2, 240))
    files = (tmp_path / "log.parquet", "--anchors", tmp_path / "anchors.parquet")
    assert "skipped" not in owr("locate", *files, "--jobs", 1, "-o", tmp_path / "f.parquet").err
