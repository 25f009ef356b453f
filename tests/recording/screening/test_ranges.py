"""Tables of ranges that say false things, and true ones that only look like them."""

from dataclasses import replace

import numpy as np
import pyarrow as pa
import pytest

import owrcli
from owrcli.recording.screening.codes import failure_codes
from owrcli.recording.screening.stale import stale_repeats
from owrcli.recording.screening.times import spread_batches
from tests.support import figures, misleading, share, slow, values, with_columns
from tests.walks import HIGH_AND_LOW, SIX_ON_THE_CEILING, START_S, walk

SEEDS = [1, *(slow(seed) for seed in range(2, 7))]
FIELD = [(x, y, 3) for x in (0, 50, 100) for y in (0, 60)]


def codes(site, **options):
    found = owrcli.inspect(site.ranges, site.anchors, **options).findings
    return {one.code: one.text for one in found if one.code != "few_anchors"}


def assert_right(site, rms_cm, placed=0.9):
    rows = site.solved(height=1)[0]
    assert share(rows, "ok") > placed and misleading(rows, site.truth) <= 0.01
    assert figures((rows, site.truth)).rms < rms_cm


def unheard(site, seed):
    """Each anchor is lost for two seconds now and then, an eighth of the time."""
    lost = np.random.default_rng(seed).random((40, len(site.anchors))) < 0.125
    lost[0] = False
    return lost[((site.time_s - START_S) // 2).astype(int), site.anchor]


def frozen(site, lost):
    """Make each lost range repeat the last one that its anchor gave."""
    range_m = site.range_m.copy()
    for anchor in range(len(site.anchors)):
        rows = np.flatnonzero(site.anchor == anchor)
        range_m[rows] = range_m[np.maximum.accumulate(np.where(lost[rows], rows[0], rows))]
    return replace(site, range_m=range_m)


def rounded(site, decimals):
    return replace(site, range_m=site.range_m.round(decimals))


def one_tag(path):
    """Return the column of tags for rows that are all of one tag."""
    return np.zeros(len(path), dtype=int)


def reported_spacing_ms(site):
    return float(codes(site)["shared_time"].split("made ")[1].split()[0])


@pytest.mark.parametrize("decimals", [2, 3])
@pytest.mark.parametrize("seed", SEEDS)
def test_frozen_ranges_are_dropped_and_counted(seed, decimals):
    site = rounded(walk(seed=seed), decimals)
    lost = unheard(site, seed)
    site = frozen(site, lost)
    assert_right(site, 10, placed=0.85)
    dropped = int(codes(site)["stale_ranges"].split("dropped ")[1].split()[0])
    assert dropped == pytest.approx(lost.sum(), rel=0.1)


def test_firmware_that_prints_every_range_at_each_update():
    site = rounded(walk(rate_hz=20), 2)
    held = (np.rint((site.time_s - START_S) * 80) // 4 + site.anchor) % 4 > 0
    assert "stale_ranges" in codes(frozen(site, held))


def test_a_tag_that_hears_no_anchor_for_a_while():
    site = rounded(walk(), 2)
    assert "stale_ranges" in codes(frozen(site, np.abs(site.time_s - START_S - 30) < 3))


@pytest.mark.parametrize("seed", SEEDS)
def test_a_reader_that_repeats_all_its_last_ranges_to_the_end(seed):
    site = rounded(walk(seed=seed), 3)
    site = frozen(site, site.since_s > 30)
    assert "stale_ranges" in codes(site)
    assert values(site.solved(height=1)[0], "time").max() < START_S + 30.5


def test_values_that_were_coarsely_rounded_and_then_converted_repeat_honestly():
    site = walk(span_s=120, pace=0.3)
    range_m = 0.15 * np.rint(site.range_m / 0.15)
    range_m[np.flatnonzero(site.anchor == 0)[100::400]] += 0.01
    assert "stale_ranges" not in codes(replace(site, range_m=range_m))


@pytest.mark.parametrize("noise_m", [0, 0.002, 0.005, 0.01, 0.03])
@pytest.mark.parametrize("moving_share", [0, 0.5, 0.95])
def test_a_still_tag_keeps_the_repeats_that_rounding_makes(noise_m, moving_share):
    rng = np.random.default_rng(1)
    time_s = np.arange(40_000) / 40
    anchor = np.arange(len(time_s)) % 4
    gone_s = np.cumsum(time_s % 100 < 100 * moving_share) / 40
    range_m = 5 + 3 * np.sin(0.3 * gone_s + anchor) + rng.normal(0, noise_m, len(anchor))
    assert not stale_repeats(one_tag(anchor), anchor, time_s, range_m.round(2)).any()


@pytest.mark.parametrize("code_m", [655.35, 4294967.295, 65.535, 123.0, -1.0])
@pytest.mark.parametrize("seed", SEEDS)
def test_a_failure_code_is_named_and_dropped(seed, code_m):
    site = walk(seed=seed)
    lost = unheard(site, seed)
    site = replace(site, range_m=np.where(lost, code_m, site.range_m))
    assert_right(site, 10, placed=0.85)
    said = codes(site)["failure_code"]
    assert f"{code_m:.10g} m is" in said
    assert f"from {lost.sum()} rows" in said and list(codes(site)) == ["failure_code"]
    assert len(site.solved(owrcli.locate, height=1)[0]) > 580  # of 600 rounds


def test_a_code_is_found_among_ranges_as_long_and_a_true_range_is_not():
    range_m = np.random.default_rng(1).uniform(10, 100, 20_000).round(3)
    assert len(failure_codes(np.append(range_m, [65.535, 32.767]))) == 0
    assert failure_codes(np.append(range_m, [65.535] * 500)).tolist() == [65.535]
    assert len(failure_codes(np.repeat([2.0, 3.0, 9.999, 45.0], 100))) == 0


@pytest.mark.parametrize("batch_s", [1.0, 0.3])
@pytest.mark.parametrize("seed", SEEDS)
def test_batched_times_are_spread(seed, batch_s):
    site = walk(seed=seed, pace=1.5)
    late_s = np.ceil((site.time_s - START_S + 0.01) / batch_s) * batch_s
    site = replace(site, time_s=START_S + late_s)
    assert_right(site, 6)
    assert list(codes(site)) == ["batched_times"]


def test_the_rows_of_a_stall_are_spread_over_it():
    site = walk(pace=1.5)
    since_s = site.time_s - START_S
    late_s = np.where(since_s % 5 > 4, np.ceil(since_s) + 1e-3 * (since_s % 1 - 1), since_s)
    assert_right(replace(site, time_s=START_S + late_s), 5)


@pytest.mark.parametrize("by_anchor", [False, True])
def test_batches_around_a_silence_keep_their_pace(by_anchor):
    time_s = np.append(np.arange(0.4, 5.5, 0.025), np.arange(20.7, 25.2, 0.025)) + 0.0125
    path = np.arange(len(time_s)) % 4
    keys = (path, np.ceil(time_s)) if by_anchor else (np.ceil(time_s),)
    order = np.lexsort(keys)
    time_s = time_s[order]
    path = path[order]
    no_seq = np.full(len(path), -1)
    found_s = spread_batches(one_tag(path), path, no_seq, np.ceil(time_s), time_s)
    assert np.abs(found_s - time_s).max() < 0.09


def test_rows_written_twice_and_an_anchor_asked_twice_are_no_batches():
    site = walk()
    assert codes(site.where(np.repeat(np.arange(len(site.anchor)), 2))).get("batched_times") is None
    site = site.where(np.sort(np.append(np.arange(len(site.anchor)), [100, 900, 1500])))
    assert codes(site.plus(np.arange(len(site.anchor)) * 1e-6)) == {}


def racing(seed, spacing_s):
    """Return a fast tag that asks its anchors in turn, and logs one time for each round."""

    def lap_m(time_s):
        turn = seed + 0.6 * time_s
        z_m = np.ones(len(turn))
        return np.stack([50 + 40 * np.cos(turn), 30 + 25 * np.sin(turn), z_m], axis=1)

    site = walk(FIELD, seed, path=lap_m, spacing_s=spacing_s)
    return replace(site, time_s=(site.time_s + (2.5 - site.anchor) * spacing_s).round(4))


@pytest.mark.parametrize("seed", SEEDS)
def test_the_spacing_of_a_round_with_one_time_is_found(seed):
    site = racing(seed, 0.012)
    assert_right(site, 8)
    assert reported_spacing_ms(site) == pytest.approx(12, abs=0.5)


def test_ranges_that_were_made_at_once_get_no_spacing():
    site = racing(1, 1e-9)
    assert codes(site) == codes(site.plus(0.3 * (site.anchor % 3))) == {}


@pytest.mark.parametrize(
    ("unit", "per_second", "start"),
    [("ms", 1e3, 5226), ("us", 1e6, 7e6), ("days", 1 / 86400, 46e3)],
)
@pytest.mark.parametrize("one_time", [False, True])
@pytest.mark.parametrize("seed", SEEDS)
def test_a_time_in_another_unit_is_named(seed, one_time, unit, per_second, start):
    site = walk(HIGH_AND_LOW, seed, span_s=20, spacing_s=0.005)
    since_s = site.time_s - START_S
    if one_time:
        since_s -= 0.005 * site.anchor
    site = replace(site, time_s=(start + since_s * per_second).round(0 if per_second > 1 else 9))
    for command in (owrcli.inspect, owrcli.track):
        with pytest.raises(owrcli.OwrError, match=f"Give --unit time={unit},"):
            command(site.ranges, site.anchors)
    rows = site.solved(units={"time": unit})[0]
    rows = with_columns(rows, time=values(rows, "time") - start / per_second + START_S)
    assert share(rows, "ok") > 0.95 and figures((rows, site.truth)).rms < 8


def test_a_still_tags_times_can_only_be_doubted():
    site = walk(HIGH_AND_LOW, pace=0, spacing_s=1e-9)
    site = replace(site, time_s=(1e3 * (site.time_s - START_S)).round())
    assert "--unit time=ms" in codes(site)["time_unit"]
    assert "time_unit" not in codes(site, units={"time": "s"})


def test_a_tag_that_ranges_once_a_minute_is_not_in_milliseconds():
    site = walk(HIGH_AND_LOW, rate_hz=1 / 60, span_s=6000, spacing_s=0.005)
    assert set(codes(replace(site, time_s=(site.time_s - START_S).round()))) <= {"gaps"}


def test_small_pieces_of_a_table_are_judged_together():
    site = walk()
    ranges = frozen(site, unheard(site, 1)).ranges
    pieces = pa.Table.from_batches(ranges.to_batches(8))
    whole, cut = (owrcli.inspect(one, site.anchors).findings for one in (ranges, pieces))
    assert whole == cut != []


@pytest.mark.parametrize("seed", SEEDS)
def test_a_clean_walk_has_no_finding(seed):
    for decimals in (1, 2, 3):
        assert codes(rounded(walk(seed=seed), decimals)) == {}


def test_only_a_number_that_is_plainly_a_code_is_one():
    near_m = np.random.default_rng(1).uniform(1, 4, 2000)

    def found(*more_m):
        return failure_codes(np.append(near_m, more_m)).tolist()

    assert found(50.0) == found(*[9.999] * 50) == []  # a stray, and a still tag
    assert found(900.0, *[50.0] * 9) == [50.0]  # a stray does not hide a code
    assert found(float(np.float32(65.535))) == pytest.approx([65.535])


def test_ticks_that_are_printed_with_many_digits_repeat_honestly():
    rng = np.random.default_rng(1)
    anchor = np.arange(40_000) % 4
    range_m = 0.00469 * np.rint(1000 + rng.normal(0, 4, len(anchor)))
    range_m[7] += 1e-6
    time_s = np.arange(len(anchor)) / 40
    assert not stale_repeats(one_tag(anchor), anchor, time_s, range_m).any()


def test_a_still_tag_that_takes_seconds_between_anchors_is_refused():
    site = walk(HIGH_AND_LOW, pace=0, spacing_s=0.005)
    with pytest.raises(owrcli.OwrError, match="--unit time=ms"):
        codes(replace(site, time_s=(1e3 * (site.time_s - START_S)).round()))


def test_the_spacing_is_found_through_wild_and_lost_ranges():
    site = racing(1, 0.012)
    rng = np.random.default_rng(1)
    site = site.plus(np.where(rng.random(len(site.anchor)) < 0.003, 20.0, 0.0))
    site = site.where((site.anchor > 0) | (rng.random(len(site.anchor)) < 0.4))
    assert reported_spacing_ms(site) == pytest.approx(12, abs=1)
    assert_right(site, 8)


def test_short_freezes_are_dropped_once_a_long_one_shows_the_habit():
    site = rounded(walk(), 3)
    round_ = np.rint((site.time_s - START_S) * 40).astype(int) // 4
    lost = (site.anchor == 0) & ((round_ % 10 > 7) | (np.abs(round_ - 300) < 20))
    range_m = frozen(site, lost).range_m
    assert (
        stale_repeats(one_tag(site.anchor), site.anchor, site.time_s, range_m)[lost].mean() > 0.75
    )


@pytest.mark.parametrize("seed", [1, 2, 3, 4])
def test_noise_alone_shows_no_spacing(seed):
    assert "shared_time" not in codes(walk(HIGH_AND_LOW, seed, spacing_s=1e-9, span_s=20))


@pytest.mark.parametrize("seed", SEEDS)
def test_delays_under_level_anchors_show_no_spacing(seed):
    site = walk(SIX_ON_THE_CEILING, seed, (1, 1, 2), (7, 5, 2), spacing_s=1e-9, span_s=20)
    delay_m = np.random.default_rng(seed).normal(0, 0.15, 6)
    assert "shared_time" not in codes(site.plus(delay_m[site.anchor]))
