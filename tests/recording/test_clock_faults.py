"""Faults and designs of clocks that people report. None is blamed on an obstacle or the survey."""

import re

import numpy as np
import pytest

import owrcli
from tests.planting import LIGHT_M_S, TICK_HZ, Site, accused, random_walk_m, room, to_fix
from tests.support import (
    each_seed,
    figures,
    misleading,
    on_layout,
    owr,
    shared,
    simulated,
    slow,
    slowly_each_seed,
    values,
    with_columns,
    xyz,
)

both_protocols = pytest.mark.parametrize("protocol", ["master", slow("mesh")])


def assert_solved(found, site, least_ok=0.97, most_cm=3.0):
    result = figures((found.table, site.truth), axes=2)
    assert result.ok > least_ok and result.rms < most_cm
    assert misleading(found.table, site.truth) == 0


@each_seed
@pytest.mark.parametrize(
    ("protocol", "anchor"), [("master", "A3"), slow("master", "A1"), slow("mesh", "A3")]
)
def test_a_bad_crystal_is_named(seed, protocol, anchor):
    site = room(seed, protocol).clock_ahead(anchor, random_walk_m(seed, wander=2.0))
    found = site.positions()
    assert to_fix(found) == [("poor_clock", anchor)]
    assert_solved(found, site)


@slowly_each_seed
@both_protocols
def test_noisy_stamps_are_not_taken_for_a_bad_crystal(seed, protocol):
    site = room(seed, protocol)
    noise_m = np.random.default_rng(seed).normal(0, 0.5, len(site.log))
    site = site.lengthened(np.where(site.heard_by("A3"), noise_m, 0))
    codes = {finding.code for finding in owrcli.Recording(site.log).clocks().findings}
    assert not codes & {"poor_clock", "counter_slips", "frequency_steps"}


@slowly_each_seed
def test_a_link_that_flips_between_paths_is_no_fault_of_a_clock(seed):
    site = room(seed, "master")
    flips_s = np.sort(np.random.default_rng(seed).uniform(2, 38, 7))
    is_long = np.searchsorted(flips_s, site.since_s) % 2 == 1
    is_beacon = site.heard_by("A3") & (values(site.log, "sender") == "A1")
    site = site.lengthened(np.where(is_beacon & is_long, 2.5, 0))
    codes = {finding.code for finding in owrcli.Recording(site.log).clocks().findings}
    assert not codes & {"poor_clock", "counter_slips", "frequency_steps"}


def slipping(seed, site, anchor):
    random = np.random.default_rng(seed)
    at_s = np.arange(5, 36, 7) + random.uniform(0, 4, 5)
    lost_m = random.choice([8e-9, 16e-9, 24e-9], 5) * LIGHT_M_S
    return (
        site.clock_ahead(anchor, lambda time_s: -((time_s[:, None] > at_s) @ lost_m)),
        at_s,
        lost_m,
    )


@each_seed
@pytest.mark.parametrize(
    ("protocol", "anchor"), [("master", "A3"), slow("master", "A1"), slow("mesh", "A3")]
)
def test_a_counter_that_slips_is_named(seed, protocol, anchor):
    site, at_s, lost_m = slipping(seed, room(seed, protocol, frame_interval_s=0.2), anchor)
    found = site.positions()
    assert to_fix(found) == [("counter_slips", anchor)]
    assert_solved(found, site)
    steps = owrcli.Recording(site.log).clocks().anchors[anchor].steps
    assert [step.time % 100 for step in steps] == pytest.approx(at_s, abs=0.4)
    assert [step.slip_ns for step in steps] == pytest.approx(-1e9 * lost_m / LIGHT_M_S, abs=1.5)


@each_seed
@pytest.mark.parametrize("at_beacons", [True, slow(False)])
def test_anchors_that_trim_their_crystals(seed, at_beacons):
    site = room(seed, "master", frame_interval_s=0.5)
    random = np.random.default_rng(seed)
    trimming = [f"A{n}" for n in range(2, 9)]
    for anchor in trimming:
        at_s = np.cumsum(random.integers(1, 12, 20) * 0.5)
        if not at_beacons:
            at_s = np.cumsum(random.uniform(1, 6, 20))
        rate_m_s = 1.5e-6 * LIGHT_M_S * (-1) ** np.arange(20)
        site = site.clock_ahead(
            anchor, lambda t, at_s=at_s, rate=rate_m_s: np.maximum(t[:, None] - at_s, 0) @ rate
        )
    found = site.positions()
    assert to_fix(found) == [("frequency_steps", *trimming)]
    assert_solved(found, site, least_ok=0.95, most_cm=5.0)


@each_seed
@pytest.mark.parametrize("period_s", [1.0, slow(0.25), slow(5.0)])
def test_a_pulse_that_zeroes_cabled_counters(seed, period_s):
    site = room(seed, "wired")
    by_host = np.rint(site.since_s * TICK_HZ).astype(int)
    lead = values(site.log, "rx_ticks") - by_host
    ticks = by_host + (lead - lead[0] + 2**39) % 2**40 - 2**39 + seed * 10**10
    zeroed = with_columns(site.log, rx_ticks=ticks % round(period_s * TICK_HZ))
    found = owrcli.Recording(zeroed, site.anchors, sync="wired").track()
    assert to_fix(found) == [] and f"every {period_s:g} s" in found.findings[-1].text
    assert_solved(found, site)
    assert np.sort(values(found.table, "time")) == pytest.approx(
        values(site.truth, "time"), abs=0.01, rel=0
    )


@each_seed
@pytest.mark.parametrize("longest_m", [30.0, slow(3.0)])
def test_unequal_cables_are_named(seed, longest_m):
    made = simulated("wired", seed, duration_s=40.0, delay_m=(0.0, longest_m))
    found = owrcli.Recording(made.log, made.anchors, sync="wired").track()
    assert [code for code, *_ in to_fix(found)] == ["cable_delays"]
    assert_solved(found, made, least_ok=0.9)
    said_ns = dict(re.findall(r"(A\d) \((\d+) ns\)", found.findings[0].text))
    delay_m = made.hardware.delay_m
    later_ns = [float(said_ns.get(name, 0)) for name in made.anchors["id"].to_pylist()]
    assert later_ns == pytest.approx(1e9 * (delay_m.max() - delay_m) / LIGHT_M_S, abs=1)


@each_seed
@pytest.mark.parametrize(("interval_s", "lag_s"), [(0.5, 0.02), slow(0.1, 0.02), slow(0.5, 0.3)])
def test_a_tag_whose_counter_restarts_at_each_wake(seed, interval_s, lag_s):
    made = simulated(
        "ranging", seed, tags=1, duration_s=30.0, blink_interval_s=interval_s, host_lag_s=lag_s
    )
    is_sent = values(made.log, "sender") == "T1"
    tx, rx = (values(made.log, name).copy() for name in ("tx_ticks", "rx_ticks"))
    by_host = np.rint((values(made.log, "time") % 1e3) * TICK_HZ).astype(int)
    lead = np.where(is_sent, tx, rx) - by_host
    ticks = by_host + (lead - lead[0] + 2**39) % 2**40 - 2**39
    since = ticks - ticks.min() + int(1e-3 * TICK_HZ)
    wake = since // int(interval_s * TICK_HZ)
    woken = (
        since % int(interval_s * TICK_HZ) + np.random.default_rng(seed).integers(1, 1e8, 999)[wake]
    )
    log = with_columns(
        made.log, tx_ticks=np.where(is_sent, woken, tx), rx_ticks=np.where(is_sent, rx, woken)
    )
    found = owrcli.Recording(log, made.anchors).track()
    assert accused(found) <= accused(owrcli.Recording(made.log, made.anchors).track())
    assert_solved(found, made, least_ok=0.9, most_cm=8.0)


def test_a_real_tag_whose_logger_stalls_is_not_taken_to_restart():
    folder = shared("field-logs/gesture-4")
    said = owr("locate", next(folder.glob("log.*")), "--anchors", folder / "anchors.csv").err
    assert "stalled" in said and "incomplete exchanges" not in said


def with_reference_tags(seed, tags=1, ceiling=False, **changes):
    """The room, with surveyed plain tags from A1 on. They stamp nothing and hear nothing."""
    room_m = xyz(simulated("room", duration_s=1.0).anchors)
    if ceiling:
        room_m[:, 2] = 3.0
    points_m = np.vstack([[(5.5, 4.5, 0.3), (2.0, 7.0, 2.0)][:tags], room_m])
    usual = {
        "duration_s": 40.0,
        "frame_interval_s": 0.2,
        "protocol": "master",
        "masters": (0, 1)[:tags],
    }
    made = on_layout(points_m, "room", seed, **usual | changes)
    deaf = (None, *made.anchors["id"].to_pylist()[:tags])
    is_theirs = np.array([name in deaf for name in values(made.log, "receiver")])
    return Site(made.anchors, made.log, made.truth).without(is_theirs)


@each_seed
@pytest.mark.parametrize(
    "changes",
    [{}, slow({"tags": 2}), slow({"loss": 0.15, "host_lag_s": 0.5, "repeats": 0.05})],
    ids=["plain", "two", "lossy"],
)
def test_a_reference_tag_relates_anchors_that_only_listen(seed, changes):
    site = with_reference_tags(seed, **changes)
    found = site.positions()
    assert to_fix(found) == []
    assert_solved(found, site, most_cm=3.5)


@slowly_each_seed
def test_a_reference_tag_under_ceiling_anchors(seed):
    site = with_reference_tags(seed, ceiling=True)
    found = owrcli.Recording(site.log, site.anchors).locate()
    assert accused(found) == set() and misleading(found.table, site.truth) < 0.005
    assert np.nanmax(values(found.table, "z")) < 3.0
    assert figures((found.table, site.truth), axes=2).p50 < 5


@pytest.mark.slow
@pytest.mark.parametrize("options", [{"sync": "live"}, {"sync_interval": 0.6}, {"seq": False}])
def test_a_reference_tag_serves_as_any_master_does(options):
    site = with_reference_tags(1)
    options = dict(options)
    log = site.log if options.pop("seq", True) else site.log.drop_columns("seq")
    assert_solved(owrcli.Recording(log, site.anchors, **options).track(), site, least_ok=0.95)


@slowly_each_seed
def test_an_anchors_faults_are_not_blamed_on_the_reference_tag(seed):
    site = with_reference_tags(seed).clock_ahead("A4", random_walk_m(seed, wander=2.0))
    site, _, _ = slipping(seed, site, "A6")
    site = site.clock_ahead("A2", lambda time_s: np.where(time_s > 20, 1.5e9, 0))
    found = site.positions()
    assert to_fix(found) == [("counter_slips", "A6"), ("poor_clock", "A4")]
    assert_solved(found, site, most_cm=4.0)
    restarts = {
        name: one.restarts for name, one in owrcli.clocks(site.log, site.anchors).anchors.items()
    }
    assert {name for name, count in restarts.items() if count} == {"A2"}


@pytest.mark.slow
def test_a_reference_tag_must_be_in_the_anchors_file():
    with pytest.raises(owrcli.OwrError, match="list a reference tag in the anchors file"):
        owrcli.clocks(with_reference_tags(1).log)


@pytest.mark.parametrize(
    ("name", "sync", "to_be_fixed"),
    [
        slow("bad-crystal", "smooth", ["poor_clock"]),
        slow("slips", "smooth", ["counter_slips"]),
        slow("self-trimming", "smooth", ["frequency_steps"]),
        slow("sync-pulse", "wired", []),
        slow("cables", "wired", ["cable_delays"]),
        slow("sleeper", "smooth", []),
        slow("reference-tag", "smooth", []),
    ],
)
def test_the_examples_from_a_second_simulator(name, sync, to_be_fixed):
    folder = shared(f"faults/{name}")
    found = owrcli.Recording(next(folder.glob("log.*")), folder / "anchors.csv", sync=sync).track()
    assert [code for code, *_ in to_fix(found)] == to_be_fixed
    report = owrcli.report(found, folder / "truth.csv")
    assert report.availability > 0.97 and report.errors.horizontal.rms < 0.03
