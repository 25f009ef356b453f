"""A tag can be the culprit: it is named, its delay is taken off, and no anchor is blamed."""

import numpy as np
import pytest

import owrcli
from tests.planting import accused
from tests.support import each_seed, figures, misleading, share, slow, slowly_each_seed, values
from tests.walks import CEILING, HALL, HIGH_AND_LOW, START_S, together, walk

LOST_DELAY_M = 38.6  # half of the radio's delay is lost in sleep, and half of that is in a range


def late_tag(positions):
    (finding,) = [one for one in positions.findings if one.code == "late_tag"]
    return finding


def assert_right(positions, truth, rms_cm=12):
    assert accused(positions) == set()
    assert share(positions.table, "ok") > 0.95
    assert misleading(positions.table, truth) <= 0.01
    assert figures((positions.table, truth)).rms < rms_cm


@each_seed
@pytest.mark.parametrize("command", ["track", slow("locate")])
def test_a_tag_that_wakes_with_another_delay_is_named_with_the_time(seed, command):
    site = walk(HIGH_AND_LOW, seed, span_s=40)
    positions, truth = together([site.plus(LOST_DELAY_M * (site.since_s > 20))], command)
    assert_right(positions, truth)
    finding = late_tag(positions)
    assert finding.tags == ["T1"] and "39 m too long" in finding.text
    assert finding.start == pytest.approx(START_S + 20, abs=0.5)


@pytest.mark.parametrize("delay_m", [slow(1.0), slow(3.0), LOST_DELAY_M, slow(154.0)])
@each_seed
def test_one_tag_of_three_with_a_delay_of_any_size(seed, delay_m):
    walks = [walk(HIGH_AND_LOW, 10 * seed + n, span_s=20) for n in range(3)]
    walks[1] = walks[1].plus(delay_m)
    positions, truth = together(walks)
    assert_right(positions, truth)
    finding = late_tag(positions)
    assert finding.tags == ["T2"]
    assert float(finding.text.split("T2 (")[1].split()[0]) == pytest.approx(delay_m, abs=0.1)


@pytest.mark.slow
def test_a_tag_that_is_late_only_between_two_wakes():
    site = walk(HIGH_AND_LOW, span_s=40)
    positions, truth = together([site.plus(LOST_DELAY_M * (np.abs(site.since_s - 20) < 3))])
    assert_right(positions, truth)
    finding = late_tag(positions)
    assert (finding.start, finding.end) == pytest.approx((START_S + 17, START_S + 23), abs=0.5)


def test_a_lone_tag_that_is_always_late_cannot_be_told_from_all_the_anchors():
    positions, truth = together([walk(HIGH_AND_LOW, span_s=20).plus(LOST_DELAY_M)])
    assert "may as well be the tags' own" in positions.findings[0].text
    assert figures((positions.table, truth)).rms < 12


@slowly_each_seed
def test_many_passing_tags_with_unequal_delays_frame_no_anchor(seed):
    rng = np.random.default_rng(seed)
    walks = []
    for n in range(60):
        site = walk(HALL, 100 * seed + n, high=(15, 11, 1), span_s=120, pace=0.5)
        is_passing = np.abs(site.since_s - rng.uniform(3, 117)) < 3
        walks.append(site.where(is_passing).plus(rng.uniform(-0.2, 0.2)))
    positions, truth = together(walks)
    assert accused(positions) == set()
    assert share(positions.table, "ok", "horizontal") > 0.9
    assert misleading(positions.table, truth) <= 0.01


def test_a_calibration_keeps_the_delay_that_a_tag_had_at_the_end():
    site = walk(HIGH_AND_LOW, span_s=30)
    site = site.plus(LOST_DELAY_M * (site.since_s > 20))
    found = owrcli.Recording(site.ranges, site.anchors).calibrate()
    assert found.tags["T"].delay == pytest.approx(LOST_DELAY_M, abs=0.1)


@each_seed
def test_no_rows_are_made_up_between_rounds_a_minute_apart(seed):
    site = walk(
        HALL, seed, high=(15, 11, 1), rate_hz=1 / 60, span_s=3600, spacing_s=0.005, pace=0.1
    )
    positions, truth = together([site])
    since_round_s = (values(positions.table, "time") - START_S + 30) % 60 - 30
    assert len(positions.table) == 60 and np.abs(since_round_s).max() < 0.1
    assert share(positions.table, "ok") > 0.9
    assert misleading(positions.table, truth) <= 0.01


def test_a_silence_gets_rows_only_if_it_is_short_or_max_gap_allows():
    site = walk(HIGH_AND_LOW, span_s=30)
    site = site.where((np.abs(site.since_s - 8) > 0.5) & (np.abs(site.since_s - 20) > 2))

    def rows_near(middle_s, **options):
        time_s = values(together([site], **options)[0].table, "time")
        return np.count_nonzero(np.abs(time_s - START_S - middle_s) < 0.45)

    assert (rows_near(8), rows_near(20), rows_near(20, max_gap=5)) == (9, 0, 9)


@each_seed
def test_with_three_anchors_the_sigmas_cover_the_errors_that_cannot_show(seed):
    site = walk(CEILING[:3], seed, low=(3, 1, 1), high=(7, 3, 1), span_s=30)
    lasting_m = 0.08 * np.random.default_rng(seed).permutation([-1, 0.5, 1])
    positions, truth = together([site.plus(lasting_m[site.anchor])])
    assert "bias_from_ranges" not in [one.code for one in positions.findings]
    assert share(positions.table, "ok", "horizontal") > 0.9
    assert figures((positions.table, truth), axes=2).covered > 0.9
