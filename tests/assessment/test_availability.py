"""Availability is a share of time, and the time without a position is named."""

import numpy as np
import pyarrow as pa
import pytest

import owrcli
from tests.planting import room
from tests.support import collecting, each_seed, values
from tests.walks import HALL, START_S, together, walk

STEADY_S = np.arange(0, 100, 0.1)


def rows(time_s, tag="T", gone_s=None, **columns):
    """A tag that walks round a circle at 1 m/s, for `gone_s` of the time."""
    turn = (time_s if gone_s is None else gone_s) / 4
    place = {"x": 4 * np.cos(turn), "y": 4 * np.sin(turn), "z": 1 + 0.1 * np.sin(turn)}
    return pa.table({"tag": [tag] * len(time_s), "time": START_S + time_s} | place | columns)


def reported(fixes, truth=None, **options):
    with collecting():
        return owrcli.report(fixes, truth, **options)


def named(report):
    """Return each finding to act on: its code, its tags and its times from the start."""
    return [
        (one.code, *one.tags, *(round(at_s - START_S) for at_s in (one.start, one.end) if at_s))
        for one in report.fix_first
    ]


def outside(time_s, start_s, end_s):
    return time_s[(time_s < start_s) | (time_s >= end_s)]


@pytest.mark.parametrize("has_truth", [False, True])
def test_a_silence_counts_for_as_long_as_it_lasts(has_truth):
    truth = rows(STEADY_S) if has_truth else None
    found = reported(rows(outside(STEADY_S, 20, 60)), truth, limits={"availability": 0.95})
    assert found.availability == pytest.approx(0.6, abs=0.002) and found.verdict == "failed"
    assert found.counts.solved == found.counts.frames == 600
    assert named(found) == [("outage", "T", 20, 60)]
    assert "from 20 s to 60 s" in found.fix_first[0].text


def test_rows_that_were_not_solved_are_an_outage_too():
    status = np.where((STEADY_S >= 20) & (STEADY_S < 30), "insufficient", "ok")
    found = reported(rows(STEADY_S, status=status))
    assert found.availability == pytest.approx(0.9, abs=0.002)
    assert named(found)[0] == ("outage", "T", 20, 30) and found.outages[0].heard


def test_a_tag_that_stops_is_named_and_counts_only_where_its_truth_goes_on():
    fixes = pa.concat_tables([rows(STEADY_S, "T1"), rows(STEADY_S[:200], "T2")])
    truth = pa.concat_tables([rows(STEADY_S, "T1"), rows(STEADY_S, "T2")])
    for given, share in ((None, 1.0), (truth, 0.6)):
        found = reported(fixes, given)
        assert found.availability == pytest.approx(share, abs=0.002)
        assert named(found) == [("stopped_tag", "T2", 20, 100)]
    assert found.tags["T2"].availability == pytest.approx(0.2, abs=0.002)
    assert reported(fixes, fixes).fix_first == [], "its truth ends too, so it has left"


def test_a_tag_that_only_the_truth_has_counts_unless_tags_are_chosen():
    truth = pa.concat_tables([rows(STEADY_S, "T1"), rows(STEADY_S, "T2")])
    found = reported(rows(STEADY_S, "T1"), truth)
    assert found.availability == pytest.approx(0.5, abs=0.002)
    assert named(found) == [("unheard_tag", "T2")]
    assert reported(rows(STEADY_S, "T1"), truth, tags="T1").availability == 1


def test_time_counts_only_within_the_period_and_where_the_truth_has_the_tag():
    fixes = rows(outside(STEADY_S, 20, 60))
    assert reported(fixes, rows(STEADY_S), start="+60").availability == 1
    assert reported(fixes, rows(STEADY_S), end="+40").availability == pytest.approx(0.5, abs=0.01)
    assert reported(fixes, fixes).availability == 1
    assert reported(fixes, rows(STEADY_S[:100])).availability == pytest.approx(0.6, abs=0.002)


def test_a_truth_that_was_started_a_little_early_or_is_on_another_clock_costs_nothing():
    assert reported(rows(STEADY_S[30:-30]), rows(STEADY_S)).availability == 1
    assert reported(rows(STEADY_S), rows(STEADY_S + 3600)).availability == 1
    late = reported(rows(STEADY_S), rows(STEADY_S + 50, gone_s=STEADY_S), time_offset=50)
    assert late.availability == 1


SELDOM_S = np.arange(0, 1200, 30.0)
BURSTS_S = (SELDOM_S[:, None] + [0, 0.1, 0.2]).ravel()


@pytest.mark.parametrize("time_s", [SELDOM_S, BURSTS_S, np.delete(SELDOM_S, [7, 20])])
def test_a_tag_that_reports_seldom_is_not_failed_for_it(time_s):
    found = reported(rows(time_s), rows(np.arange(0, 1200, 0.5)))
    assert found.availability == 1 and found.outages == []


def test_a_slow_tag_that_is_silent_for_far_longer_has_an_outage():
    found = reported(rows(outside(SELDOM_S, 300, 900)))
    assert found.availability == pytest.approx(0.5) and named(found) == [("outage", "T", 300, 900)]


def test_a_fast_tag_that_is_heard_only_now_and_then_does_not_pass_for_a_slow_one():
    begins_s = np.cumsum([0, 11, 47, 23, 95, 16, 60])
    assert reported(rows((begins_s[:, None] + STEADY_S[:10]).ravel())).availability < 0.05


def resting(time_s, **columns):
    """It is put down from 20 to 60 s."""
    return rows(time_s, gone_s=time_s - np.clip(time_s - 20, 0, 40), **columns)


@pytest.mark.parametrize("truth", [None, resting(STEADY_S)])
def test_a_tag_that_sleeps_while_still_is_not_failed_for_it(truth):
    awake_s = outside(STEADY_S, 22, 60)
    for columns in ({}, {"seq": np.arange(len(awake_s)) % 256}):
        assert reported(resting(awake_s, **columns), truth).availability == 1


def test_a_still_tag_that_was_sending_or_never_moves_did_not_sleep():
    heard_s = outside(STEADY_S, 22, 60)
    sending = resting(heard_s, seq=np.rint(10 * heard_s).astype(int) % 256)
    for fixes in (sending, rows(heard_s, gone_s=0 * heard_s)):
        assert reported(fixes).availability == pytest.approx(0.62, abs=0.002)


def test_a_tag_that_went_round_and_came_back_did_not_sleep():
    lap_s = 8 * np.pi
    found = reported(rows(outside(STEADY_S, 20, 20 + lap_s)), rows(STEADY_S))
    assert found.availability == pytest.approx(1 - lap_s / 100, abs=0.002)


def test_many_tags_that_come_and_go_get_one_note():
    fixes = pa.concat_tables(rows(STEADY_S[:60] + 5 * n, f"T{n}") for n in range(20))
    found = reported(fixes)
    assert found.availability == 1 and found.verdict == "usable"
    assert [finding.code for finding in found.findings] == ["passing_tags"]


def test_ranges_have_an_availability_in_time_too():
    site = walk(HALL, span_s=40)
    site = site.where(np.abs(site.since_s - 20) > 10)
    found = reported(site.ranges, site.truth, anchors=site.anchors)
    assert found.availability == pytest.approx(0.5, abs=0.01)


def ran(site, here, **options):
    with collecting():
        return owrcli.run(site.log, site.anchors, output=here / "out", **options)


@each_seed
def test_a_site_that_hears_no_tag_for_half_its_time_fails(here, seed):
    site = room(seed)
    of_tags = np.isin(values(site.log, "sender"), ["T1", "T2"])
    site = site.without(of_tags & (np.abs(site.since_s - 20) < 10))
    found = ran(site, here, limits={"availability": 0.95})
    assert found.availability == pytest.approx(0.48, abs=0.02) and found.verdict == "failed"
    assert named(found)[0] == ("outage", "T1", "T2", 10, 30)


def test_the_only_tag_is_named_if_the_anchors_go_on_without_it(here):
    site = room(1, tags=1, duration_s=20.0)
    site = site.without((values(site.log, "sender") == "T1") & (site.since_s > 8))
    assert named(ran(site, here))[0][:3] == ("stopped_tag", "T1", 8)


def test_tags_that_range_once_a_minute_are_available_all_the_time():
    site = walk(HALL, high=(15, 11, 1), rate_hz=1 / 60, span_s=1800, spacing_s=0.005, pace=0.1)
    positions, truth = together([site])
    assert reported(positions.table, truth).availability > 0.95
