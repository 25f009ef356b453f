"""A survey from distances that a tape measured."""

from itertools import combinations
from pathlib import Path

import numpy as np
import pyarrow as pa
import pytest

import owrcli
from tests.support import collecting, owr, values, xyz

ROOM_M = np.array([[0, 0, 0.4], [6, 0, 2.5], [6, 5, 0.4], [0, 5, 2.5], [3, 7, 2.0]])
NAMES = list("ABCDE")


def taped(count, slip_m=0.0, slipped=0):
    pairs = np.array(list(combinations(range(count), 2)))
    distance_m = np.linalg.norm(ROOM_M[pairs[:, 0]] - ROOM_M[pairs[:, 1]], axis=1).round(2)
    distance_m[slipped] += slip_m
    names = np.array(NAMES)[pairs]
    return pa.table({"from": names[:, 0], "to": names[:, 1], "distance": distance_m})


def heights(count):
    return pa.table({"id": NAMES[:count], "z": ROOM_M[:count, 2]})


@pytest.mark.parametrize(("count", "status"), [(3, "unchecked"), (4, "ok"), (5, "ok")])
def test_distances_and_heights_give_the_room(count, status):
    with collecting() as said:
        found = owrcli.survey(taped(count), heights(count))
    assert xyz(found) == pytest.approx(ROOM_M[:count], abs=0.02)
    assert set(values(found, "status")) == {status}
    assert not any("reflection" in text or "tag" in text for text in said)


@pytest.mark.parametrize("count", [4, 5])
@pytest.mark.parametrize("slip_m", [-0.63, 0.3])
@pytest.mark.parametrize("slipped", [0, 1])
def test_a_slip_of_the_tape_is_never_ok(count, slip_m, slipped):
    with collecting() as said:
        found = owrcli.survey(taped(count, slip_m, slipped), heights(count))
    assert "ok" not in values(found, "status") and "do not fit together" in said[0]


def test_a_spreadsheets_sheet_in_centimetres_needs_nothing_else(here):
    rows = [
        f"{a};{b};{100 * d:.1f}".replace(".", ",")
        for a, b, d in zip(*taped(4).to_pydict().values(), strict=True)
    ]
    text = "\r\n".join(["Küche", "", "From;To;Distance (cm)", *rows, ""])
    Path("tape.csv").write_bytes(text.encode("cp1252"))
    owr("survey", "tape.csv", "-o", "found.csv")
    place_m = np.loadtxt("found.csv", delimiter=",", skiprows=1, usecols=(1, 2, 3))
    apart_m = [np.linalg.norm(one - other) for one, other in combinations(place_m, 2)]
    assert apart_m == pytest.approx(values(taped(4), "distance"), abs=0.005)


def test_radios_ranges_are_not_taken_for_a_tapes():
    timed = taped(4).append_column("time", [np.arange(6.0)])
    with pytest.raises(owrcli.OwrError, match="--column tag=from --column anchor=to"):
        owrcli.survey(timed)
    with pytest.raises(owrcli.OwrError, match="Give them to owr survey"):
        owrcli.track(taped(4))


@pytest.mark.parametrize("header", ["from,to,distance", "time,anchor,range"])
def test_a_table_with_no_rows_is_said_to_have_none(here, header):
    Path("empty.csv").write_text(header + "\n")
    assert "a header but no rows" in owr("survey", "empty.csv", status=1).err
