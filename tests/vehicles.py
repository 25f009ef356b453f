"""A vehicle with tags and wheels, which shares no code with the fit."""

from dataclasses import dataclass, replace
from functools import cached_property

import numpy as np
import pyarrow as pa

from tests.support import values, xyz

START_S = 1_760_000_000.0
ANCHORS_M = np.array(
    [
        (0, 0, 0.4),
        (24, 0, 3.5),
        (24, 18, 0.4),
        (0, 18, 3.5),
        (12, -1, 3.5),
        (12, 19, 2.0),
    ]
)
ANCHORS = pa.table({"id": list("ABCDEF")} | dict(zip("xyz", ANCHORS_M.T, strict=True)))
_STEP_S = 0.01


@dataclass(frozen=True)
class Vehicle:
    """It drives from one random place to the next, and stops and reverses at times."""

    seed: int = 1
    duration_s: float = 60.0
    arms_m: tuple = ((0.4, 0.1, 1.0),)  # of its tags, from the axle's middle on the floor
    round_s: float = 0.2
    noise_m: float = 0.05
    lasting_m: float = 0.05
    wheel_step_s: float = 0.02
    speed_scale: float = 1.04
    yaw_scale: float = 0.95
    bias_rad_s: float = 0.01
    lag_s: float = 0.2
    parked_s: tuple = (0, 0)
    reversing_s: float = 2.0  # in every 32

    def but(self, **changes):
        return replace(self, **changes)

    @cached_property
    def motion(self):
        """Return the times, and at each the axle's place, the yaw, the speed and the yaw rate."""
        rng = np.random.default_rng([self.seed, 0])
        time_s = np.arange(-2, self.duration_s + 2, _STEP_S)
        place, yaw, speed, turn = 12 + 9j, rng.uniform(-3, 3), 0.0, 0.0
        goal = place
        rows = []
        for now_s in time_s:
            if abs(goal - place) < 2:
                goal = complex(rng.uniform(4, 20), rng.uniform(4, 14))
                cruise = rng.uniform(0.6, 1.5)
            wanted_speed = cruise
            if now_s > 0 and 14 <= now_s % 32 < 16 + self.reversing_s:
                wanted_speed = 0.0 if now_s % 32 < 16 else -0.5
            wanted_turn = np.clip(np.angle((goal - place) / np.exp(1j * yaw)), -0.8, 0.8)
            if self.parked_s[0] - 3 < now_s < self.parked_s[1]:
                wanted_speed = 0.0
            speed += 2 * _STEP_S * (wanted_speed - speed)
            turn += 3 * _STEP_S * (wanted_turn * min(abs(speed), 1) - turn)
            place += _STEP_S * speed * np.exp(1j * (yaw + _STEP_S * turn / 2))
            yaw += _STEP_S * turn
            rows.append((place, yaw, speed, turn))
        place, *others = np.array(rows).T
        return time_s, place, *(one.real for one in others)

    def yaw_at(self, time_s):
        return np.interp(time_s, self.motion[0], self.motion[2])

    def place_m(self, time_s, arm_m):
        place = np.interp(time_s, *self.motion[:2])
        place += complex(*arm_m[:2]) * np.exp(1j * self.yaw_at(time_s))
        return np.column_stack([place.real, place.imag, np.full(len(place), arm_m[2])])

    @cached_property
    def ranges(self):
        """The tags take turns. Half of each lasting error's variance is shared by them all."""
        rng = np.random.default_rng([self.seed, 1])
        knots_s = np.arange(0, self.duration_s + 4, 3.0)

        def lasting(time_s, at_knots):
            return np.column_stack([np.interp(time_s, knots_s, one) for one in at_knots.T])

        shape = (len(knots_s), len(ANCHORS_M))
        shared = rng.normal(size=shape)
        tables = []
        for n, arm_m in enumerate(self.arms_m):
            time_s = np.arange(n * self.round_s / len(self.arms_m), self.duration_s, self.round_s)
            range_m = np.linalg.norm(self.place_m(time_s, arm_m)[:, None] - ANCHORS_M, axis=2)
            range_m += rng.normal(0, self.noise_m, range_m.shape)
            range_m += self.lasting_m * lasting(time_s, shared + rng.normal(size=shape)) / 2**0.5
            columns = {
                "tag": [f"T{n + 1}"] * range_m.size,
                "time": START_S + time_s.repeat(len(ANCHORS_M)),
                "anchor": ANCHORS["id"].to_pylist() * len(time_s),
                "range": range_m.ravel(),
            }
            tables.append(pa.table(columns))
        return pa.concat_tables(tables).sort_by("time")

    @cached_property
    def odometry(self):
        rng = np.random.default_rng([self.seed, 2])
        time_s = np.arange(0, self.duration_s, self.wheel_step_s)
        speed, turn = (np.interp(time_s, self.motion[0], one) for one in self.motion[3:])
        noise = rng.normal(size=(2, len(time_s))) / np.sqrt(self.wheel_step_s)
        return pa.table(
            {
                "tag": ["T1"] * len(time_s),
                "time": START_S + time_s + self.lag_s,
                "speed": self.speed_scale * speed + 0.005 * noise[0],
                "yaw_rate": self.yaw_scale * turn + self.bias_rad_s + 0.003 * noise[1],
            }
        )

    @property
    def bodies(self):
        tags = [f"T{n + 1}" for n in range(len(self.arms_m))]
        places = dict(zip("xyz", np.array(self.arms_m, dtype=float).T, strict=True))
        return pa.table({"body": ["cart"] * len(tags), "tag": tags} | places)

    def truth(self, name="cart", arm_m=(0, 0, 0)):
        time_s = np.arange(0, self.duration_s, 0.05)
        half = self.yaw_at(time_s) / 2
        columns = {"tag": [name] * len(time_s), "time": START_S + time_s}
        columns |= dict(zip("xyz", self.place_m(time_s, arm_m).T, strict=True))
        columns |= {"qx": 0 * half, "qy": 0 * half, "qz": np.sin(half), "qw": np.cos(half)}
        return pa.table(columns)

    def errors(self, rows):
        """Return the errors of rows that are of the cart, or else of its first tag."""
        time_s = values(rows, "time") - START_S
        arm_m = (0, 0, 0) if rows["tag"][0].as_py() == "cart" else self.arms_m[0]
        yaw = values(rows, "yaw") if "yaw" in rows.column_names else np.nan * time_s
        sigma = values(rows, "sigma_yaw") if "yaw" in rows.column_names else yaw
        return Errors(
            time_s=time_s,
            position_m=xyz(rows) - self.place_m(time_s, arm_m),
            sigma_m=xyz(rows, "sigma_"),
            yaw_deg=np.angle(np.exp(1j * (yaw - self.yaw_at(time_s))), deg=True),
            sigma_deg=np.degrees(sigma),
        )


@dataclass(frozen=True)
class Errors:
    time_s: np.ndarray
    position_m: np.ndarray
    sigma_m: np.ndarray
    yaw_deg: np.ndarray
    sigma_deg: np.ndarray

    def between(self, start_s, end_s):
        inside = (self.time_s > start_s) & (self.time_s < end_s)
        return Errors(*(one[inside] for one in vars(self).values()))

    @property
    def rms_m(self):
        return np.sqrt(np.nanmean(np.sum(self.position_m[:, :2] ** 2, axis=1)))

    @property
    def cover(self):
        """The share of rows within their 95% bounds, on the worse axis of the floor."""
        return np.mean(np.abs(self.position_m) <= 1.96 * self.sigma_m, axis=0)[:2].min()

    @property
    def rms_deg(self):
        return np.sqrt(np.nanmean(self.yaw_deg**2))

    @property
    def yaw_cover(self):
        """The same for the rows that have a yaw."""
        known = ~np.isnan(self.yaw_deg)
        return np.mean(np.abs(self.yaw_deg[known]) <= 1.96 * self.sigma_deg[known])


def during(table, start_s, end_s):
    time_s = values(table, "time") - START_S
    return (time_s > start_s) & (time_s < end_s)
