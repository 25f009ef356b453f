"""What the anchors' layout implies of where a tag may be."""

import numpy as np
import pytest

from owrcli.estimation.fixes.space import Space
from owrcli.formats.anchors import Anchors


def space_of(points):
    return Space(Anchors([f"A{n}" for n in range(len(points))], np.array(points, dtype=float)))


def rectangle(width_m, low_m, high_m):
    return [(0, 0, low_m), (width_m, 0, high_m), (width_m, width_m, low_m), (0, width_m, high_m)]


@pytest.mark.parametrize(
    ("width_m", "step_m", "flat"), [(8, 0.4, True), (3, 1.2, False), (60, 3, False)]
)
def test_anchors_are_flat_by_their_spacing_and_in_metres(width_m, step_m, flat):
    assert space_of(rectangle(width_m, 3, 3 + step_m)).is_flat == flat


def test_anchors_that_are_nearly_in_a_line_are_no_plane():
    space = space_of([(0, 0, 3), (10, 0.1, 3), (20, 0, 3), (30, 0.1, 3)])
    assert space.is_line and not space.is_flat


@pytest.mark.parametrize(("level_m", "side", "is_open"), [(0.3, 1, 0), (1.5, -1, 1), (2.5, -1, 0)])
def test_the_anchors_level_implies_the_side(level_m, side, is_open):
    space = space_of(rectangle(8, level_m, level_m))
    assert (space.side, space.side_is_open) == (side, is_open)
