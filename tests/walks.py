"""A tag that walks and ranges to each anchor in turn, as a hobby kit's does."""

from dataclasses import dataclass, replace

import numpy as np
import pyarrow as pa

import owrcli
from tests.support import collecting, with_columns, xyz

CEILING = [(0, 0, 2.4), (8, 0, 2.4), (8, 6, 2.4), (0, 6, 2.4)]
SIX_ON_THE_CEILING = [*CEILING, (4, -0.3, 2.5), (4.4, 6.4, 2.5)]
BOX = [(0, 0, 0.3), (8, 0, 2.6), (8, 6, 0.3), (0, 6, 2.6), (4, -0.3, 2.6), (4.4, 6.4, 0.3)]
HIGH_AND_LOW = [
    (0, 0, 0.3),
    (8, 0.4, 2.6),
    (8.3, 6, 0.3),
    (0.4, 6.2, 2.6),
    (4, -0.3, 2.5),
    (4.4, 6.4, 0.5),
]
HALL = [(0, 0, 0.4), (16, 0, 3), (16, 12, 0.4), (0, 12, 3)]
HALL += [(8, 0, 2.8), (16, 6, 1.4), (8, 12, 0.6), (0, 6, 2.2)]
START_S = 1_760_000_000


@dataclass(frozen=True)
class Walk:
    """`anchor`, `time_s` and `range_m` have a row for each range."""

    anchors: pa.Table
    truth: pa.Table
    anchor: np.ndarray
    time_s: np.ndarray
    range_m: np.ndarray

    @property
    def ranges(self):
        names = np.array(self.anchors["id"].to_pylist())[self.anchor]
        columns = {"time": self.time_s, "anchor": names, "range": self.range_m}
        return pa.table({"tag": ["T"] * len(names)} | columns)

    @property
    def since_s(self):
        return self.time_s - START_S

    def plus(self, added_m):
        return replace(self, range_m=self.range_m + added_m)

    def where(self, kept):
        rows = {name: getattr(self, name)[kept] for name in ("anchor", "time_s", "range_m")}
        return replace(self, **rows)

    def surveyed(self, change):
        """Return the walk with `change` applied to the anchors' coordinates."""
        position_m = change(xyz(self.anchors))
        columns = dict(zip("xyz", position_m.T.copy(), strict=True))
        return replace(self, anchors=with_columns(self.anchors, **columns))

    def solved(self, command=owrcli.track, **options):
        """Return the rows, and all that was said."""
        with collecting() as said:
            rows = command(self.ranges, self.anchors, **options)
        return rows, " ".join(said)


def walk(
    anchors_m=CEILING,
    seed=1,
    low=(1, 1, 1),
    high=(7, 5, 1),
    rate_hz=10.0,
    span_s=60.0,
    pace=1.0,
    path=None,
    spacing_s=None,
):
    """The tag wanders in the box from `low` to `high`. Ranges have 5 cm of noise and 2% loss."""
    rng, anchors_m = np.random.default_rng(seed), np.array(anchors_m, dtype=float)
    turn, phase = pace * rng.uniform(0.1, 0.35, (2, 3, 1)), rng.uniform(0, 2 * np.pi, (2, 3, 1))

    def wander_m(time_s):
        share = 0.5 + np.sin(turn * time_s + phase).sum(axis=0).T / 4
        return low + share * np.subtract(high, low)

    place_m, count = path or wander_m, len(anchors_m)
    round_, anchor = np.divmod(np.arange(int(span_s * rate_hz) * count), count)
    time_s = round_ / rate_hz + anchor * (spacing_s or 1 / rate_hz / count)
    range_m = np.linalg.norm(place_m(time_s) - anchors_m[anchor], axis=1)
    range_m += rng.normal(0, 0.05, len(anchor))
    ids, known_s = [f"A{n + 1}" for n in range(count)], np.arange(-1, span_s + 1, 0.02)
    truth = {"tag": ["T"] * len(known_s), "time": START_S + known_s}
    return Walk(
        anchors=pa.table({"id": ids} | dict(zip("xyz", anchors_m.T, strict=True))),
        truth=pa.table(truth | dict(zip("xyz", place_m(known_s).T, strict=True))),
        anchor=anchor,
        time_s=START_S + time_s,
        range_m=range_m,
    ).where(rng.random(len(anchor)) > 0.02)


def together(walks, command="track", **options):
    """Solve walks on one site as the tags T1, T2 and so on. Return the positions and the truth."""

    def joined(tables):
        return pa.concat_tables(
            with_columns(table, tag=pa.array([f"T{n + 1}"] * len(table), pa.string()))
            for n, table in enumerate(tables)
        )

    ranges = joined(one.ranges for one in walks).sort_by("time")
    positions = getattr(owrcli.Recording(ranges, walks[0].anchors), command)(**options)
    return positions, joined(one.truth for one in walks)
