"""Real radios. The recordings' sources are in docs/results.md."""

import json

import numpy as np
import pyarrow.csv
import pytest

import owrcli
from tests.support import (
    assert_same_fixes,
    of_tag,
    owr,
    recording,
    shared,
    shell,
    sizes_m,
    values,
    xyz,
)


def files(name):
    folder = shared(name)
    return folder / "log.csv", folder / "anchors.csv"


@pytest.fixture(scope="module")
def room_fixes():
    return owrcli.locate(*files("field-logs/ctu-room"), height=1.2)


def test_ghent_ranges_match_the_radios_own(tmp_path):
    folder = shared("field-logs/ghent")
    ran = owr("calibrate", folder / "log.csv", "--exchanges", tmp_path / "x.csv", "--json")
    assert None not in [anchor["offset_ppm"] for anchor in ran.json["anchors"].values()]
    found = pyarrow.csv.read_csv(tmp_path / "x.csv")
    raw = pyarrow.csv.read_csv(folder / "raw/meta_IIoT_20.csv")
    links = values(raw, "tag_ID") * 10 + values(raw, "anchor_ID")
    assert len(found) == len(raw)
    for link in np.unique(links):
        ours = values(found, "initiator") * 10 + values(found, "responder") == link
        own_m = np.median(values(raw, "distance_UWB")[links == link]) / 1000
        assert np.median(values(found, "range")[ours]) == pytest.approx(own_m, abs=0.008)


def test_cube_by_the_papers_method_through_a_pipe():
    log, anchors = files("field-logs/cube")
    done = shell(f"owr locate '{log}' --anchors '{anchors}' --sync paper | owr report --json")
    tag = json.loads(done.stdout)["tags"]["131"]
    assert tag["frames"] == 745
    assert np.linalg.norm(np.subtract(tag["centre"], (0.55, 0.58, 1.49))) < 0.05
    assert tag["scatter_p50"] < 0.07


def test_cube_scatter_plain_and_tracked():
    fixes = owrcli.locate(*files("field-logs/cube"))
    plain, tracked = (owrcli.report(f).tags["131"] for f in (fixes, owrcli.track(fixes)))
    assert tracked.solved >= 0.98 * 745
    assert plain.scatter_p50 <= 0.034 and plain.scatter_p95 <= 0.065
    assert tracked.scatter_p50 < 0.022 and tracked.scatter_p95 < 0.051


def test_room_long_links_and_delays():
    found = owrcli.calibrate(*files("field-logs/ctu-room"))
    long = {f"{link.a}-{link.b}" for link in found.links if "long" in link.faults}
    assert long >= {"69-72", "71-72", "71-75", "72-75", "74-76", "75-76"}
    assert all(0 < anchor.delay < 0.3 for anchor in found.anchors.values())
    assert {anchor.state for anchor in found.anchors.values()} == {"ok", "reference"}


def test_room_still_tag(room_fixes):
    tag = owrcli.report(room_fixes).tags["30"]
    assert tag.frames == 188 and tag.solved >= 0.9 * 188
    assert tag.scatter_p50 <= 0.045 and tag.scatter_p95 <= 0.13


def test_room_walk_is_a_clean_n(room_fixes):
    anchors = pyarrow.csv.read_csv(files("field-logs/ctu-room")[1])
    corners_m = xyz(anchors)[
        [values(anchors, "id").tolist().index(n) for n in (68, 71, 69, 70)], :2
    ]
    walk_m = xyz(of_tag(room_fixes, "5"))[:, :2]
    assert np.mean(np.isfinite(walk_m[:, 0])) > 0.9
    walk_m = walk_m[np.isfinite(walk_m[:, 0])]
    share = np.linspace(0, 1, 300)[:, None, None]
    n_m = (corners_m[:-1] + share * np.diff(corners_m, axis=0)).reshape(-1, 2)
    off_m = np.linalg.norm(walk_m[:, None] - n_m, axis=2).min(axis=1)
    assert np.percentile(off_m, 90) < 0.6
    assert off_m.max() < 3  # the N lies within the anchors' outline


def test_drone_against_vicon_and_an_independent_computation():
    folder = shared("field-logs/drone")
    fixes = owrcli.locate(folder / "differences.csv", folder / "anchors.csv")
    found = owrcli.report(fixes, folder / "truth.csv")
    assert found.availability >= 0.97
    assert found.errors.spatial.p50 <= 0.10 and found.errors.spatial.p95 <= 0.19
    truth = pyarrow.csv.read_csv(folder / "truth.csv")
    when_s, known_s = values(fixes, "time"), values(truth, "time")
    true_m = np.stack([np.interp(when_s, known_s, n, np.nan, np.nan) for n in xyz(truth).T], axis=1)
    size_m = np.linalg.norm(xyz(fixes) - true_m, axis=1)
    size_m = size_m[np.isfinite(size_m)]
    assert found.counts.matched == len(size_m) + found.counts.horizontal
    expected = [size_m.mean(), np.sqrt(np.mean(size_m**2)), *np.percentile(size_m, [50, 95, 100])]
    assert list(vars(found.errors.spatial).values()) == pytest.approx(expected, abs=1e-9)


def test_independent_office_plain_and_tracked():
    log, anchors = files("scenes/office")
    fixes, truth = owrcli.locate(log, anchors), pyarrow.csv.read_csv(log.with_name("truth.csv"))
    plain, tracked = (sizes_m(found, truth) for found in (fixes, owrcli.track(fixes)))
    assert np.isfinite(tracked).mean() >= 0.98
    assert (np.nanpercentile(plain, [50, 95]) <= 1.1 * np.array([0.038, 0.099])).all()
    assert np.nanpercentile(tracked, 95) <= 0.4 * np.nanpercentile(plain, 95)


@pytest.mark.slow
def test_raw_cube_gives_the_logs_fixes():
    log, anchors = files("field-logs/cube")
    ingested = owrcli.ingest(list((log.parent / "raw").iterdir()), "cle")
    given = owrcli.ingest(log)
    assert ingested.drop_columns("time") == given.drop_columns("time")
    assert values(ingested, "time") == pytest.approx(values(given, "time"), abs=1e-4, rel=0)
    # A still tag barely shows the delays, so rounded times can end their fit a step apart.
    assert_same_fixes(owrcli.locate(ingested, anchors), owrcli.locate(log, anchors), within_m=0.01)


@pytest.mark.slow
def test_raw_room_gives_the_logs_fixes(room_fixes):
    log, anchors = files("field-logs/ctu-room")
    ingested = owrcli.ingest(sorted((log.parent / "raw").iterdir()), "ctu")
    assert_same_fixes(owrcli.locate(ingested, anchors, height=1.2), room_fixes)


def test_raw_ghent_gives_the_log():
    folder = shared("field-logs/ghent")
    ingested = owrcli.ingest(folder / "raw/meta_IIoT_20.csv", "ghent")
    log = pyarrow.csv.read_csv(folder / "log.csv")
    for name in log.column_names:
        assert values(ingested, name).astype(np.int64).tolist() == values(log, name).tolist()


def test_the_papers_method_still_places_tags_where_its_clocks_are_metres_off():
    """Two anchors' clocks are tens of metres off by that method, and must get little weight."""
    fixes = owrcli.locate(*files("field-logs/ctu-room"), height=1.2, sync="paper")
    found = owrcli.report(fixes).tags["30"]
    assert found.solved > 0.8 * found.frames and found.scatter.horizontal.p50 < 1.0


@pytest.mark.slow
def test_ranges_by_wi_fi_are_said_to_be_noisy_and_the_survey_is_not_blamed():
    ranges, anchors, _ = recording("field-logs/intel-3", "ranges")
    findings = owrcli.Recording(ranges, anchors).track().findings
    assert "the measurements themselves are noisy" in findings[0].text
    assert not {"no_explanation", "moved_anchor"} & {finding.code for finding in findings}


@pytest.mark.slow
def test_coarsely_rounded_differences_are_not_taken_for_stale_ones():
    differences, anchors, _ = recording("field-logs/salzmann", "differences")
    findings = owrcli.inspect(differences, anchors).findings
    assert "stale_differences" not in [finding.code for finding in findings]
