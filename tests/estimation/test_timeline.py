"""An anchor that stops, turns noisy or is moved is named with the time, and a site is followed."""

import re
from dataclasses import replace

import numpy as np
import pytest

import owrcli
from tests.planting import room, sideways_m, to_fix
from tests.support import (
    each_seed,
    figures,
    misleading,
    recording,
    share,
    simulated,
    slow,
    slowly_each_seed,
    values,
    with_columns,
    xyz,
)
from tests.walks import HALL, HIGH_AND_LOW, START_S, walk


def in_the_hall(seed, span_s=3600, rate_hz=2):
    return walk(
        HALL, seed, high=(15, 11, 1), rate_hz=rate_hz, span_s=span_s, spacing_s=0.005, pace=0.4
    )


def moved(site, anchor, by_m, rows):
    """Return a walk in which an anchor stood elsewhere for those rows."""
    known_s = values(site.truth, "time")
    tag_m = np.stack([np.interp(site.time_s, known_s, axis) for axis in xyz(site.truth).T], axis=1)
    towards_m = tag_m - xyz(site.anchors)[anchor]
    added_m = np.linalg.norm(towards_m - by_m, axis=1) - np.linalg.norm(towards_m, axis=1)
    return site.plus(np.where(rows & (site.anchor == anchor), added_m, 0))


def tracked(site, **options):
    return owrcli.Recording(site.ranges, site.anchors).track(**options)


def located(site, **options):
    return owrcli.Recording(site.ranges, site.anchors).locate(**options)


def since(table, time_s):
    return table.filter(values(table, "time") > START_S + time_s)


def new_place_m(finding):
    return np.array(
        re.search(r" (?:to|near) \((.*?), (.*?), (.*?)\)", finding.text).groups(), dtype=float
    )


@each_seed
def test_an_anchor_that_loses_its_power_is_named_with_the_time(seed):
    site = room(seed)
    found = site.without(site.at("A3") & (site.since_s > 15)).positions()
    assert to_fix(found) == [("stopped_anchor", "A3")]
    assert found.findings[0].start == pytest.approx(START_S + 15, abs=1)
    assert "from 15 s into the recording" in found.findings[0].text


def test_an_anchor_that_starts_late():
    site = walk(HIGH_AND_LOW)
    (finding,) = located(site.where((site.anchor != 1) | (site.time_s > START_S + 25))).findings
    assert (finding.code, finding.anchors) == ("stopped_anchor", ["A2"])
    assert finding.end == pytest.approx(START_S + 25, abs=1) and "until 25 s" in finding.text


def test_the_loss_of_an_anchor_that_no_fix_can_spare_is_the_cause_of_the_rows_that_fail():
    site = walk(HIGH_AND_LOW[:3], spacing_s=0.001)
    found = located(site.where((site.anchor != 1) | (site.time_s < START_S + 30)), height=1)
    assert to_fix(found)[0] == ("stopped_anchor", "A2")
    assert "few_anchors" in found.findings[0].symptoms
    assert "few_anchors" not in [finding.code for finding in found.findings]


@pytest.mark.parametrize(("from_s", "words"), [(-1, "throughout"), (30, "from 30 s")])
def test_an_anchor_that_is_deaf(from_s, words):
    site = walk(HIGH_AND_LOW)
    lost = (site.anchor == 4) & (np.random.default_rng(1).random(len(site.anchor)) < 0.85)
    (finding,) = located(site.where(~(lost & (site.time_s > START_S + from_s)))).findings
    assert (finding.code, finding.anchors) == ("deaf_anchor", ["A5"]) and words in finding.text
    assert int(re.search(r"only (\d+)%", finding.text)[1]) == pytest.approx(15, abs=5)


@pytest.mark.parametrize("limit", ["reach", "wall", "nearest"])
def test_anchors_that_a_tag_leaves_behind_are_not_accused(limit):
    corridor = [(x, y, 0.5 + 2 * ((x // 8 + y // 6) % 2)) for x in range(0, 41, 8) for y in (0, 6)]

    def down_the_corridor_m(time_s):
        return np.stack([2 + 0.4 * time_s, 3 + 2 * np.sin(time_s / 3), 1 + 0 * time_s], axis=1)

    site = walk(corridor, path=down_the_corridor_m, span_s=90, spacing_s=0.001)
    tag_m = down_the_corridor_m(site.time_s - START_S)
    distance_m = np.linalg.norm(tag_m[:, None] - corridor, axis=2)
    rank = (distance_m < distance_m[np.arange(len(tag_m)), site.anchor][:, None]).sum(axis=1)
    heard = {
        "reach": site.range_m < 15,
        "wall": (tag_m[:, 0] < 20) == (np.array(corridor)[site.anchor, 0] < 20),
        "nearest": rank < 5,
    }
    found = located(site.where(heard[limit]), height=1)
    assert [finding.code for finding in found.findings if finding.anchors] == []


def test_an_anchor_that_is_in_the_survey_and_never_heard():
    site = walk(HIGH_AND_LOW, span_s=20)
    assert to_fix(located(site.where(site.anchor != 3)))[0] == ("silent_anchor", "A4")


@each_seed
def test_stamps_that_scatter_both_ways_are_noise_and_no_obstacle(seed):
    site = room(seed, "master")
    error_m = np.random.default_rng(seed).uniform(-3, 3, len(site.log))
    found = site.lengthened(error_m * (site.heard_by("A3") & (site.since_s > 15))).positions()
    assert to_fix(found) == [("noisy_anchors", "A3")]
    assert 14 < found.findings[0].start - START_S < 22  # its clock may hold out for a while
    assert misleading(found.table, site.truth) == 0


@each_seed
def test_stamps_of_the_frame_before_are_named_with_the_time(seed):
    site = room(seed, "master")
    ticks = site.log["rx_ticks"].to_numpy().copy()
    own = np.flatnonzero(site.heard_by("A3") & (site.since_s > 15))
    ticks[own[1:]] = ticks[own[:-1]]
    found = replace(site, log=with_columns(site.log, rx_ticks=ticks)).positions()
    assert to_fix(found)[0] == ("stopped_anchor", "A3") and "fit no clock" in found.findings[0].text
    assert found.findings[0].start == pytest.approx(START_S + 15, abs=1.5)


@slowly_each_seed
def test_an_anchor_that_is_moved_near_the_end_of_an_hour(seed):
    site = in_the_hall(seed)
    by_m = sideways_m(seed, 0.8)
    site = moved(site, 2, by_m, site.time_s > START_S + 3360)
    found = located(site)
    assert to_fix(found) == [("moved_anchor", "A3")]
    assert found.findings[0].start == pytest.approx(START_S + 3360, abs=6)
    assert new_place_m(found.findings[0])[:2] == pytest.approx((HALL[2] + by_m)[:2], abs=0.12)
    after = since(found.table, 3370)
    assert share(after, "ok") > 0.97 and figures((after, site.truth), axes=2).rms < 5
    assert np.mean(values(after, "anchors")) > 7.5


@each_seed
@pytest.mark.parametrize(
    ("protocol", "anchor"), [("master", "A1"), slow("master", "A4"), slow("mesh", "A4")]
)
def test_an_anchor_of_a_log_that_is_moved_is_used_at_each_place(seed, protocol, anchor):
    by_m = sideways_m(seed, 1.0)
    site = room(seed, protocol).moved(anchor, by_m, after_s=20)
    found = site.positions()
    assert to_fix(found) == [("moved_anchor", anchor)]
    assert found.findings[0].start == pytest.approx(START_S + 20, abs=1)
    assert new_place_m(found.findings[0]) == pytest.approx(site.place_m(anchor) + by_m, abs=0.2)
    assert share(found.table, "ok") > 0.9 and figures((found.table, site.truth), axes=2).rms < 8


@pytest.mark.parametrize("put_back", [False, True])
def test_a_saved_calibration_is_of_the_site_at_the_end(put_back):
    site = in_the_hall(1, span_s=120, rate_hz=5)
    is_later = site.time_s > START_S + 75
    site = moved(site, 2, np.array([-0.6, 0.6, 0]), is_later != put_back)
    calibration = owrcli.calibrate(site.ranges, site.anchors)
    assert to_fix(calibration) == [("moved_anchor", "A3")]
    at_end_m = calibration.anchors["A3"].suggested_position
    if put_back:
        assert at_end_m is None
    else:
        assert at_end_m[:2] == pytest.approx((15.4, 12.6), abs=0.12)


def test_a_radio_that_is_replaced_by_one_with_another_delay():
    site = in_the_hall(2, span_s=120, rate_hz=5)
    site = site.plus(0.6 * ((site.anchor == 4) & (site.time_s > START_S + 70)))
    found = located(site)
    assert to_fix(found) == [("moved_anchor", "A5")]
    assert int(
        re.search(r"(?:reads|ranges by) (\d+) cm", found.findings[0].text)[1]
    ) == pytest.approx(60, abs=5)
    assert figures((found.table, site.truth), axes=2).rms < 5


@pytest.mark.slow
def test_two_anchors_that_are_moved_at_different_times_and_one_of_them_far():
    site = in_the_hall(3, span_s=600)
    site = moved(site, 0, np.array([3, 1, 0]), site.time_s > START_S + 150)
    site = moved(site, 5, np.array([0.7, -0.4, 0]), site.time_s > START_S + 400)
    found = located(site)
    assert to_fix(found) == [("moved_anchor", "A1"), ("moved_anchor", "A6")]
    assert [one.start - START_S for one in found.findings[:2]] == pytest.approx([150, 400], abs=2)
    assert share(found.table, "ok") > 0.97 and figures((found.table, site.truth), axes=2).rms < 6
    assert len(found.table) == 1200


@slowly_each_seed
def test_five_busy_minutes_of_an_hour_are_solved_as_they_would_be_alone(seed):
    site = in_the_hall(seed)
    rng = np.random.default_rng(seed)
    late_m = np.where(rng.random((1800, 8)) < 0.25, rng.uniform(0.3, 2, (1800, 8)), 0)
    is_busy = (site.time_s > START_S + 450) & (site.time_s < START_S + 750)
    spell = ((site.time_s - START_S) // 2).astype(int)
    site = site.plus(is_busy * late_m[spell, site.anchor] * rng.uniform(0.8, 1.2, len(spell)))
    found = located(site)
    assert to_fix(found) == [("rough_spell",)]
    finding = found.findings[0]
    assert (finding.start - START_S, finding.end - START_S) == pytest.approx((450, 750), abs=15)
    within = found.table.filter(abs(values(found.table, "time") - START_S - 600) < 150)
    alone = located(site.where(is_busy)).table
    assert misleading(within, site.truth) <= misleading(alone, site.truth) + 0.01
    assert share(within, "ok", "horizontal") >= share(alone, "ok", "horizontal") - 0.03


@slowly_each_seed
def test_delays_that_drift_over_an_hour_are_followed(seed):
    site = in_the_hall(seed)
    swing_m = np.random.default_rng(seed).uniform(-0.25, 0.25, 8)
    site = site.plus(swing_m[site.anchor] * np.cos(np.pi * (site.time_s - START_S) / 3600))
    found = tracked(site)
    assert to_fix(found)[0][0] == "drifting_delays"
    assert not any(finding.harm for finding in found.findings)
    assert figures((found.table, site.truth), axes=2).rms < 6
    calibration = owrcli.calibrate(site.ranges, site.anchors)
    bias_m = np.array([anchor.bias for anchor in calibration.anchors.values()])
    assert bias_m - bias_m.mean() == pytest.approx(swing_m.mean() - swing_m, abs=0.06)


@each_seed
def test_single_sided_ranges_while_the_crystals_warm(seed):
    site = walk(HIGH_AND_LOW, seed)
    rng = np.random.default_rng(seed)
    warmth = 1 - np.exp(-(site.time_s - START_S) / 40)
    site = site.plus(
        rng.uniform(-0.2, 0.6, 6)[site.anchor] + warmth * rng.uniform(0, 0.6, 6)[site.anchor]
    )
    found = tracked(site)
    assert (
        misleading(found.table, site.truth) <= 0.01 and share(found.table, "ok", "horizontal") > 0.9
    )
    assert not any(finding.harm for finding in found.findings)


@each_seed
def test_single_sided_ranges_that_are_metres_short(seed):
    site = walk(HIGH_AND_LOW, seed)
    site = site.plus(np.random.default_rng(seed).normal(-3, 2.5, 6)[site.anchor])
    assert (site.range_m < 0).any()
    found = tracked(site)
    assert (
        misleading(found.table, site.truth) <= 0.01
        and share(found.table, "ok", "horizontal") > 0.95
    )
    assert to_fix(found)[0][0] == "bias_from_ranges" and "Single-sided" in found.findings[0].text


def test_a_negative_range_that_never_varies_is_still_a_failure():
    site = walk(HIGH_AND_LOW, span_s=20)
    failed = np.random.default_rng(1).random(len(site.anchor)) < 0.1
    found = located(replace(site, range_m=np.where(failed, -1.0, site.range_m)))
    assert found.table["left_out"].null_count > 0.97 * len(found.table)
    assert figures((found.table, site.truth)).p50 < 10


def test_anchors_that_pause_and_restart_are_named_for_each_silence():
    site = simulated("restarts", duration_s=80.0, tags=1)
    found = owrcli.calibrate(site.log, site.anchors)
    stopped = {finding.anchors[0] for finding in found.findings if finding.code == "stopped_anchor"}
    assert {"A1", "A6"} <= stopped <= {"A1", "A6", "A8"}


@pytest.mark.slow
@pytest.mark.parametrize(
    ("name", "first", "at_s", "most_cm"),
    [
        ("anchor-dies", ("stopped_anchor", "A3"), 15, 3),
        ("late-bump", ("moved_anchor", "A3"), 3360, 3),
        ("master-moved", ("moved_anchor", "A1"), 20, 8),
        ("busy-five-minutes", ("rough_spell",), 450, 4),
        ("drifting-delays", ("drifting_delays",), None, 6),
        ("warming-replies", ("drifting_delays",), None, 6),
        ("single-sided", ("bias_from_ranges",), None, 6),
        ("scattered", ("noisy_anchors", "A3"), 15, 3),
        ("stamp-behind", ("stopped_anchor", "A3"), 15, 3),
    ],
)
def test_the_second_simulators_changing_sites(name, first, at_s, most_cm):
    is_log = name in ("anchor-dies", "master-moved", "scattered", "stamp-behind")
    rows, anchors, truth = recording(f"faults/{name}", "log" if is_log else "ranges")
    found = owrcli.Recording(rows, anchors).track()
    assert to_fix(found)[0][: len(first)] == first
    if at_s is not None:
        assert found.findings[0].start == pytest.approx(START_S + at_s, abs=3 + at_s / 1000)
    assert share(found.table, "ok") > 0.9 and figures((found.table, truth), axes=2).rms < most_cm


@pytest.mark.slow
def test_the_two_anchors_that_stop_in_a_real_log():
    log, anchors, _ = recording("field-logs/nesl", "uplink")
    found = to_fix(owrcli.calibrate(log, anchors))
    assert sorted(one for one in found if one[0] == "stopped_anchor") == [
        ("stopped_anchor", "0"),
        ("stopped_anchor", "4"),
    ]


def test_a_move_just_before_the_end_is_given_no_place():
    site = walk(HIGH_AND_LOW, 7)
    (finding,) = tracked(moved(site, 2, sideways_m(7, 0.8), site.since_s > 52)).findings
    assert finding.anchors == ["A3"] and "too near its end to show where" in finding.text
