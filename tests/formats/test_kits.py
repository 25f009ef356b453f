"""Kits' captures are recognised and read as they are."""

import numpy as np
import pytest

import owrcli
from owrcli.formats.files import source
from tests.formats import walk
from tests.formats.walk import ANCHORS, FIXES, PATH_M, assert_the_walks_ranges, capture
from tests.support import collecting, owr, values, xyz

RANGING = {
    walk.les: "dwm1001",
    walk.lec: "dwm1001",
    walk.leaps_lec: "leaps",
    walk.leaps_les: "leaps",
    walk.dwm3001: "dwm3001",
    walk.qm33: "qm33",
    walk.trek1000: "trek1000",
    walk.trek_clone_of_four: "trek1000",
    walk.mauwb: "mauwb",
    walk.old_mauwb: "mauwb",
    walk.arduino: "arduino-dw1000",
}
POSITIONS = [walk.listener, walk.gateway, walk.pozyx, walk.sewio]
PREFIXES = [
    "[%Y-%m-%d %H:%M:%S.%f] ",
    "[%a %b %d %H:%M:%S.%f %Y] ",
    "%H:%M:%S.%f -> ",
    "%H:%M:%S.%f > ",
    "%Y-%m-%dT%H:%M:%S.%fZ,",
    "%Y-%m-%d %H:%M:%S.%f\t",
    "%d.%m.%Y %H:%M:%S,%f ",
    "%b %d %H:%M:%S.%f ",
    "%s.%f ",
    "[%H:%M:%S:%f]  ",
    "%Y-%m-%d %H:%M:%S,%f - INFO - ",
    "%s%f: ",
    "[%S.%f 0.000100] ",
]


def ingested(here, text, **options):
    (here / "cart.log").write_bytes(text.encode())
    with collecting() as said:
        return owrcli.ingest("cart.log", **options), said


@pytest.mark.parametrize("kit", RANGING)
def test_a_kit_under_every_terminal(here, kit):
    for style in PREFIXES:
        table, said = ingested(here, capture(kit, style))
        assert_the_walks_ranges(table)
        assert len(said) == 1 and f"is in the format {RANGING[kit]}:" in said[0], style


@pytest.mark.parametrize("kit", POSITIONS)
def test_position_messages_under_every_terminal(here, kit):
    for style in PREFIXES:
        table, said = ingested(here, capture(kit, style))
        assert xyz(table) == pytest.approx(PATH_M) and len(said) == 1, style
        assert np.diff(values(table, "time")) == pytest.approx(0.1, abs=1e-5)


@pytest.mark.parametrize("kit", [*RANGING, *POSITIONS])
@pytest.mark.parametrize("end", ["\r\n", "\r"])
def test_a_banner_and_cut_lines_are_counted_and_lose_nothing_else(here, kit, end):
    expected = ingested(here, capture(kit))[0]
    first = capture(kit, rounds=[0]).partition("\n")[0]
    text = f"=~=~= PuTTY log 2025.10.09 =~=~=\n{first[-9:]}\n\n{capture(kit)}{first[:44]}"
    table, said = ingested(here, text.replace("\n", end))
    assert table == expected and "matched no record" in said[-1]


@pytest.mark.parametrize("kit", [walk.qm33, walk.gateway])
def test_a_record_may_lie_across_blocks(here, kit, monkeypatch):
    expected = ingested(here, capture(kit))[0]
    monkeypatch.setattr(source, "_BLOCK_BYTES", 700)
    assert ingested(here, capture(kit))[0] == expected


def test_the_treks_pc_log_gives_corrected_ranges_and_its_own_positions(here):
    first = "T:085319000:DecaRangeRTLS:LogFile:Ver. 3.6\nT:085319000:AP:0:0:0:3\n"
    table, said = ingested(here, first + capture(walk.trek_pc, ""))
    assert_the_walks_ranges(table)
    assert len(said) == 1 and set(values(table, "tag")) == {"7"}
    truth = FIXES.set_column(0, "time", [values(FIXES, "time") % 86_400])
    assert owrcli.report("cart.log", truth).errors.spatial.max < 1e-6


def test_a_treks_negative_range_keeps_its_sign(here):
    text = capture(walk.trek1000)
    table, _ = ingested(here, text.replace(text.split()[4], "ffffffd8", 1))
    assert values(table, "range")[0] == pytest.approx(-0.04)


def test_a_leaps_shell_is_timed_by_its_uptime_even_across_a_wrap(here):
    assert_the_walks_ranges(
        ingested(here, "leaps> les 1\nleaps> " + capture(walk.leaps_les, ""))[0]
    )


def test_a_first_position_behind_the_leaps_prompt_is_kept(here):
    text = capture(lambda n: [f"POS,{walk.joined(PATH_M[n])},80"], "")
    assert xyz(ingested(here, f"leaps> lep\nleaps> {text}")[0]) == pytest.approx(PATH_M)


@pytest.mark.parametrize(
    ("first", "each", "between", "last"),
    [
        ("Connection Accepted.\nSubscribed to topic!\n", "Positioning update: [{}]", "\n", "\n"),
        ("[", "{}", "\n,", "\n]"),
        ("[\n", "  {}", ",\n", "\n]\n"),
        ("[", "{}", ",", "]"),
    ],
)
def test_pozyxs_messages_as_scripts_save_them(here, first, each, between, last):
    messages = (each.format(walk.pozyx(n)[0][1:-1]) for n in range(walk.ROUNDS))
    table, said = ingested(here, first + between.join(messages) + last)
    assert xyz(table) == pytest.approx(PATH_M) and len(said) == 1


@pytest.mark.parametrize("lines", [300, 5_000])
@pytest.mark.parametrize("kit", [walk.listener, walk.les])
def test_a_long_banner_hides_no_kit_from_inspect(here, kit, lines):
    banner = "aps: Set position x y z, in mm\nsi: System info, time and id\n" * (lines // 2)
    (here / "cart.log").write_text(banner + capture(kit))
    (tag,) = owr("inspect", "cart.log", "--json").json["tags"].values()
    assert tag["blinks"] == 60 and tag["rate_hz"] == pytest.approx(10, rel=1e-3)
    assert "Tags (1)" in owr("inspect", "cart.log").out


def test_two_captures_with_one_name_are_two_tags(here):
    for folder in ("left", "right"):
        (here / folder / "logs").mkdir(parents=True)
        (here / folder / "logs/cart.log").write_text(capture(walk.les))
    with collecting():
        fixes = owrcli.locate("*/logs/cart.log")
    assert sorted(values(fixes, "tag")) == ["left/cart"] * 60 + ["right/cart"] * 60


def test_a_terminals_stamps_may_pass_new_year(here):
    def stamp(n):
        return f"Dec 31 23:59:{57 + n / 10:.1f} " if n < 30 else f"Jan  1 00:00:0{n / 10 - 3:.1f} "

    text = "".join(stamp(n) + walk.les(n)[0] + "\n" for n in range(walk.ROUNDS))
    assert_the_walks_ranges(ingested(here, text)[0])


def test_a_record_that_never_ends_is_refused(here):
    with pytest.raises(owrcli.OwrError, match="line 1: this record runs on"):
        ingested(here, walk.qm33(0)[0] + "\n" + f"{walk.qm33(0)[1]}\n" * 20_000)


@pytest.mark.parametrize("kit", [walk.leaps_lec, walk.dwm3001, walk.qm33, walk.mauwb, walk.arduino])
def test_lines_with_no_time_need_the_interval(here, kit):
    with pytest.raises(owrcli.OwrError, match="--interval"):
        ingested(here, capture(kit, ""))
    assert_the_walks_ranges(ingested(here, capture(kit, ""), interval=0.1)[0])


def test_the_kits_own_counters_show_lost_rounds(here):
    for kit, options in ((walk.trek1000, {}), (walk.mauwb, {"interval": 0.1})):
        time_s = values(ingested(here, capture(kit, "", [0, 1, 4, 9]), **options)[0], "time")
        assert time_s[::4] - time_s[0] == pytest.approx([0, 0.1, 0.4, 0.9])


def test_a_first_line_that_the_terminal_did_not_stamp_is_skipped(here):
    table, said = ingested(here, capture(walk.les, "", [0]) + capture(walk.les))
    assert_the_walks_ranges(table)
    assert "At line 1: it has no time" in said[-1]


@pytest.mark.parametrize(
    ("kit", "good", "failed"),
    [
        (walk.dwm3001, '"Ok"', '"Err"'),
        (walk.qm33, "SUCCESS", "RX_TIMEOUT"),
        (walk.trek1000, "mc 0f", "mc 0e"),
        (walk.old_mauwb, "mask:0F", "mask:0E"),
        (walk.mauwb, "ancid:(0", "ancid:(-1"),
    ],
)
def test_a_failed_range_is_not_used(here, kit, good, failed):
    range_m = values(ingested(here, capture(kit).replace(good, failed, 1))[0], "range")
    assert range_m[~np.isnan(range_m)] == pytest.approx(walk.RANGE_M.ravel()[1:])


def test_a_clones_empty_slots_are_no_anchors(here):
    (here / "cart.log").write_text(capture(walk.trek_clone, ""))
    with collecting() as said:
        fixes = owrcli.locate("cart.log", ANCHORS.set_column(0, "id", [list("0123")]))
    assert xyz(fixes)[:, :2] == pytest.approx(PATH_M[:, :2], abs=0.02)
    assert not any("is not in" in text for text in said)


def test_a_capture_with_coordinates_needs_no_anchors_even_through_a_pipe(here):
    (here / "fixes.csv").write_text(owr("locate", stdin=capture(walk.lec)).out)
    assert owrcli.report("fixes.csv", FIXES).errors.spatial.max < 0.05
    converted = owr("ingest", stdin=capture(walk.les)).out
    assert "60 ok" in owr("track", stdin=converted).err
    assert "Give --anchors" in owr("locate", stdin=capture(walk.qm33), status=2).err


@pytest.mark.parametrize(
    ("count", "words"), [(1, "60 ok"), (30, "more than one position for 0CA8"), (60, "not told")]
)
def test_coordinates_that_change_or_were_never_set(count, words):
    text = capture(walk.les).replace("8.00,0.00,2.60", "0.00,0.00,0.30", count)
    assert words in owr("locate", stdin=text, status=None).err


def test_the_kits_own_positions_are_set_beside_ours(here):
    text = capture(walk.les).replace(f" est[{walk.joined(PATH_M[3])},90]", "")
    (here / "cart.log").write_text(text)
    ours, theirs = owrcli.report([owrcli.track("cart.log"), "cart.log"], FIXES).runs
    assert theirs.name == "cart.log (the kit's own)" and theirs.errors.spatial.max < 1e-6
    assert (ours.counts.solved, theirs.counts.solved, theirs.counts.frames) == (60, 59, 60)


def test_a_kit_with_only_ranges_or_only_positions(here):
    (here / "a.log").write_text(capture(walk.qm33))
    assert owrcli.report("a.log", FIXES, ANCHORS).errors.range.max < 0.006
    (here / "b.log").write_text(capture(walk.listener))
    assert len(owrcli.track("b.log")) == 60
    (here / "c.log").write_text(capture(walk.pozyx))
    assert "positions only" in owr("locate", "c.log", "--anchors", "anchors.csv", status=1).err


def test_format_serves_any_command_and_leaves_the_anchors_alone(here):
    (here / "my.toml").write_text("[[record]]\npattern = '^to (?P<anchor>\\w+): (?P<range>.+)'")
    text = capture(
        lambda n: [f"to {a}: {r}" for a, r in zip(walk.IDS, walk.RANGE_M[n], strict=True)]
    )
    (here / "raw.txt").write_text(text)
    fixes = owrcli.locate("raw.txt", ANCHORS, format="my.toml")
    assert xyz(fixes) == pytest.approx(PATH_M, abs=0.05)
    assert (
        "also an input"
        in owr("track", "raw.txt", "--format=my.toml", "-o=my.toml"[:2], "my.toml", status=1).err
    )


def test_the_sniffers_frames_give_its_own_stamp_and_the_senders():
    frame = (
        "---\ndata: !!binary |\n  MAwA\nfrom: {}\nremoteAnchorData:\n- distance: 3\n  id: {}\n"
        "  rxTimeStamp: {}\n  seq: 40\nremoteCount: 1\nrxSys: 17.{}\nseq: 12\nto: 255\n"
        "ts: {}\ntxTimeStamp: 500\ntype: 48\n\n"
    )
    text = frame.format(2, 3, 700, 1, 2**36 + 9) + frame.format(3, 2, 800, 2, 2**36 + 19)
    rows = [line.split(",")[1:] for line in owr("ingest", stdin=text).out.splitlines()[1:]]
    assert (
        rows[:2] == [["2", "T", "12", "500", "9"], ["3", "2", "40", "", "700"]] and len(rows) == 4
    )


@pytest.mark.parametrize(
    ("start", "words"),
    [
        (b"MATLAB 5.0 MAT-file", "a MATLAB file"),
        (b"\x89HDF\r\n", "an HDF5 file"),
        (b"\xd0\xcf\x11\xe0", "Excel workbook"),
        (b"SQLite format 3\0", "an SQLite database"),
        (b"\xbc", "binary data"),
    ],
)
def test_what_cannot_be_read_is_named(here, start, words):
    (here / "x.csv").write_bytes(
        start + np.random.default_rng(0).bytes(3_000_000).replace(b"\n", b"\1")
    )
    for arguments in (["x.csv"], ["log.csv", "--anchors", "x.csv"], ["x.csv", "--format", "qm33"]):
        said = owr("track", *arguments, status=1).err
        assert words in said and "encoding" not in said and said.count("\n") == 1


def test_a_power_cuts_zeros_do_not_make_a_capture_binary(here):
    assert_the_walks_ranges(ingested(here, capture(walk.les) + "\0" * 4096)[0])


def test_what_pyserial_prints(here):
    text = capture(lambda n: [repr(f"{line}\r\n".encode()) for line in walk.arduino(n)])
    assert_the_walks_ranges(ingested(here, text)[0])


def test_a_listeners_tags_share_its_rounds_and_its_clock(here):
    def lec(n):
        return [line.replace("4A21", tag) for line in walk.listener(n) for tag in ("4A21", "0BB0")]

    def les(n):
        tags = [f" {k}) 4A2{k}[{walk.joined(PATH_M[n])},57,x0D]" for k in range(2)]
        return [f"[{969 + n / 5:010.3f} INF] loc_data: 2", *tags]

    for kit, span_s in ((lec, 5.9), (les, 11.8)):
        table = ingested(here, capture(kit, ""))[0]
        assert len(table) == 120 and np.ptp(values(table, "time")) == pytest.approx(span_s)


def test_clocks_and_counters_that_do_not_run_on(here):
    with pytest.raises(owrcli.OwrError, match="do not advance"):
        ingested(here, capture(walk.les, "[00:00:00.100] "))
    with pytest.raises(owrcli.OwrError, match="line 121: the time goes back"):
        ingested(here, 2 * capture(walk.trek1000, ""))
    twice = capture(walk.dwm3001, "", range(20)) * 2
    twice = twice.replace('"Block":19,', '"Block":150,', 1)
    assert values(ingested(here, twice, interval=1)[0], "time")[80] == 151


def test_a_cut_line_that_runs_into_the_next_is_counted(here):
    text = capture(walk.les, rounds=[0])[:90] + capture(walk.les, rounds=[1]) + capture(walk.les)
    table, said = ingested(here, text)
    assert len(table) == 240 and "runs into the next" in said[-1]


def test_survey_checks_a_captures_own_anchors_and_tells_tag_0_from_anchor_0(here):
    numbered = ANCHORS.set_column(0, "id", [list("0123")])
    for kit, known in ((walk.les, None), (walk.mauwb, numbered)):
        (here / "cart.log").write_text(capture(kit))
        assert xyz(owrcli.survey("cart.log", known)) == pytest.approx(walk.ANCHORS_M)
