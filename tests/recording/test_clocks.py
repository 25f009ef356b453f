"""The clock fit, on logs with things wrong."""

from dataclasses import replace

import numpy as np
import pyarrow as pa
import pyarrow.compute as pc
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st

import owrcli
from owrcli.recording.clocks import log_clocks
from tests.support import (
    assert_same_fixes,
    on_layout,
    simulated,
    sizes_m,
    values,
    with_columns,
    xyz,
)

WRAP = 1 << 40
TICK_M = 299_702_547 / (128 * 499.2e6)


def office(**changes):
    return simulated("office", **{"duration_s": 20.0} | changes)


def assert_sound(fixes, truth, ok=0.98, p95_m=0.13, worst_m=0.7):
    size_m = sizes_m(fixes, truth)
    assert np.isfinite(size_m).mean() >= ok
    assert np.nanpercentile(size_m, 95) < p95_m
    assert np.nanmax(size_m) < worst_m


def since_s(table):
    return values(table, "time") - 1_760_000_000


def from_anchor(log):
    return np.char.startswith(values(log, "sender").astype(str), "A")


def shifted(log, column, rows, ticks):
    stamps = log[column].fill_null(-1).to_numpy()
    moved = np.where(rows, (stamps + ticks) % WRAP, stamps)
    return with_columns(log, **{column: pa.array(moved, mask=stamps < 0)})


@settings(max_examples=8)
@given(st.lists(st.integers(0, WRAP - 1), min_size=8, max_size=8))
def test_a_counters_origin_changes_no_fix(origins):
    site = office(duration_s=6.0)
    log = site.log
    for name, origin in zip(values(site.anchors, "id"), origins, strict=True):
        log = shifted(log, "rx_ticks", values(log, "receiver") == name, origin)
        log = shifted(log, "tx_ticks", values(log, "sender") == name, origin)
    assert_same_fixes(*(owrcli.locate(n, site.anchors) for n in (log, site.log)), within_m=1e-4)


@settings(max_examples=8)
@given(
    st.permutations(["0131", "131", "1e5", "NA", "=1+1", "a,b", "[red]", "ü|x"]),
    st.permutations(range(8)),
)
def test_renaming_and_reordering_anchors_changes_no_fix(names, order):
    site = office(duration_s=6.0)
    new = dict(zip(values(site.anchors, "id"), names, strict=True))
    renamed = {
        c: pa.array([new.get(n, n) for n in values(site.log, c)]) for c in ("sender", "receiver")
    }
    anchors = with_columns(site.anchors, id=pa.array(names)).take(list(order))
    found = owrcli.locate(with_columns(site.log, **renamed), anchors)
    assert_same_fixes(found, owrcli.locate(site.log, site.anchors), within_m=1e-4)


@pytest.mark.parametrize("scene", ["office", "lossy", "restarts"])
@pytest.mark.parametrize("seq", ["none", "7 bits", "constant"])
def test_sequence_numbers_are_not_needed(scene, seq):
    site = simulated(scene) if scene == "restarts" else simulated(scene, duration_s=20.0)
    # A frame's row can borrow a lost send stamp by its seq, so those rows are left out.
    lost = pc.fill_null(pc.equal(site.log["tx_ticks"], 0), False)
    site = replace(site, log=site.log.filter(pc.invert(lost)))
    numbers = values(site.log, "seq") % {"none": 1, "7 bits": 128, "constant": 1}[seq]
    log = site.log.drop_columns("seq") if seq == "none" else with_columns(site.log, seq=numbers)
    found, usual = (owrcli.locate(n, site.anchors) for n in (log, site.log))
    assert len(usual) <= len(found) <= 1.001 * len(usual)
    assert_same_fixes(*(n.filter(pc.equal(n["status"], "ok")) for n in (found, usual)))


@pytest.mark.parametrize(
    "scene", ["office", "restarts", "lossy", "office-32bit", "hall", "paper-wander"]
)
def test_logs_without_time(scene):
    site = simulated(scene, has_time=False)
    fixes = owrcli.locate(site.log, site.anchors, counter_bits=32 if "32" in scene else None)
    assert_sound(fixes, site.truth, ok=0.97, p95_m=0.17, worst_m=1.0)
    late_s = np.sort(values(fixes, "time")) - values(site.truth, "time")
    assert np.ptp(late_s) < 0.01 and abs(late_s[0]) < 1.6


def test_rows_two_seconds_late_and_output_time_free_of_it():
    site = office(host_lag_s=2.0)
    fixes = owrcli.locate(site.log, site.anchors)
    assert_sound(fixes, site.truth)
    assert np.abs(values(fixes, "time") - values(site.truth, "time")).max() < 0.02


def test_wrong_stamps_are_survived():
    site = office()
    rng = np.random.default_rng(1)
    log = site.log
    for column in ("rx_ticks", "tx_ticks"):
        for most in (2_000, WRAP):
            log = shifted(
                log, column, rng.random(len(log)) < 0.01, rng.integers(-most, most, len(log))
            )
    assert_sound(owrcli.locate(log, site.anchors), site.truth)


def test_a_link_that_flips_between_two_paths():
    site = office()
    rng = np.random.default_rng(1)
    link = np.isin(values(site.log, "sender"), ["A1", "A2"])
    link &= np.isin(values(site.log, "receiver"), ["A1", "A2"])
    log = shifted(site.log, "rx_ticks", link & (rng.random(len(link)) < 0.4), int(1.5 / TICK_M))
    assert_sound(owrcli.locate(log, site.anchors), site.truth, p95_m=0.11)
    links = owrcli.calibrate(log, site.anchors).links
    assert [(n.a, n.b) for n in links if n.suspect] == [("A1", "A2")]


def test_a_split_network_never_mixes_its_halves():
    site = simulated("office", duration_s=60.0)
    half = {f"A{n}" for n in (1, 4, 6, 7)}
    ends = [np.isin(values(site.log, end), list(half)) for end in ("sender", "receiver")]
    cut = from_anchor(site.log) & (ends[0] != ends[1]) & (np.abs(since_s(site.log) - 30) < 12)
    fixes = owrcli.locate(site.log.filter(~cut), site.anchors)
    assert_sound(fixes, site.truth, ok=0.8, p95_m=0.2, worst_m=1.0)
    during = fixes.filter(np.abs(since_s(fixes) - 30) < 9)
    assert values(during, "anchors").max() == 4
    assert during["unsynced"].null_count == 0


def test_a_clock_is_not_extrapolated_in_silence():
    site = office()
    involved = (values(site.log, "sender") == "A3") | (values(site.log, "receiver") == "A3")
    fixes = owrcli.locate(
        site.log.filter(~(from_anchor(site.log) & involved & (since_s(site.log) > 8))), site.anchors
    )
    assert_sound(fixes, site.truth, p95_m=0.15)
    assert np.mean(values(fixes, "unsynced")[since_s(fixes) > 11] == "A3") > 0.9
    assert fixes.filter(since_s(fixes) < 8)["unsynced"].null_count == np.sum(since_s(fixes) < 8)


def test_blinks_with_no_frames_near_them_are_unsynced():
    site = office()
    fixes = owrcli.locate(
        site.log.filter(~(from_anchor(site.log) & (since_s(site.log) > 8))), site.anchors
    )
    assert len(fixes) == len(site.truth)
    assert set(values(fixes, "status")[since_s(fixes) > 11]) == {"unsynced"}


def test_a_master_that_hears_nothing():
    site = simulated("master", reflected_links=0)
    log = site.log.filter(values(site.log, "receiver") != "A1")
    assert_sound(owrcli.locate(log, site.anchors), site.truth, p95_m=0.15)


def test_a_master_that_restarts():
    site = simulated("master", reflected_links=0, outages=True, duration_s=120.0)
    fixes = owrcli.locate(site.log, site.anchors)
    assert_sound(fixes, site.truth, ok=0.75, p95_m=0.16, worst_m=1.0)
    assert set(values(fixes, "status")[np.abs(since_s(fixes) - 48.5) < 9]) == {"unsynced"}


def test_a_chain_of_many_hops():
    points = [(6 * i, 8 * j, 0.3 + 3 * ((i + j) % 2)) for i in range(16) for j in range(2)]
    site = on_layout(points, reach_m=15.0, duration_s=20.0)
    assert_sound(owrcli.locate(site.log, site.anchors), site.truth, p95_m=0.15)


def test_windows_leave_no_seams(monkeypatch):
    site = simulated("lossy", duration_s=60.0)
    usual = owrcli.locate(site.log, site.anchors)
    monkeypatch.setattr(log_clocks, "WINDOW_ROWS", 5_000)
    cut = owrcli.locate(site.log, site.anchors)
    assert len(cut) == len(site.truth) and (np.diff(values(cut, "time")) >= 0).all()
    assert np.nanpercentile(np.linalg.norm(xyz(cut) - xyz(usual), axis=1), 95) < 0.01


@pytest.mark.parametrize("radio", ["paper", "dw1000"])
def test_three_days_keep_tick_precision(radio):
    site = simulated("paper", duration_s=4.0, radio=owrcli.common.radio.RADIOS[radio])
    three_days_s = 3 * 86_400
    later = with_columns(site.log, time=values(site.log, "time") + three_days_s)
    for column in ("tx_ticks", "rx_ticks"):
        ticks = pc.add(later[column], int(three_days_s * owrcli.common.radio.RADIOS[radio].tick_hz))
        later = with_columns(
            later, **{column: pc.bit_wise_and(ticks, WRAP - 1) if radio == "dw1000" else ticks}
        )
    fixes = owrcli.locate(pa.concat_tables([site.log, later]), site.anchors, radio=radio)
    assert len(fixes) == 2 * len(site.truth)
    assert_same_fixes(fixes.slice(0, len(site.truth)), fixes.slice(len(site.truth)), within_m=2e-4)


@pytest.mark.parametrize("seed", [1, 2, 3])
@pytest.mark.parametrize(("scene", "duration_s"), [("office", 1.0), ("master-slow", 5.0)])
def test_short_logs_during_a_strong_warm_up(scene, duration_s, seed):
    site = simulated(scene, seed, duration_s=duration_s, warm_up_ppm=4.0, delay_m=(0, 0), loss=0.03)
    assert_sound(owrcli.locate(site.log, site.anchors), site.truth, ok=0.9, p95_m=0.25)


@pytest.mark.parametrize("silence_s", [12, 25])
def test_a_silence_of_the_whole_site_without_time(silence_s):
    site = simulated("office", duration_s=60.0, host_lag_s=0.0)
    log, truth = (t.filter(np.abs(since_s(t) - 30) > silence_s / 2) for t in (site.log, site.truth))
    fixes = owrcli.locate(log.drop_columns("time"), site.anchors)
    assert_sound(fixes, truth)
    assert np.diff(values(fixes, "time")).max() == pytest.approx(silence_s % 17.207, abs=0.2)


def test_a_short_counter_whose_host_logs_in_batches():
    site = simulated("office-32bit", duration_s=10.0)
    log = with_columns(site.log, time=np.ceil(values(site.log, "time") * 2) / 2)
    assert_sound(owrcli.locate(log, site.anchors, counter_bits=32), site.truth)


def test_wraps_that_cannot_be_counted_are_refused():
    site = simulated("office-32bit", duration_s=5.0, host_lag_s=1.0)
    with pytest.raises(owrcli.OwrError, match="clocks cannot be fitted"):
        owrcli.locate(site.log, site.anchors, counter_bits=32)


@pytest.mark.parametrize("late_m", [(1, 1), (0.5, 3)])
@pytest.mark.slow
def test_a_master_site_with_an_anchor_that_is_always_blocked(late_m):
    site = simulated("master", reflected_links=0)
    rng = np.random.default_rng(1)
    blocked = ~from_anchor(site.log) & (values(site.log, "receiver") == "A3")
    late = (rng.uniform(*late_m, len(blocked)) / TICK_M).astype(int)
    log = shifted(site.log, "rx_ticks", blocked, late)
    assert_sound(owrcli.locate(log, site.anchors), site.truth, p95_m=0.16)


def with_clock_error(log, anchor, ahead_m):
    """Add `ahead_m(seconds)` to one anchor's counter."""
    ticks = np.rint(ahead_m(since_s(log)) / TICK_M).astype(np.int64)
    for stamp, owner in (("rx_ticks", "receiver"), ("tx_ticks", "sender")):
        moved = pc.add(log[stamp], np.where(values(log, owner) == anchor, ticks, 0))
        log = with_columns(log, **{stamp: pc.bit_wise_and(moved, WRAP - 1)})
    return log


def test_one_restless_clock_is_followed():
    site = office(host_lag_s=0.0, wander=0.02)
    walk_m = np.cumsum(np.cumsum(np.random.default_rng(0).normal(size=2500) * 0.3)) * 0.01
    log = with_clock_error(site.log, "A3", lambda at_s: np.interp(100 * at_s, range(2500), walk_m))
    assert owrcli.calibrate(log, site.anchors).anchors["A3"].residual < 0.04
    assert_sound(owrcli.locate(log, site.anchors), site.truth, p95_m=0.103)


def test_times_follow_a_host_clock_that_runs_fast():
    site = office(duration_s=200.0, tags=1, frame_interval_s=0.2, host_lag_s=0.002)
    log, truth = (
        with_columns(t, time=values(t, "time") + 80e-6 * since_s(t)) for t in (site.log, site.truth)
    )
    late_s = values(owrcli.locate(log, site.anchors), "time") - values(truth, "time")
    assert np.abs(late_s).max() < 0.002


def test_a_reflection_on_one_of_several_one_way_links_is_outvoted():
    site = office(reflected_links=2, delay_m=(0.0, 0.0))
    sender = values(site.log, "sender")
    receiver = values(site.log, "receiver")
    log = site.log.filter((sender < receiver) | np.char.startswith(sender.astype(str), "T"))
    found = owrcli.calibrate(log, site.anchors, truth=site.truth)
    assert max(abs(anchor.bias) for anchor in found.anchors.values()) < 0.04
