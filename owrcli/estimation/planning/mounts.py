"""The places where an anchor could be mounted: on the ceiling, and high or low on a wall."""

import numpy as np

from owrcli.common.arrays import Floats, spread_evenly
from owrcli.estimation.planning.floor import Floor

# An antenna stands this far off its wall.
_STAND_OFF_M = 0.2
# A low anchor is this far under the tags, which for most is about knee height.
_UNDER_THE_TAGS_M = 0.5
# For speed, at most this many places are tried on the ceiling, round the edge and on other walls.
_MOST_ON_THE_CEILING = 300
_MOST_ROUND_THE_EDGE = 100
_MOST_ON_WALLS = 300


def mounts_m(floor: Floor, ceiling_m: float, on_two_levels: bool) -> Floats:
    """Return the places, as x, y and z. The floor's edge is taken to be a wall."""
    inset_m = np.minimum(_STAND_OFF_M, (floor.high_m - floor.low_m) / 4)
    low_m = floor.low_m + inset_m
    high_m = floor.high_m - inset_m
    corners_m = np.array([low_m, (high_m[0], low_m[1]), high_m, (low_m[0], high_m[1])])
    step_m = 2 * np.sum(high_m - low_m) / _MOST_ROUND_THE_EDGE
    on_walls = [
        _along(start_m, end_m, step_m, ceiling_m)
        for start_m, end_m in zip(corners_m, np.roll(corners_m, -1, axis=0), strict=True)
    ]
    on_walls.append(_beside_the_walls(floor, step_m, ceiling_m))
    places = [*on_walls, _at_height(floor.cells_m(_MOST_ON_THE_CEILING), ceiling_m)]
    if on_two_levels:
        places += [_at_height(part, floor.height_m - _UNDER_THE_TAGS_M) for part in on_walls]
    places_m: Floats = np.unique(np.vstack(places).round(2), axis=0)
    return places_m[~floor.walls.touch(places_m, _STAND_OFF_M / 2)]


def _beside_the_walls(floor: Floor, step_m: float, ceiling_m: float) -> Floats:
    """Return places on both sides of each wall, at its top, as far as they are over the floor."""
    walls = floor.walls
    places: list[Floats] = [np.zeros((0, 3))]
    for start_m, end_m, top_m in zip(walls.start_m, walls.end_m, walls.top_m, strict=True):
        along = (end_m - start_m) / np.linalg.norm(end_m - start_m)
        left = np.array([-along[1], along[0]])
        # They keep clear of the wall's ends, where another wall may meet it.
        first_m = start_m + _STAND_OFF_M * along
        last_m = end_m - _STAND_OFF_M * along
        for off_m in (_STAND_OFF_M * left, -_STAND_OFF_M * left):
            line_m = _along(first_m + off_m, last_m + off_m, step_m, min(top_m, ceiling_m))
            is_inside = (line_m[:, :2] > floor.low_m) & (line_m[:, :2] < floor.high_m)
            places.append(line_m[is_inside.all(axis=1)])
    places_m = np.vstack(places)
    return places_m[spread_evenly(len(places_m), _MOST_ON_WALLS)]


def _along(start_m: Floats, end_m: Floats, step_m: float, z_m: float) -> Floats:
    """Return places from one end of a line to the other, about a step apart."""
    steps = np.ceil(np.linalg.norm(end_m - start_m) / step_m)
    return _at_height(np.linspace(start_m, end_m, int(min(steps, _MOST_ON_WALLS)) + 1), z_m)


def _at_height(places_m: Floats, z_m: float) -> Floats:
    return np.pad(places_m[:, :2], ((0, 0), (0, 1)), constant_values=z_m)
