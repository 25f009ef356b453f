"""The coordinate frame of a survey: what the known coordinates fix, and a choice for the rest.

Distances show a layout's shape, but not where it is, how it is turned, or whether it is mirrored.
A layout has a row of x, y and z for each anchor. `connected` marks the anchors that measurements
join to the rest, and only those take part in a choice.
"""

from dataclasses import dataclass
from functools import cached_property

import numpy as np

from owrcli.common import rigid
from owrcli.common.arrays import Bools, Floats
from owrcli.estimation.fixes.space import FLOOR_LEVEL_M, STOREY_M

# A known place counts this many times as much as a found one, when layouts are laid together.
_PINNED_WEIGHT = 1e6
# Known places that spread less than this across a line do not tell its two sides apart.
_OFF_LINE_M = 0.3


@dataclass(frozen=True)
class Datum:
    """The coordinates that were given. `known_m` is a layout, with NaN for what is to be found."""

    ids: list[str]
    known_m: Floats

    @cached_property
    def held(self) -> Bools:
        """Marks the coordinates that are known."""
        return ~np.isnan(self.known_m)

    @cached_property
    def pinned(self) -> Bools:
        """Marks the anchors whose place on the floor is known."""
        return np.asarray(self.held[:, :2].all(axis=1))

    @property
    def is_level(self) -> bool:
        """Whether enough heights are known to fix the vertical."""
        return bool(np.count_nonzero(self.held[:, 2]) >= 3)

    @property
    def is_handed(self) -> bool:
        """Whether the known places tell the layout from its mirror image."""
        pinned_m = self.known_m[self.pinned, :2]
        if len(pinned_m) < 3:
            return False
        _, across_m = np.linalg.svd(pinned_m - pinned_m.mean(axis=0)).S
        return bool(across_m > _OFF_LINE_M)

    def onto(self, position_m: Floats, target_m: Floats, weight: Floats) -> Floats:
        """Move a layout onto another, in the ways that the known coordinates leave open."""
        axes = 2 if self.is_level else 3
        weight = np.where(self.pinned, weight + _PINNED_WEIGHT, weight) + 1e-9
        turn, shift_m = rigid.fit(position_m[:, :axes], target_m[:, :axes], weight, mirror=True)
        moved_m = position_m.copy()
        moved_m[:, :axes] = position_m[:, :axes] @ turn.T + shift_m
        return moved_m

    def align(self, position_m: Floats, connected: Bools, upside_down: bool = False) -> Floats:
        """Return the layout in this frame, with the known coordinates put in.

        `upside_down` takes the less likely way up, where the known heights leave that open.
        """
        position_m = position_m.copy()
        if not self.is_level:
            position_m = self._level(position_m, connected, upside_down)
        position_m[:, :2] = self._xy_in_frame_m(position_m, connected)
        return np.where(self.held, self.known_m, position_m)

    def open_motions(self, position_m: Floats) -> Floats:
        """Return the small rigid motions that keep every known coordinate, one in each column."""
        centred_m = position_m - position_m.mean(axis=0)
        shifts = [np.tile(axis, len(centred_m)) for axis in np.eye(3)]
        turns = [np.cross(axis, centred_m).ravel() for axis in np.eye(3)]
        motions = np.linalg.qr(np.array(shifts + turns).T).Q
        # The open ones are the null space of what the motions do to the known coordinates.
        held = self.held.ravel()
        strength, mixes = np.linalg.eigh(motions[held].T @ motions[held])
        return np.asarray(motions @ mixes[:, np.isclose(strength, 0)])

    def describe(self, position_m: Floats, connected: Bools) -> str | None:
        """Say what was chosen, if anything was."""
        origin, on_x_axis = self._axis_anchors(position_m, connected)
        choices = []
        if not self.pinned.any():
            choices.append(f"{self.ids[origin]} is at x = y = 0")
        if np.count_nonzero(self.pinned) < 2:
            choices.append(f"x runs from {self.ids[origin]} towards {self.ids[on_x_axis]}")
        if not self.is_level:
            choices.append("z is the direction in which the anchors are spread least")
        if not self.held[:, 2].any():
            choices.append(f"the lowest is at z = {position_m[connected, 2].min():z.1f}")
        if not choices and self.is_handed:
            return None
        picked = f", so one was picked: {'; '.join(choices)}" if choices else ""
        return (
            f"Too little is known to fix the frame{picked}. The mirror image fits as well. To "
            "settle it, give every anchor's height, and x and y for three that are not in a line."
        )

    def _axis_anchors(self, position_m: Floats, connected: Bools) -> tuple[int, int]:
        """Return the anchor at the origin, and the first that is well away from it."""
        preference = np.select([self.pinned & connected, self.pinned, connected], [3, 2, 1])
        origin = int(np.argmax(preference))
        apart_m = np.linalg.norm((position_m - position_m[origin])[:, :2], axis=1)
        apart_m[~connected] = 0
        return origin, int(np.argmax(apart_m >= apart_m.max() / 3))

    def _xy_in_frame_m(self, position_m: Floats, connected: Bools) -> Floats:
        """Return a level layout's x and y in this frame.

        It is first put with one anchor at the origin, another on the x axis, and their centroid at
        positive y. Then it is moved onto the known places, as far as there are any.
        """
        origin, on_x_axis = self._axis_anchors(position_m, connected)
        plan_m = position_m[:, :2] - position_m[origin, :2]
        cos, sin = plan_m[on_x_axis] / (np.linalg.norm(plan_m[on_x_axis]) + 1e-9)
        plan_m = plan_m @ np.array([[cos, -sin], [sin, cos]])
        if plan_m[connected, 1].sum() < 0:
            plan_m[:, 1] *= -1

        if np.count_nonzero(self.pinned) == 1:
            plan_m += self.known_m[origin, :2]
        elif self.pinned.any():
            pinned_m = self.known_m[self.pinned, :2]
            turn, shift_m = rigid.fit(plan_m[self.pinned], pinned_m, mirror=self.is_handed)
            plan_m = plan_m @ turn.T + shift_m
        return np.asarray(plan_m)

    def _level(self, position_m: Floats, connected: Bools, upside_down: bool) -> Floats:
        """Return the layout with z along the direction in which the anchors are spread least."""
        centred_m = position_m - position_m[connected].mean(axis=0)
        _, directions = np.linalg.eigh(centred_m[connected].T @ centred_m[connected])
        level_m = centred_m @ directions[:, ::-1]
        height_m = level_m[:, 2]  # a view, so what follows changes the layout
        if np.median(height_m[connected]) < 0:  # most anchors are mounted high
            height_m *= -1
        if upside_down:
            height_m *= -1

        given = self.held[:, 2]
        if given.any():
            height_m += np.mean((self.known_m[:, 2] - height_m)[given])
        elif np.ptp(height_m[connected]) < FLOOR_LEVEL_M:
            height_m += STOREY_M  # at z = 0 they would pass for floor anchors
        else:
            height_m -= height_m[connected].min()
        return np.asarray(level_m)
