"""Format descriptions that give ranges or differences."""

import numpy as np
import pytest

import owrcli
from tests.support import collecting, owr, values, xyz

CORNERS = {"1151": (5, 8, 2.25), "0CA8": (0, 8, 2.25), "111C": (5, 0, 2.25), "1E50": (0, 0, 2.25)}
TAG_M = np.array([2.0, 3.0, 1.0])


def shell_line(mode, heard):
    places = {name: ",".join(f"{v:.2f}" for v in CORNERS[name]) for name in heard}
    ranges = {name: f"{np.linalg.norm(TAG_M - CORNERS[name]):.2f}" for name in heard}
    if mode == "les":
        parts = [f"{name}[{places[name]}]={ranges[name]}" for name in heard]
        return " ".join([*parts, "le_us=2576 est[2.57,1.98,1.68,100]"])
    parts = [f"AN{n},{name},{places[name]},{ranges[name]}" for n, name in enumerate(heard)]
    return ",".join([f"DIST,{len(heard)}", *parts, "POS,2.55,2.01,1.71,98"])


@pytest.mark.parametrize("mode", ["les", "lec"])
@pytest.mark.parametrize("stamped", [False, True])
def test_the_dwm1001_shell(here, mode, stamped):
    lines = [f"dwm> {mode}"] + [shell_line(mode, list(CORNERS)[n % 2 :]) for n in range(40)]
    if stamped:
        lines = [f"[2026-01-05 10:00:{n / 2:06.3f}] {line}" for n, line in enumerate(lines)]
    (here / "cart.log").write_bytes("\r\n".join([*lines, ""]).encode())
    (here / "room.csv").write_text(
        "id,x,y,z\n" + "".join(f"{n},{x},{y},{z}\n" for n, (x, y, z) in CORNERS.items())
    )
    said = owr("ingest", "cart.log", "--format", "dwm1001", "-o", "ranges.csv").err
    assert "140 ranges" in said and ("0.1 s apart" in said) != stamped and "matched" not in said
    fixes = owrcli.locate("ranges.csv", "room.csv", height=1.0)
    assert values(fixes, "anchors").tolist() == [4, 3] * 20 and set(values(fixes, "tag")) == {
        "cart"
    }
    assert xyz(fixes) == pytest.approx(np.tile(TAG_M, (40, 1)), abs=0.01)
    assert np.diff(values(fixes, "time")) == pytest.approx(0.5 if stamped else 0.1, abs=1e-4)


def described(here, layout, text):
    (here / "my.toml").write_text(layout)
    (here / "raw.txt").write_text(text)
    with collecting():
        return owrcli.ingest("raw.txt", "my.toml")


def test_differences_from_lines_of_any_length(here):
    layout = r"""
        range_unit = "mm"
        time_unit = "ms"
        [[record]]
        pattern = '^(?P<time>\d+) (?P<tag>\w+) ref=(?P<reference>\w+)'
        each = '(?P<anchor>A\d):(?P<difference>\S+)'
    """
    found = described(here, layout, "100 T ref=A1 A2:-1500 A3:250\n200 U ref=A2 A3:7\n")
    assert found.select(["tag", "time", "anchor", "reference", "difference"]).to_pydict() == {
        "tag": ["T", "T", "U"],
        "time": [0.1, 0.1, 0.2],
        "anchor": ["A2", "A3", "A3"],
        "reference": ["A1", "A1", "A2"],
        "difference": [-1.5, 0.25, 0.007],
    }


def test_ranges_from_a_column_for_each_anchor(here):
    layout = """
        range_unit = "cm"
        [[record]]
        time = "t"
        tag = { value = "T" }
        receptions = [
            { anchor = { value = "A1" }, range = "d1" },
            { anchor = { value = "A2" }, range = "d2" },
        ]
    """
    found = described(here, layout, "t,d1,d2\n1.5,120,340\n2.5,,350\n")
    assert found["range"].to_pylist() == [1.2, 3.4, None, 3.5]


@pytest.mark.parametrize(
    ("layout", "words"),
    [
        ("[[record]]\ntag = 1\nanchor = 2\nrange = 3", "with --interval"),
        ("interval = 0\n[[record]]\ntag = 1\nanchor = 2\nrange = 3", "over 0"),
        ("[[record]]\neach = '(?P<range>.)'", "needs a pattern"),
        (
            "interval = 1\n[[record]]\ntag = 1\nanchor = 2\nrange = 3\n"
            "[[record]]\nsender = 1\ntx_ticks = 2",
            "mixes",
        ),
    ],
)
def test_mistakes_in_such_a_format(here, layout, words):
    with pytest.raises(owrcli.OwrError, match=words):
        described(here, layout, "T,A1,3\n")


def test_a_file_that_gains_times_half_way(here):
    line = shell_line("les", CORNERS)
    (here / "cart.log").write_text(f"{line}\n[10:00:00.100] {line}\n")
    assert "line 2: it has a time" in owr("ingest", "cart.log", "--format", "dwm1001", status=1).err
