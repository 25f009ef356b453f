"""A few wild values, anywhere in any kind of input, cost only their own rows."""

from functools import cache

import numpy as np
import pyarrow as pa
import pyarrow.csv
import pytest

import owrcli
from tests.planting import TICK_M
from tests.support import collecting, owr, share, simulated, slow, values, with_columns, xyz
from tests.walks import CEILING, HIGH_AND_LOW, walk

WILD_VALUES = 4
# A row this near to a wild value in time may have lost a measurement to it.
OWN_S = 0.25


def of_ranges(anchors_m, **options):
    site = walk(anchors_m, span_s=20, **options)
    return site.ranges, site.anchors, "range"


def of_log(name, **changes):
    site = simulated(name, duration_s=45.0, tags=1, **changes)
    return site.log, site.anchors, "rx_ticks"


def of_differences(name):
    log, anchors, _ = of_log(name)
    return owrcli.replay(log, anchors), anchors, "difference"


def of_fixes():
    log, anchors, _ = of_log("office")
    return owrcli.locate(log, anchors), None, "x"


KINDS = {
    "ranges": lambda: of_ranges(HIGH_AND_LOW),
    "four ranges": lambda: of_ranges(CEILING),
    "three ranges": lambda: of_ranges(CEILING[:3], low=(3, 1, 1), high=(7, 3, 1)),
    "blinks": lambda: of_log("office"),
    "blinks under a ceiling": lambda: of_log("ceiling"),
    "listening": lambda: of_log("office", tags_do="listen"),
    "exchanges": lambda: of_log("office", tags_do="double-sided", protocol="silent"),
    "differences": lambda: of_differences("office"),
    "differences under a ceiling": lambda: of_differences("ceiling"),
    "fixes": of_fixes,
}
QUICK = ("four ranges", "blinks", "fixes")


def solved(command, table, anchors):
    with collecting():
        return getattr(owrcli, command)(table, anchors)


@cache
def clean(kind, command):
    with collecting():
        table, anchors, column = KINDS[kind]()
    return table, anchors, column, solved(command, table, anchors)


def with_wild_values(table, column, rng):
    """Return the table with a few values off by 3 m to 1 km, and their times."""
    value = table[column].fill_null(0).to_numpy().copy()
    rows = rng.choice(np.flatnonzero(value), WILD_VALUES, replace=False)
    off_m = rng.choice([-1, 1], WILD_VALUES) * 10 ** rng.uniform(0.5, 3, WILD_VALUES)
    if column == "rx_ticks":
        value[rows] = (value[rows] + np.rint(off_m / TICK_M).astype(int)) % 2**40
    else:
        value[rows] += off_m
    wild = pa.array(value, mask=table[column].is_null().to_numpy(zero_copy_only=False))
    return with_columns(table, **{column: wild}), values(table, "time")[rows]


def cases():
    for kind in KINDS:
        for command in ["track"] if kind == "fixes" else ["track", "locate"]:
            for seed in range(1, 4):
                case = (kind, command, seed)
                yield case if kind in QUICK and case[1:] == ("track", 1) else slow(*case)


@pytest.mark.parametrize(("kind", "command", "seed"), list(cases()))
def test_wild_values_move_no_other_row_by_more_than_its_sigma(kind, command, seed):
    table, anchors, column, before = clean(kind, command)
    wild, wild_s = with_wild_values(table, column, np.random.default_rng(seed))
    after = solved(command, wild, anchors)

    # The loss of an exchange can cut the rounds after it elsewhere, which makes other rows.
    before_s = values(before, "time")
    apart_s = np.abs(before_s[:, None] - values(after, "time"))
    is_other = np.abs(before_s[:, None] - wild_s).min(axis=1) > OWN_S
    is_other &= apart_s.min(axis=1) < 0.001
    assert is_other.mean() > 0.75
    before = before.filter(is_other)
    after = after.take(apart_s[is_other].argmin(axis=1))
    assert share(after, "ok", "horizontal") >= share(before, "ok", "horizontal") - 0.01
    assert share(after, "ok") >= share(before, "ok") - 0.02
    sigma_m = xyz(before, "sigma_")
    assert np.nanmax(np.abs(xyz(after) - xyz(before)) / sigma_m) < 1
    assert np.nanmedian(xyz(after, "sigma_") / sigma_m) == pytest.approx(1, abs=0.1)


def test_a_wild_range_is_counted_and_said(tmp_path):
    site = walk(CEILING, span_s=20)
    site = site.plus(216.0 * (np.arange(len(site.anchor)) == 300))
    pyarrow.csv.write_csv(site.ranges, tmp_path / "ranges.csv")
    pyarrow.csv.write_csv(site.anchors, tmp_path / "anchors.csv")
    said = owr("track", tmp_path / "ranges.csv", "--anchors", tmp_path / "anchors.csv").err
    assert "skipped 1 wild range" in said
