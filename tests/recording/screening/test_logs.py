"""Logs whose host, counters or firmware say less than they seem to."""

from dataclasses import replace

import numpy as np
import pytest

import owrcli
from owrcli.common.radio import choose_radio
from tests.support import (
    assert_same_fixes,
    collecting,
    figures,
    misleading,
    recording,
    simulated,
    slow,
    values,
    with_columns,
)

SEEDS = [1, *(slow(seed) for seed in range(2, 7))]


def solved(log, anchors, command=owrcli.locate, **options):
    """Return the command's rows, and all its warnings as one text."""
    with collecting() as said:
        rows = command(log, anchors, **options)
    return rows, " ".join(said)


def codes(log, anchors, **options):
    return {finding.code for finding in owrcli.inspect(log, anchors, **options).findings}


def stalled(log, stall_s=0.8, every_s=3.0):
    """Return the log as written by a logger that stalls now and then, and catches up at once."""
    time_s = values(log, "time")
    into_s = (time_s - time_s[0] - 1) % every_s
    return with_columns(log, time=np.where(into_s < stall_s, time_s + stall_s - into_s, time_s))


@pytest.mark.parametrize("stall_s", [0.8, 2.0])
@pytest.mark.parametrize("seed", SEEDS)
def test_a_logger_that_stalls_changes_no_fix(seed, stall_s):
    site = simulated("office", seed, duration_s=20.0)
    log = stalled(site.log, stall_s, 4 * stall_s)
    found, usual = (solved(one, site.anchors)[0] for one in (log, site.log))
    assert_same_fixes(found, usual)
    assert np.abs(values(found, "time") - values(usual, "time")).max() < 0.01
    assert codes(log, site.anchors) == {"logger_stalls"}


@pytest.mark.parametrize("step_s", [0.8, -0.8])
def test_a_step_among_stalls_is_still_a_step(step_s):
    site = simulated("office", duration_s=30.0)
    log = stalled(site.log)
    time_s = values(log, "time")
    log = with_columns(log, time=np.where(time_s > time_s[0] + 14.5, time_s + step_s, time_s))
    _, said = solved(log, site.anchors)
    assert f"stepped by {step_s:+.1f} s at row" in said
    assert said.count(" s at row") == 1


@pytest.mark.parametrize("name", ["gesture-1", "gesture-3", "gesture-4"])
def test_real_stalls_are_no_steps(name):
    found = codes(*recording(f"field-logs/{name}")[:2])
    assert "logger_stalls" in found and "host_step" not in found


@pytest.mark.parametrize(("unit", "per_second"), [("ms", 1e3), ("days", 1 / 86400)])
def test_a_logs_time_in_another_unit_is_named(unit, per_second):
    site = simulated("office", duration_s=10.0)
    time_s = values(site.log, "time")
    log = with_columns(site.log, time=46_000 + (time_s - time_s[0]) * per_second)
    with pytest.raises(owrcli.OwrError, match=f"--unit time={unit}"):
        owrcli.inspect(log, site.anchors)
    found, _ = solved(log, site.anchors, units={"time": unit})
    usual, _ = solved(site.log, site.anchors, units={"time": "s"})
    assert_same_fixes(found, usual)


@pytest.mark.parametrize(("name", "on_beat"), [("master", 0.6), ("office", 0.6), ("office", 0.75)])
@pytest.mark.parametrize("seed", SEEDS)
def test_a_send_stamp_in_the_next_frame_is_put_back(seed, name, on_beat):
    site = simulated(name, seed, duration_s=20.0)
    # A radio that cannot know its stamp beforehand does not send on an exact beat either.
    sent = np.random.default_rng(seed).random(1 << 16) < on_beat
    is_blink = ~np.isin(values(site.log, "sender"), values(site.anchors, "id"))
    site = replace(site, log=site.log.filter(is_blink | sent[values(site.log, "seq")]))
    sender = values(site.log, "sender")
    tx = values(site.log, "tx_ticks")
    late = np.zeros(len(tx), dtype=np.int64)
    for anchor in values(site.anchors, "id"):
        rows = np.flatnonzero((sender == anchor) & (tx > 0))
        stamps, first, frame = np.unique(tx[rows], return_index=True, return_inverse=True)
        order = np.argsort(first)
        before = np.zeros(len(stamps), dtype=np.int64)
        before[order[1:]] = stamps[order[:-1]]
        late[rows] = before[frame]
    log = with_columns(site.log, tx_ticks=late)
    found, usual = (solved(one, site.anchors, owrcli.track)[0] for one in (log, site.log))
    assert figures((found, site.truth)).rms < 1.2 * figures((usual, site.truth)).rms
    assert figures((found, site.truth)).ok > 0.97 and misleading(found, site.truth) <= 0.01
    assert "stamp_in_next_frame" in codes(log, site.anchors) - codes(site.log, site.anchors)


@pytest.mark.parametrize("name", ["office", "ranging", "downlink"])
def test_the_width_of_a_32_bit_counter_is_found(name):
    site = simulated(name, radio=choose_radio(counter_bits=32), duration_s=10.0)
    found, said = solved(site.log, site.anchors)
    assert "wrap at 32 bits" in said
    assert found.equals(solved(site.log, site.anchors, counter_bits=32)[0])


def test_a_real_32_bit_ranging_log_needs_no_option():
    log, anchors, _ = recording("field-logs/miluv")
    found, said = solved(log, anchors, owrcli.track)
    assert "wrap at 32 bits" in said
    assert found.equals(solved(log, anchors, owrcli.track, counter_bits=32)[0])


@pytest.mark.parametrize("heard_by_anchors", [False, True])
def test_a_send_stamp_is_taken_from_any_row_of_the_frame(heard_by_anchors):
    """TDoA3 has it only in the row that the tag heard, and a seq of seven bits."""
    site = simulated("downlink", duration_s=20.0)
    by_anchor = np.isin(values(site.log, "receiver"), values(site.anchors, "id"))
    tx = np.where(by_anchor == heard_by_anchors, values(site.log, "tx_ticks").astype(np.int64), 0)
    log = with_columns(site.log, tx_ticks=tx, seq=values(site.log, "seq") % 128)
    found, usual = (figures((solved(one, site.anchors)[0], site.truth)) for one in (log, site.log))
    assert found.count > 0.98 * usual.count and found.rms < 1.1 * usual.rms


@pytest.mark.parametrize(
    ("name", "code"),
    [
        ("frozen-ranges", "stale_ranges"),
        ("failure-code", "failure_code"),
        ("failure-code-32", "failure_code"),
        ("batched-times", "batched_times"),
        ("one-time-a-round", "shared_time"),
        ("logger-stalls", "logger_stalls"),
        ("stamp-in-next-frame", "stamp_in_next_frame"),
    ],
)
def test_the_second_simulators_recordings(name, code):
    is_log = code in ("logger_stalls", "stamp_in_next_frame")
    log, anchors, truth = recording(f"faults/{name}", "log" if is_log else "ranges")
    rows = solved(log, anchors, owrcli.track, height=None if is_log else 1)[0]
    found = owrcli.report(rows, truth)
    assert found.availability > 0.95 and found.errors.spatial.rms < 0.05
    assert code in codes(log, anchors)


def test_a_log_that_ends_within_a_stall_has_no_step():
    site = simulated("office", duration_s=20.0)
    time_s = values(site.log, "time")
    log = with_columns(site.log, time=np.where(time_s > time_s[-1] - 1, time_s[-1] + 1, time_s))
    assert "host_step" not in codes(log, site.anchors)
