"""Finding the anchors, checking a survey, and mistakes in one."""

import numpy as np
import pyarrow as pa
import pytest
from scipy.linalg import orthogonal_procrustes

import owrcli
from owrcli.estimation.site.fit import first_fit
from owrcli.estimation.survey.datum import Datum
from owrcli.estimation.survey.find import _is_unchecked
from owrcli.estimation.survey.search import _baselines_m
from owrcli.formats.anchors import Anchors
from tests.estimation.test_site_fit import PATH_M, arrivals_and_model
from tests.estimation.test_solvers import CUBE, SITE, exact_arrivals
from tests.support import (
    collecting,
    figures,
    misleading,
    owr,
    read_table,
    recording,
    share,
    shared,
    simulated,
    values,
    with_columns,
    xyz,
)
from tests.walks import walk


def placed(anchors, position_m):
    return with_columns(anchors, **dict(zip("xyz", position_m.T.copy(), strict=True)))


def heights(anchors, whole=0):
    known_m = xyz(anchors)
    known_m[whole:, :2] = np.nan
    return placed(anchors, known_m)


def surveyed(log, known, **options):
    with collecting() as said:
        found = owrcli.survey(log, known, **options)
    return found, " ".join(said)


def after_a_rigid_fit_m(found, anchors):
    one, other = (xyz(table) - xyz(table).mean(axis=0) for table in (found, anchors))
    return np.linalg.norm(one @ orthogonal_procrustes(one, other)[0] - other, axis=1)


@pytest.mark.slow
@pytest.mark.parametrize("seed", [1, 2])
def test_a_room_with_reflected_links(seed):
    site = simulated("room", seed, reflected_links=3)
    found, said = surveyed(site.log, heights(site.anchors))
    error_m = after_a_rigid_fit_m(found, site.anchors)
    assert np.median(error_m) <= 0.05 and error_m.max() <= 0.15
    assert set(values(found, "status")) == {"ok"} and xyz(found)[0, :2].tolist() == [0, 0]
    assert "A1 is at x = y = 0" in said and "mirror image" in said and said.count(" m)") == 3


@pytest.mark.slow
def test_nothing_known_and_a_tag_that_talks_like_an_anchor():
    site = simulated("room", tags_do="both", duration_s=40.0)
    found, said = surveyed(site.log, None)
    assert values(found, "id").tolist() == values(site.anchors, "id").tolist()
    assert after_a_rigid_fit_m(found, site.anchors).max() <= 0.2 and "spread least" in said


@pytest.mark.slow
def test_three_whole_positions_fix_the_frame_and_the_output_locates(here):
    site = simulated("room", reflected_links=2)
    pa.csv.write_csv(site.log, "room.csv")
    pa.csv.write_csv(heights(site.anchors, 3), "known.csv")
    ran = owr("survey", "room.csv", "--anchors", "known.csv", "-o", "found.csv", "--plot", "s.png")
    assert "mirror" not in ran.err and "8 ok" in ran.err and "sigma x" in ran.out
    found = read_table(here / "found.csv")
    assert np.abs(xyz(found) - xyz(site.anchors)).max() <= 0.08
    assert np.all(np.abs(xyz(found) - xyz(site.anchors)) <= 3 * xyz(found, "sigma_") + 1e-4)
    assert figures((owrcli.locate("room.csv", "found.csv"), site.truth)).p50 <= 8


@pytest.mark.slow
def test_anchors_that_the_log_does_not_determine_are_not_ok():
    site = simulated("room")
    sender, receiver = (values(site.log, name) for name in ("sender", "receiver"))
    ends = np.char.add(sender.astype(str), receiver.astype(str))
    two_links = (np.char.find(ends, "A8") < 0) | np.isin(ends, ["A1A8", "A8A1", "A5A8", "A8A5"])
    log = site.log.filter(two_links & (np.char.find(ends, "A7") < 0))
    found, said = surveyed(log, heights(site.anchors, 3))
    status = values(found, "status").tolist()
    assert status[:7] == ["ok"] * 6 + ["unheard"] and status[7] != "ok"
    assert np.isnan(values(found, "x")[6]) and "measure" in said.lower()
    with collecting() as said:
        assert figures((owrcli.locate(log, found), site.truth)).p50 < 15
    assert "not sure of A7, A8" in said[0]


@pytest.mark.slow
def test_differences_alone_are_never_a_confident_survey():
    site = simulated("master", duration_s=10.0)
    found, said = surveyed(site.log, None)
    assert "ok" not in values(found, "status") and "only a guess" in said
    assert xyz(found, "sigma_").min() >= 2


@pytest.mark.slow
def test_ranging_tags_survey_anchors_that_never_hear_each_other():
    site = simulated("ranging")
    found = surveyed(site.log, heights(site.anchors))[0]
    assert after_a_rigid_fit_m(found, site.anchors).max() <= 0.15
    with pytest.raises(owrcli.OwrError, match="a row for each anchor"):
        surveyed(site.log, None)


def mistaken(anchors, swap=None, move=None):
    position_m = xyz(anchors)
    if swap:
        position_m[list(swap)] = position_m[list(swap[::-1])]
    if move is not None:
        position_m[move, :2] += [0.6, -0.8]
    return placed(anchors, position_m)


def test_a_complete_file_is_checked(here):
    site = simulated("room", reflected_links=2)
    pa.csv.write_csv(site.log, "room.csv")
    pa.csv.write_csv(mistaken(site.anchors, move=4), "given.csv")
    ran = owr("survey", "room.csv", "--anchors", "given.csv", "--plot", "s.svg")
    assert (
        "Suggested moves" in ran.err
        and ran.err.count("moved") == 1
        and "anchor A5 stands at" in ran.err
    )
    found = pa.csv.read_csv(pa.py_buffer(ran.out.encode()))
    assert xyz(found, "move_")[4] == pytest.approx([-0.6, 0.8, 0], abs=0.15)
    assert np.delete(xyz(found) - xyz(site.anchors), 4, 0) == pytest.approx(0, abs=1e-4)


SITES = {
    "mesh": ("room", {}),
    "master": ("room", {"protocol": "master", "reflected_links": 2}),
    "ranging": ("ranging", {}),
}


@pytest.mark.slow
@pytest.mark.parametrize("kind", ["mesh", "master", "ranging"])
@pytest.mark.parametrize(
    ("mistake", "words"),
    [
        ({"swap": (0, 3)}, "A1 and A4 seem swapped"),
        ({"move": 5}, "anchor A6"),
    ],
)
def test_mistakes_in_a_survey_are_named_and_give_no_wrong_fix(kind, mistake, words):
    site = simulated(SITES[kind][0], **SITES[kind][1])
    anchors = mistaken(site.anchors, **mistake)
    with collecting() as said:
        found = figures((owrcli.locate(site.log, anchors), site.truth))
    assert words in said[0] and found.ok > 0.95 and found.p50 <= 8 and found.far == 0
    if kind == "mesh":
        assert words in owrcli.calibrate(site.log, anchors).findings[0].text


def test_swaps_that_a_symmetric_layout_cannot_settle_are_both_named():
    site = simulated("office", duration_s=20.0)
    with collecting() as said:
        fixes = owrcli.locate(site.log, mistaken(site.anchors, swap=(0, 3)))
    tie = next(text for text in said if "several explanations" in text)
    assert "A1 and A4 seem swapped" in tie and "A5 and A8 seem swapped" in tie
    assert misleading(fixes, site.truth) <= 0.01 and share(fixes, "ok") < 0.2


@pytest.mark.slow
@pytest.mark.parametrize("name", ["office", "master"])
def test_an_anchor_that_is_moved_during_the_recording(name):
    site = simulated(name, bumped_m=(1.2, 0.9, 0), reflected_links=0)
    with collecting() as said:
        found = figures((owrcli.locate(site.log, site.anchors), site.truth))
    assert found.ok > 0.9 and found.p95 <= 25 and found.far <= 0.002
    said += [finding.text for finding in owrcli.calibrate(site.log, site.anchors).findings]
    assert " ".join(said).count("A3 was moved 1.") == 2


def test_the_shared_swap():
    log, anchors, truth = recording("faults/swapped-anchors")
    with collecting() as said:
        found = figures((owrcli.locate(log, anchors), truth))
    assert "A2 and A5 seem swapped" in said[0] and found.p50 <= 8 and found.far <= 0.005


@pytest.mark.parametrize(
    ("name", "log", "most_m"),
    [("nesl", "uplink.parquet", (0.15, 0.3)), ("ctu-room", "log.csv", (0.15, 0.3))],
)
@pytest.mark.slow
def test_real_sites(name, log, most_m):
    anchors = read_table(shared(f"field-logs/{name}") / "anchors.csv")
    found = surveyed(shared(f"field-logs/{name}") / log, heights(anchors))[0]
    error_m = after_a_rigid_fit_m(found, anchors)
    assert np.median(error_m) <= most_m[0] and error_m.max() <= most_m[1]
    assert np.all(error_m <= np.maximum(3 * np.linalg.norm(xyz(found, "sigma_"), axis=1), 0.3))


def ranges_between(anchors, both_ways):
    position_m = xyz(anchors)
    ids = values(anchors, "id")
    rng = np.random.default_rng(1)
    one, other = np.tile(np.nonzero(~np.eye(8, dtype=bool) if both_ways else np.tri(8, k=-1).T), 20)
    range_m = np.linalg.norm(position_m[one] - position_m[other], axis=1) + 0.3
    range_m += rng.normal(0, 0.03, len(one))
    time_s = np.arange(len(one)) / 50
    return pa.table({"tag": ids[one], "time": time_s, "anchor": ids[other], "range": range_m})


@pytest.mark.slow
@pytest.mark.parametrize("both_ways", [True, False])
def test_ranges_between_anchors_are_enough(both_ways):
    anchors = simulated("room").anchors
    ranges = ranges_between(anchors, both_ways)
    assert values(surveyed(ranges, None)[0], "id").tolist() == values(anchors, "id").tolist()
    found = surveyed(ranges, heights(anchors, 3))[0]
    assert np.abs(xyz(found) - xyz(anchors)).max() <= 0.08
    assert "anchor A5 stands at" in surveyed(ranges, mistaken(anchors, move=4))[1]


@pytest.mark.slow
@pytest.mark.parametrize("moving", [True, False])
def test_a_tag_among_ranges_between_anchors_is_not_listed(moving):
    anchors = simulated("room").anchors
    site = walk(xyz(anchors), low=(2, 2, 1), high=(9, 7, 1) if moving else (2, 2, 1), span_s=20)
    tables = [ranges_between(anchors, True), site.ranges]
    if moving:  # anchors may range to it too
        tables.append(site.ranges.rename_columns(["anchor", "time", "tag", "range"]))
    found = surveyed(pa.concat_tables(tables, promote_options="default"), None)[0]
    assert values(found, "id").tolist() == values(anchors, "id").tolist()


@pytest.mark.slow
@pytest.mark.parametrize("name", ["gesture-1", "gesture-3", "gesture-4"])
def test_a_real_tag_that_barely_moves_is_not_listed(name):
    log, anchors, _ = recording(f"field-logs/{name}")
    assert "8" not in values(surveyed(log, anchors)[0], "id")


def one_range_for_each_pair(position_m, long_m=0.0):
    one, other = np.triu_indices(len(position_m), 1)
    ids = np.array([f"A{n}" for n in range(len(position_m))])
    range_m = np.linalg.norm(position_m[one] - position_m[other], axis=1) + long_m
    ranges = {"time": one.astype(float), "tag": ids[one], "anchor": ids[other], "range": range_m}
    return pa.table(ranges), Anchors(ids.tolist(), position_m).table()


def test_a_checked_anchor_is_judged_against_the_others_entries():
    ranges, anchors = one_range_for_each_pair(CUBE)
    nudged = with_columns(anchors, x=CUBE[:, 0] + 0.05 * np.eye(8)[3])
    assert xyz(owrcli.survey(ranges, nudged), "sigma_").max() < 0.15


@pytest.mark.slow
@pytest.mark.parametrize("seed", [0, 4, 5])
def test_a_quarter_of_the_links_reflected_do_not_fold_a_survey(seed):
    rng = np.random.default_rng(seed)
    position_m = rng.uniform((0, 0, 0.3), (12, 9, 3), (9, 3))
    reflected = rng.random(36) < 0.25
    long_m = np.where(reflected, rng.uniform(0.5, 2, 36), 0.0) + rng.normal(0, 0.02, 36)
    ranges, anchors = one_range_for_each_pair(position_m, long_m)
    x_m, y_m = np.where(np.arange(9) < 3, position_m[:, :2].T, np.nan)
    with collecting():
        found = owrcli.survey(ranges, with_columns(anchors, x=x_m, y=y_m))
    assert np.abs(xyz(found) - position_m).max() < 0.2


def test_layouts_are_laid_together_on_their_known_places():
    known_m = np.where(np.arange(8)[:, None] < 1, CUBE, np.nan)
    moved_m = Datum(SITE.ids, known_m).onto(CUBE * 1.5, CUBE, np.ones(8))
    assert moved_m[0] == pytest.approx(CUBE[0], abs=0.001)


def test_a_wild_difference_does_not_stretch_a_baseline():
    measured = exact_arrivals(10 * PATH_M)
    measured.value_m[1] += 50
    assert _baselines_m(measured, 8)[0, 1] == pytest.approx(4, abs=0.4)


def test_the_places_of_tags_check_an_anchor_that_has_no_links():
    seen, model = arrivals_and_model(PATH_M)
    datum = Datum(SITE.ids, np.where(np.arange(8)[:, None] < 4, CUBE, np.nan))
    assert not _is_unchecked(first_fit(seen, model), seen.links, datum).any()
