"""Sites where paths are blocked for seconds: fixes that lean on their neighbours, and tracks."""

import numpy as np
import pyarrow as pa
import pytest

import owrcli
from owrcli.simulation import paths
from owrcli.simulation.play import play
from owrcli.simulation.scenes import SCENES
from tests.support import figures, owr, pooled, recording, simulated, slow, values, xyz


def test_cluttered_tracks():
    found = pooled(owrcli.track, "cluttered")
    assert found.ok >= 0.95 and found.p50 <= 2.4 and found.p95 <= 6.5 and found.far == 0
    assert found.covered >= 0.93


@pytest.mark.filterwarnings("ignore::owrcli.OwrWarning")
def test_rounding_does_not_choose_between_two_exact_solutions():
    site = simulated("sparse", 1)
    first = owrcli.locate(site.log, site.anchors)
    ok = values(first, "status") == "ok"
    column = site.anchors.schema.get_field_index("x")
    for nudge_m in (1e-9, 2e-9):
        moved = site.anchors.set_column(column, "x", pa.array(values(site.anchors, "x") + nudge_m))
        assert np.nanmax(np.abs(xyz(owrcli.locate(site.log, moved)) - xyz(first))[ok]) < 0.01


@pytest.mark.slow
def test_cluttered_fixes():
    found = pooled(owrcli.locate, "cluttered", (1, 2))
    assert found.ok >= 0.85 and found.p95 <= 36 and found.far <= 0.002


@pytest.mark.slow
def test_spells_that_do_not_jitter(monkeypatch):
    monkeypatch.setattr(paths, "SPELL_JITTER", 0.0)
    sites = [play(SCENES["cluttered"], seed) for seed in (21, 22, 23)]
    found = figures(*((owrcli.track(site.log, site.anchors), site.truth) for site in sites))
    assert found.ok >= 0.92 and found.p95 <= 10 and found.far <= 0.002


def test_left_out_lists_the_spells_and_report_counts_them(tmp_path):
    site = simulated("cluttered")
    tracks, ids = owrcli.track(site.log, site.anchors), values(site.anchors, "id")
    named = [(text or "").split("|") for text in values(tracks, "left_out")]
    ideal = site.ideal
    found = np.array([ids[a] in named[b] for b, a in zip(ideal.blink, ideal.anchor, strict=True)])
    assert np.mean(found == ideal.blocked) > 0.98
    report = owrcli.report(tracks)
    for n, name in enumerate(ids):
        share = np.sum(ideal.blocked & (ideal.anchor == n)) / len(tracks)
        assert report.anchors[name].left_out_share == pytest.approx(share, abs=0.03)
        assert 5 <= report.anchors[name].spells <= 25
        assert 1 < report.anchors[name].longest_spell < 20


@pytest.mark.slow
def test_a_wearers_shadow_is_left_out_or_covered():
    found = pooled(owrcli.track, "body-shadow", (1, 2), tags=2)
    assert found.ok >= 0.8 and found.p50 <= 3 and found.covered >= 0.8


@pytest.mark.parametrize(
    ("name", "log", "fixes", "tracks"),
    [  # the least ok and most over 1 m; the least ok, most p50, p95 and over 1 m
        slow("scenes/cluttered", "log", (0.55, 0.01), (0.92, 3.2, 20, 0.005)),
        slow("scenes/sparse", "log", (0.37, 0.01), (0.97, 3.5, 8.5, 0)),
        ("faults/body-shadow", "log", (0.5, 0), (0.5, 3, 40, 0)),
        ("faults/two-floors", "log", (0.97, 0.005), (0.99, 3, 10, 0)),
    ],
)
def test_shared_logs(name, log, fixes, tracks):
    log, anchors, truth = recording(name, log)
    found = figures((owrcli.locate(log, anchors), truth))
    assert found.ok >= fixes[0] and found.far <= fixes[1] and found.covered >= 0.8
    found = figures((owrcli.track(log, anchors), truth))
    assert found.ok >= tracks[0] and found.covered >= 0.9
    assert np.all(np.array([found.p50, found.p95, found.far]) <= tracks[1:])


def test_the_report_shows_who_was_blocked():
    log, anchors, _ = recording("field-logs/nesl", "uplink")
    said = owr("report", stdin=owr("track", log, "--anchors", anchors).out).out
    assert "left out of fixes, as blocked" in said and "longest (s)" in said
