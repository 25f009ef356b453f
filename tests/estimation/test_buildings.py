"""Tags on both sides of the anchors' plane, and paths that go through floors."""

from itertools import product

import numpy as np
import pytest

from tests.planting import accused
from tests.support import each_seed, figures, misleading, share, slow, values, xyz
from tests.walks import BOX, together, walk

GALLERY = [(0, 0, 6), (16, 0, 6), (16, 12, 6), (0, 12, 6)]
GALLERY += [(8, 0, 5), (16, 6, 5), (8, 12, 5), (0, 6, 5)]
TRIPODS = [(0, 0, 1.5), (20, 0, 1.5), (20, 15, 1.5), (0, 15, 1.5)]
STOREY_M = 3.5
STOREYS = [(x, y, 2.8 + STOREY_M * n) for n, x, y in product(range(3), (0, 10, 20), (0, 14))]


@each_seed
@pytest.mark.parametrize("bounds", [None, slow((0, 0, 0, 16, 12, 11))])
def test_each_tag_gets_its_own_side_of_the_anchors(seed, bounds):
    walks = [
        walk(GALLERY, 10 * seed + n, (2, 2, z_m), (14, 10, z_m), span_s=40)
        for n, z_m in enumerate([1, 1, 1, 9.5, 9.5])
    ]
    positions, truth = together(walks, bounds=bounds)
    assert share(positions.table, "ok") > 0.9
    assert misleading(positions.table, truth) <= 0.01
    assert accused(positions) == set()
    assert [one.tags for one in positions.findings if one.code == "other_side"] == [["T4", "T5"]]


@each_seed
@pytest.mark.parametrize("command", ["track", slow("locate")])
def test_a_drone_that_rises_through_the_anchors_plane(seed, command):
    def flight_m(time_s):
        z_m = np.interp(time_s, [5, 20], [0.1, 9])
        turn = 0.2 * time_s + seed
        return np.stack([10 + 4 * np.cos(turn), 7 + 3 * np.sin(turn), z_m], axis=1)

    positions, truth = together([walk(TRIPODS, seed, path=flight_m, span_s=40)], command)
    assert share(positions.table, "ok", "horizontal") > 0.9
    assert misleading(positions.table, truth) <= 0.01
    assert accused(positions) == set()


@pytest.mark.parametrize("bounds", [(0, 0, 0, 20, 15, 12), slow((0, 0, -6, 20, 15, 12))])
def test_bounds_that_hold_both_sides_are_not_overruled_by_an_assumed_one(bounds):
    high = np.add(TRIPODS, (0, 0, 2))  # over people's heads, so that tags are assumed to be below
    positions, truth = together([walk(high, 1, (4, 4, 6), (16, 11, 6), span_s=20)], bounds=bounds)
    assert share(positions.table, "ok", "horizontal") > 0.9
    assert misleading(positions.table, truth) == 0


def through_slabs(seed, excess_m):
    """A tag on each storey, which hears the anchors of the next storeys too."""
    walks = []
    for storey in range(3):
        z_m = 1.1 + STOREY_M * storey
        site = walk(STOREYS, 10 * seed + storey, (2, 2, z_m), (18, 12, z_m), rate_hz=5, span_s=30)
        slabs = np.abs(site.anchor // 6 - storey)
        walks.append(site.plus(excess_m * slabs).where(slabs < 2))
    return together(walks)


@each_seed
def test_the_excess_of_a_path_through_a_floor_is_found_and_taken_off(seed):
    positions, truth = through_slabs(seed, 0.2)
    found = figures((positions.table, truth))
    assert found.ok > 0.95 and found.rms < 10 and found.covered > 0.9
    assert accused(positions) == set()
    (finding,) = [one for one in positions.findings if one.code == "slabs"]
    assert "3 storeys" in finding.text
    assert float(finding.text.split("reads ")[1].split()[0]) == pytest.approx(20, abs=3)


@pytest.mark.slow
def test_galleries_with_no_floor_between_them_get_no_finding():
    positions, truth = through_slabs(1, 0.0)
    assert figures((positions.table, truth)).rms < 10
    assert [one.code for one in positions.findings if one.level != "note"] == []


def test_a_room_with_high_and_low_anchors_is_one_storey_whatever_its_datum():
    site = walk(BOX, span_s=10)
    near = together([site])[0].table
    far = together([site.surveyed(lambda position_m: np.add(position_m, (0, 0, 312)))])[0].table
    np.testing.assert_allclose(xyz(far) - (0, 0, 312), xyz(near), atol=1e-3)
    np.testing.assert_allclose(values(far, "sigma_z"), values(near, "sigma_z"), rtol=0.01)
