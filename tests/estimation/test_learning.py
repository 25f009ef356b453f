"""Learning a site's biases from a run with truth."""

import json
from dataclasses import replace

import numpy as np
import pyarrow as pa
import pyarrow.compute as pc
import pytest

import owrcli
from owrcli.formats.documents import to_json
from tests.support import (
    collecting,
    differences_to,
    figures,
    off_track_m,
    owr,
    recording,
    simulated,
    slow,
    slowly_each_seed,
    values,
    with_columns,
    xyz,
)
from tests.walks import HALL, HIGH_AND_LOW, walk


def calibrated(name, seed=1, **changes):
    """Return a calibration from one visit with truth, and a later visit to the same site."""
    first = simulated(name, seed, **changes)
    found = owrcli.calibrate(first.log, first.anchors, truth=first.truth)
    return found, simulated(name, seed + 50, seed, **changes)


def tracked(found, site):
    """Return the site's tracks under a calibration, and their truth."""
    return owrcli.track(site.log, site.anchors, calibration=found), site.truth


@pytest.mark.parametrize("seeds", [(1,), slow((2, 3))])
def test_antenna_patterns_are_learnt_on_another_visit(seeds):
    runs = [calibrated("patterns", seed) for seed in seeds]
    found = figures(*(tracked(*run) for run in runs))
    assert found.ok >= 0.99 and found.p50 <= 2.5 and found.p95 <= 6 and found.covered >= 0.9
    for calibration, _ in runs:
        learnt = calibration.learnt
        assert "map" in learnt.model and learnt.fixes_after < learnt.fixes_before / 2
        assert [a.noise for a in calibration.anchors.values()] == pytest.approx(
            [0.03] * 8, abs=0.005
        )
        assert calibration.findings == []


@pytest.mark.slow
def test_power_in_a_cluttered_room():
    runs = [calibrated("cluttered-power", seed) for seed in (1, 2)]
    found = figures(*(tracked(*run) for run in runs))
    assert found.ok >= 0.95 and found.p50 <= 3.5 and found.p95 <= 13
    law = runs[0][0].learnt.power
    assert law.slope == pytest.approx(20, abs=1) and law.even == pytest.approx(4.5, abs=0.5)


@pytest.mark.slow
def test_power_shows_blocked_paths_that_too_few_anchors_cannot():
    found, site = calibrated("cluttered-power", spell_share=0.45)
    without_power = replace(found, learnt=replace(found.learnt, power=None))
    seeing = figures(tracked(found, site))
    blind = figures(tracked(without_power, site))
    assert seeing.rms < 0.7 * blind.rms and seeing.far == 0


@pytest.mark.slow
def test_power_corrects_what_distance_cannot_and_is_ignored_if_it_is_noise():
    site = simulated("room")
    power = np.random.default_rng(0).normal(-80, 5, len(site.log))
    blink = pc.is_null(site.log["tx_ticks"]).to_numpy()
    late = np.rint(np.where(blink, -2 * (power + 80), 0)).astype(int)  # about 1 cm a dB
    noise = site.log.append_column("power", pa.array(power))
    biased = with_columns(noise, rx_ticks=values(noise, "rx_ticks") + late)
    assert "power" not in owrcli.calibrate(noise, site.anchors, truth=site.truth).learnt.model
    found = owrcli.calibrate(biased, site.anchors, truth=site.truth)
    assert "power" in found.learnt.model and found.learnt.power is None
    fixes = owrcli.locate(biased, site.anchors, calibration=found)
    assert figures((fixes, site.truth)).p50 <= 6.8


@pytest.mark.slow
def test_blocked_paths_are_not_taken_for_bias():
    found, site = calibrated("cluttered")
    assert max(abs(a.bias or 0) for a in found.anchors.values()) < 0.01
    assert figures(tracked(found, site)).p50 <= 2.4
    held_out = found.learnt.held_out
    assert held_out[found.learnt.model] <= held_out["none"]


def stops(places_m, late_m):
    """Return the anchors, differences and truth of a tag that blinks 60 times at each place."""
    anchors_m = xyz(simulated("room").anchors)
    return differences_to(
        anchors_m, np.repeat(places_m, 60, axis=0), late_m=np.repeat(late_m, 60, axis=0)
    )


PLACES_M = [[2, 2, 1], [9, 2, 1], [9, 7, 1], [2, 7, 1], [5, 4, 1]]


def test_a_few_stops_give_constants():
    bias_m = np.array([0.1, -0.2, 0, 0.05, 0.3, -0.05, 0, 0])
    anchors, differences, truth = stops(PLACES_M, [bias_m] * 5)
    found = owrcli.calibrate(differences, anchors, truth=truth)
    assert found.learnt.model == "constants" and found.learnt.surfaces == []
    assert [a.bias for a in found.anchors.values()] == pytest.approx(bias_m, abs=0.01)


def test_each_stops_own_multipath_is_not_saved():
    late_m = np.random.default_rng(1).normal(0, 0.06, (5, 8))
    anchors, differences, truth = stops(PLACES_M, late_m - late_m.mean(axis=0) / 2)
    found = owrcli.calibrate(differences, anchors, truth=truth)
    assert found.learnt.model == "none"
    assert {a.bias_from for a in found.anchors.values()} == {"blinks"}
    assert [finding.code for finding in found.findings] == ["nothing_learnt"]


@pytest.mark.slow
def test_the_correction_fades_and_the_sigmas_grow_where_the_truth_never_went():
    site = simulated("patterns")
    west = site.truth.filter(values(site.truth, "x") < 4)
    found = owrcli.calibrate(site.log, site.anchors, truth=west)
    assert found.learnt.high[0] <= 4 and found.learnt.covered < 0.45
    tracks = tracked(found, site)[0]
    near = tracks.filter(values(tracks, "x") < 3.5)
    far = tracks.filter(values(tracks, "x") > 8)
    assert np.median(values(far, "sigma_y")) > 1.8 * np.median(values(near, "sigma_y"))
    assert figures((near, site.truth)).p50 < 3 and figures((far, site.truth)).covered > 0.8


@pytest.mark.slow
def test_a_map_follows_new_axes_and_replayed_differences(tmp_path):
    found, site = calibrated("patterns", duration_s=60.0)
    plain = figures(tracked(found, site)).p50

    def turned(table):
        return with_columns(table, x=100 - values(table, "y"), y=values(table, "x"))

    tracks = owrcli.track(site.log, turned(site.anchors), calibration=found)
    assert figures((tracks, turned(site.truth))).p50 == pytest.approx(plain, abs=0.1)
    differences = owrcli.replay(site.log, site.anchors, calibration=found)
    tracks = owrcli.track(differences, site.anchors, calibration=found)
    assert figures((tracks, site.truth)).p50 == pytest.approx(plain, abs=0.4)
    damaged = to_json(found)
    damaged["learnt"]["surfaces"][0]["weights"].pop()
    (tmp_path / "c.json").write_text(json.dumps(damaged))
    with pytest.raises(owrcli.OwrError, match="damaged"):
        tracked(tmp_path / "c.json", site)


def test_power_passes_through_ingest_and_shows_in_inspect(here):
    owr("simulate", "cluttered-power", "-o", "site", "--duration", 8)
    owr("ingest", "site/log.csv", "-o", "again.csv")
    before = pa.csv.read_csv("site/log.csv")["power"]
    after = pa.csv.read_csv("again.csv")["power"]
    assert sorted(before.drop_null().to_pylist()) == sorted(after.drop_null().to_pylist())
    found = owrcli.inspect("again.csv", "site/anchors.csv")
    assert all(-86 < anchor.power < -65 for anchor in found.anchors.values())
    assert "dBm" in owr("inspect", "again.csv").out


@pytest.mark.slow
def test_a_cluttered_one_master_site_calibrates_itself():
    site = simulated("cluttered", protocol="master", reflected_links=1)
    with collecting():
        found = figures((owrcli.track(site.log, site.anchors), site.truth))
    assert found.ok >= 0.9 and found.p50 <= 5 and found.far == 0


def test_range_bias():
    log, anchors, truth = recording("faults/range-bias")
    calibration = owrcli.calibrate(log, anchors, truth=truth)
    found = figures((owrcli.locate(log, anchors, calibration=calibration), truth))
    assert found.p50 <= 4.5 and found.covered >= 0.9


def test_a_scale_error_is_learnt_and_saved(tmp_path):
    hall = [(x, y, 3) for x in (0, 50, 100) for y in (0, 60)]

    def reading_long(seed):
        site = walk(hall, seed, (10, 5, 1), (95, 55, 1), pace=0.2)
        return site.plus(0.07 * site.range_m)

    first = reading_long(seed=1)
    later = reading_long(seed=2)
    found = owrcli.calibrate(first.ranges, first.anchors, truth=first.truth, height=1)
    assert found.scale == pytest.approx(0.07, abs=0.001)
    (tmp_path / "c.json").write_text(json.dumps(to_json(found)))
    tracks, said = later.solved(height=1, calibration=tmp_path / "c.json")
    assert figures((tracks, later.truth)).p95 < 10 and said == ""


@pytest.mark.parametrize("elsewhere", [False, True])
def test_a_calibration_that_no_longer_holds_is_overruled_and_named(elsewhere):
    """Obstacles lengthened two paths where the truth went. They are gone, or so is the tag."""
    if elsewhere:
        first = walk(HIGH_AND_LOW, 0, (1, 1, 1), (3, 3, 1), span_s=40)
        later = walk(HIGH_AND_LOW, 1, (5, 3, 1), (7, 5, 1), span_s=40)
    else:
        first = walk(HIGH_AND_LOW, 0, (1, 1, 1), (7, 5, 1), span_s=40)
        later = walk(HIGH_AND_LOW, 1, (1, 1, 1), (7, 5, 1), span_s=40)
    first = first.plus(np.array([0.35, 0, 0, 0.25, 0, 0])[first.anchor])
    found = owrcli.calibrate(first.ranges, first.anchors, truth=first.truth)
    tracks, said = later.solved(calibration=found)
    assert "disagrees with" in said and figures((tracks, later.truth)).p50 < 6


@pytest.mark.parametrize("cleared", [False, True])
def test_obstacles_that_have_gone_take_their_share_of_the_biases_with_them(cleared):
    """They block some paths, and lengthen the low anchors' others as a higher tag would."""

    def among_obstacles(site):
        blocked = np.random.default_rng(1).random(len(site.anchor)) < 0.12
        low = np.array(HIGH_AND_LOW)[site.anchor, 2] < 1
        return site.plus(np.where(low, 0.06, -0.06) + np.where(blocked, 0.8, 0))

    first = among_obstacles(walk(HIGH_AND_LOW, 1, span_s=30))
    later = walk(HIGH_AND_LOW, 2, span_s=30)
    if not cleared:
        later = among_obstacles(later)
    found = owrcli.calibrate(first.ranges, first.anchors, truth=first.truth)
    tracks, said = later.solved(calibration=found)
    assert ("used only in part" in said) == cleared
    assert abs(np.median(off_track_m(tracks, later.truth)[:, 2])) < (0.1 if cleared else 0.03)


def test_a_map_that_is_too_large_to_try_is_named(monkeypatch):
    monkeypatch.setattr("owrcli.estimation.calibration.selection._MOST_COLUMNS", 10)
    site = simulated("room", duration_s=20.0)
    with pytest.warns(owrcli.OwrNote, match="was not tried"):
        owrcli.calibrate(site.log, site.anchors, truth=site.truth)


@slowly_each_seed
def test_a_bias_that_grows_as_the_signal_weakens_is_learnt_as_a_curve(seed):
    def biased(seed):
        site = walk(HALL, seed, (1, 1, 0.8), (15, 11, 1.8), span_s=120)
        return site.plus(0.13 * np.log(site.range_m / 6))

    first = biased(seed)
    second = biased(seed + 10)
    found = owrcli.Recording(first.ranges, first.anchors).calibrate(truth=first.truth)
    assert "curves" in found.learnt.model
    assert "scale_error" not in [finding.code for finding in found.findings]
    unbiased = walk(HALL, seed + 10, (1, 1, 0.8), (15, 11, 1.8), span_s=120)
    best_cm = figures((unbiased.solved()[0], second.truth)).p50
    assert figures((second.solved(calibration=found)[0], second.truth)).p50 < 1.2 * best_cm
