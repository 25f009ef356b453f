"""Walls, racks and other obstacles, each a straight line on the floor plan with a height."""

from collections.abc import Iterator
from dataclasses import dataclass, field

import numpy as np

from owrcli.common.arrays import Bools, Floats
from owrcli.errors import OwrError
from owrcli.formats.arrow import floats
from owrcli.formats.columns.layout import TableRequest
from owrcli.formats.containers.typed import TableInput
from owrcli.formats.opening import open_table
from owrcli.formats.options import Reading
from owrcli.formats.tables import WALLS

# Every path is tested against every wall, so there must not be too many.
MAX_WALLS = 1_000
# A radio this close to a wall's line is mounted on it, and sees both of its sides.
_ON_THE_WALL_M = 0.02
# A wall that is longer, or higher, was not measured in metres.
_LONGEST_M = 2_000.0
_HIGHEST_M = 100.0


@dataclass(frozen=True)
class Walls:
    """Each wall runs from `start_m` to `end_m`, as x and y, and up to the z in `top_m`."""

    start_m: Floats = field(default_factory=lambda: np.zeros((0, 2)))
    end_m: Floats = field(default_factory=lambda: np.zeros((0, 2)))
    top_m: Floats = field(default_factory=lambda: np.zeros(0))  # infinite if it reaches the ceiling

    def __len__(self) -> int:
        return len(self.top_m)

    def block(self, one_m: Floats, other_m: Floats) -> Bools:
        """Mark the paths that go through any wall. Their ends are as for `crossings`."""
        blocked = np.zeros(np.broadcast_shapes(one_m.shape, other_m.shape)[:-1], dtype=bool)
        for crosses in self.crossings(one_m, other_m):
            blocked |= crosses
        return blocked

    def touch(self, places_m: Floats, within_m: float) -> Bools:
        """Mark the places that are this near a wall, and not above it."""
        touches = np.zeros(len(places_m), dtype=bool)
        for start_m, end_m, top_m in zip(self.start_m, self.end_m, self.top_m, strict=True):
            length_m = np.linalg.norm(end_m - start_m)
            along_m, left_m = _in_axes_of(start_m, (end_m - start_m) / length_m, places_m)
            past_m = along_m - np.clip(along_m, 0, length_m)
            touches |= (np.hypot(past_m, left_m) < within_m) & (places_m[:, 2] <= top_m)
        return touches

    def crossings(self, one_m: Floats, other_m: Floats) -> Iterator[Bools]:
        """Yield, for each wall, a mark on the paths that go through it.

        The paths' ends have x, y and z on their last axis, and are broadcast. If they are s and t
        to the left of a wall's line, the path meets that line at the share s / (s - t) of its way.
        """
        for start_m, end_m, top_m in zip(self.start_m, self.end_m, self.top_m, strict=True):
            length_m = np.linalg.norm(end_m - start_m)
            along = (end_m - start_m) / length_m
            one_along_m, one_left_m = _in_axes_of(start_m, along, one_m)
            other_along_m, other_left_m = _in_axes_of(start_m, along, other_m)
            crosses = one_left_m * other_left_m < 0
            with np.errstate(divide="ignore", invalid="ignore"):  # where it does not cross
                share = one_left_m / (one_left_m - other_left_m)
                met_along_m = one_along_m + share * (other_along_m - one_along_m)
                # A little more than its length, so that no path slips through a corner.
                crosses &= np.abs(met_along_m - length_m / 2) <= length_m / 2 + _ON_THE_WALL_M
                if np.isfinite(top_m):
                    crosses &= one_m[..., 2] + share * (other_m[..., 2] - one_m[..., 2]) < top_m
            yield crosses


def _in_axes_of(start_m: Floats, along: Floats, place_m: Floats) -> tuple[Floats, Floats]:
    """Return how far each place is along a wall, and how far to its left."""
    from_start_m = place_m[..., :2] - start_m
    left_m = from_start_m @ np.array([-along[1], along[0]])
    return from_start_m @ along, np.where(np.abs(left_m) <= _ON_THE_WALL_M, 0.0, left_m)


def read_walls(given: TableInput | None, reading: Reading) -> Walls:
    """Read --walls, if it is given. A garbled line is an error, since it would open a way."""
    if given is None:
        return Walls()
    reader = open_table(given, TableRequest([WALLS]), reading)
    batch = reader.read_all(strict=True, enough=MAX_WALLS + 1)
    table = batch.table
    if len(table) > MAX_WALLS:
        raise OwrError(
            f"{reader.name} has too many walls; the limit is {MAX_WALLS:,}. Draw each rack as one "
            "line, or plan one part of the site at a time."
        )
    start_m = np.stack([floats(table, "x0"), floats(table, "y0")], axis=1)
    end_m = np.stack([floats(table, "x1"), floats(table, "y1")], axis=1)
    top_m = floats(table, "height")
    length_m = np.linalg.norm(end_m - start_m, axis=1)
    unit_advice = "so it is not in metres. Give --unit walls=mm, or the unit that it is in."
    problems = {
        "this wall begins and ends at one place. Give its two ends.": length_m == 0,
        f"this wall is over {_LONGEST_M:,.0f} long, {unit_advice}": length_m > _LONGEST_M,
        f"this wall is over {_HIGHEST_M:g} high, {unit_advice}": top_m > _HIGHEST_M,
        "this wall's height is not above 0. Leave it empty for one that reaches the ceiling.": (
            top_m <= 0
        ),
    }
    for problem, is_wrong in problems.items():
        if is_wrong.any():
            raise OwrError(f"{reader.where(batch.lines[is_wrong.argmax()])}: {problem}")
    return Walls(start_m, end_m, np.where(np.isnan(top_m), np.inf, top_m))
