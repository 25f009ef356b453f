"""The frame of a survey: what the known coordinates fix of it, and a choice for the rest."""

from dataclasses import dataclass
from functools import cached_property

import numpy as np

from owrcli.common import rigid
from owrcli.common.arrays import Bools, Floats
from owrcli.estimation.fixes.choice import SAME_PLACE_M
from owrcli.estimation.fixes.space import FLOOR_LEVEL_M, STOREY_M

# A known place counts this many times as much as a found one, when layouts are laid together.
_FIRMLY = 1e6


@dataclass(frozen=True)
class Datum:
    """`known_m` has a row for each anchor, with NaN for what is to be found."""

    ids: list[str]
    known_m: Floats

    @cached_property
    def held(self) -> Bools:
        return ~np.isnan(self.known_m)

    @cached_property
    def pinned(self) -> Bools:
        """Marks the anchors whose place on the floor is known."""
        return np.asarray(self.held[:, :2].all(axis=1))

    @property
    def is_level(self) -> bool:
        return bool(self.held[:, 2].sum() >= 3)

    @property
    def is_handed(self) -> bool:
        """Whether the known places tell the layout from its mirror image."""
        pinned_m = self.known_m[self.pinned, :2]
        if len(pinned_m) < 3:
            return False
        return bool(np.linalg.svd(pinned_m - pinned_m.mean(axis=0))[1][1] > SAME_PLACE_M)

    def onto(self, position_m: Floats, target_m: Floats, weight: Floats) -> Floats:
        """Move a layout onto another, in the ways that the known coordinates leave open."""
        axes, moved_m = 2 if self.is_level else 3, position_m.copy()
        weight = weight + _FIRMLY * self.pinned + 1e-9
        turn, shift_m = rigid.fit(position_m[:, :axes], target_m[:, :axes], weight, mirror=True)
        moved_m[:, :axes] = position_m[:, :axes] @ turn.T + shift_m
        return moved_m

    def placed(self, position_m: Floats, sound: Bools, flip: bool = False) -> Floats:
        """Return the layout in this frame. `sound` marks the anchors that may define it."""
        position_m = position_m.copy()
        if not self.is_level:
            position_m = self._levelled(position_m, sound, flip)
        first, second = self.markers(position_m, sound)
        plan_m = position_m[:, :2] - position_m[first, :2]
        x, y = plan_m[second] / (np.linalg.norm(plan_m[second]) + 1e-9)
        plan_m = plan_m @ np.array([[x, -y], [y, x]])
        plan_m[:, 1] *= 1 if plan_m[sound, 1].sum() >= 0 else -1
        if self.pinned.sum() == 1:
            plan_m += self.known_m[first, :2]
        elif self.pinned.any():
            turn, shift_m = rigid.fit(
                plan_m[self.pinned], self.known_m[self.pinned, :2], mirror=self.is_handed
            )
            plan_m = plan_m @ turn.T + shift_m
        position_m[:, :2] = plan_m
        return np.where(self.held, self.known_m, position_m)

    def markers(self, position_m: Floats, sound: Bools) -> tuple[int, int]:
        """Return the anchor at the origin, and the first that is well away from it."""
        first = int(np.argmax(2 * self.pinned + sound))
        apart_m = np.linalg.norm((position_m - position_m[first])[:, :2], axis=1) * sound
        return first, int(np.argmax(apart_m >= apart_m.max() / 3))

    def _levelled(self, position_m: Floats, sound: Bools, flip: bool) -> Floats:
        """The direction in which the anchors are spread least is taken for the vertical."""
        position_m = position_m - position_m[sound].mean(axis=0)
        directions = np.linalg.eigh(position_m[sound].T @ position_m[sound])[1]
        position_m = position_m @ directions[:, ::-1]
        height_m, given = position_m[:, 2], self.held[:, 2]
        # Most anchors are mounted high.
        height_m *= (1 if np.median(height_m[sound]) >= 0 else -1) * (-1 if flip else 1)
        if given.any():
            height_m += np.mean((self.known_m[:, 2] - height_m)[given])
        elif np.ptp(height_m[sound]) < FLOOR_LEVEL_M:  # at z = 0 they would pass for floor anchors
            height_m += STOREY_M
        else:
            height_m -= height_m[sound].min()
        return np.asarray(position_m)

    def open_motions(self, position_m: Floats) -> Floats:
        """Return the small rigid motions that keep every known coordinate, one in each column."""
        about_m, axes = position_m - position_m.mean(axis=0), np.eye(3)
        shifts = [np.tile(axis, len(about_m)) for axis in axes]
        turns = [np.cross(axis, about_m).ravel() for axis in axes]
        motions = np.linalg.qr(np.array(shifts + turns).T)[0]
        strength, mixes = np.linalg.eigh(motions[self.held.ravel()].T @ motions[self.held.ravel()])
        return np.asarray(motions @ mixes[:, np.isclose(strength, 0)])

    def describe(self, position_m: Floats, sound: Bools) -> str | None:
        """Say what was chosen, if anything was."""
        first, second = (self.ids[n] for n in self.markers(position_m, sound))
        chosen = []
        if not self.pinned.any():
            chosen.append(f"{first} is at x = y = 0")
        if self.pinned.sum() < 2:
            chosen.append(f"x runs from {first} towards {second}")
        if not self.is_level:
            chosen.append("z is the direction in which the anchors are spread least")
        if not self.held[:, 2].any():
            chosen.append(f"the lowest is at z = {position_m[sound, 2].min():z.1f}")
        if not chosen and self.is_handed:
            return None
        picked = f", so one was picked: {'; '.join(chosen)}" if chosen else ""
        return (
            f"Too little is known to fix the frame{picked}. The mirror image fits as well. To "
            "settle it, give every anchor's height, and x and y for three that are not in a line."
        )
