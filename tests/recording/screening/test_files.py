"""Truth, anchors and mixed tables that hold more, or less, than they seem to."""

from pathlib import Path

import numpy as np
import pyarrow as pa
import pyarrow.csv
import pytest

import owrcli
from tests.support import collecting, owr, shell, with_columns, xyz
from tests.walks import HIGH_AND_LOW, walk


def test_truth_that_leaps_to_the_origin_is_a_gap():
    site = walk(HIGH_AND_LOW, span_s=20)
    rows = site.solved()[0]
    position_m = xyz(site.truth).copy()
    position_m[425:576] = 0
    truth = with_columns(site.truth, **dict(zip("xyz", position_m.T, strict=True)))
    found = owrcli.report(rows, truth)
    assert found.errors.spatial.max < 0.2 and found.counts.matched == pytest.approx(169, abs=2)
    assert "151 rows" in {one.code: one.text for one in found.findings}["truth_dropouts"]


def test_truth_that_starts_from_the_origin_is_kept():
    x_m = np.clip(np.arange(100) - 30, 0, None) * 0.1
    y_m = np.zeros(100)
    truth = pa.table({"tag": ["T"] * 100, "time": np.arange(100.0), "x": x_m, "y": y_m})
    assert owrcli.report(truth, truth).counts.matched == 100


@pytest.mark.parametrize("row", ["Total,25.1,18.7,8.8", "TOTAL:,,,", "Average,4,3,1.5"])
def test_a_total_is_not_an_anchor(here, row):
    site = walk(HIGH_AND_LOW, span_s=5)
    pyarrow.csv.write_csv(site.anchors, "anchors.csv")
    with Path("anchors.csv").open("a") as file:
        file.write(row + "\n")
    found = owrcli.inspect(site.ranges, "anchors.csv")
    assert len(found.anchors) == 6 and "line 8: skipped" in found.findings[0].text


def test_measurements_win_over_positions_in_one_table():
    site = walk(HIGH_AND_LOW, span_s=10)
    both = site.ranges
    for axis in "xyz":
        both = both.append_column(axis, pa.array(np.ones(len(both))))
    for command in (owrcli.locate, owrcli.track):
        with collecting():
            assert command(both, site.anchors).equals(command(site.ranges, site.anchors))
    assert owrcli.report(both, site.truth, site.anchors).errors.range.rms < 0.06
    with pytest.raises(owrcli.OwrError, match="holds ranges, not fixes"):
        owrcli.track(both)


def test_the_errors_of_ranges_on_a_flat_site_need_no_z():
    site = walk([(0, 0, 0), (8, 0, 0), (8, 6, 0)], low=(1, 1, 0), high=(7, 5, 0))
    found = owrcli.report(site.ranges, site.truth.drop_columns("z"), site.anchors.drop_columns("z"))
    assert found.errors.range.rms == pytest.approx(0.05, abs=0.005)


@pytest.mark.parametrize("command", ["report", "track"])
def test_a_file_with_no_position_at_all_is_an_error(command):
    ran = owr(command, stdin="tag,time,x,y\nT,1,,\nT,2,,\n", status=1)
    assert "none of its 2 rows has a position" in ran.err


def test_a_librarys_warning_does_not_reach_the_terminal():
    code = (
        "import sys, numpy, owrcli.cli as c, owrcli.cli.process as p; "
        "import click; click.Group.main = lambda *a, **k: print(numpy.ones(1) / 0); c.main()"
    )
    ran = shell(f"python -c '{code}'")
    assert (ran.stdout, ran.stderr) == ("[inf]\n", "")
