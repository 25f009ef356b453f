"""Every way that sites work: tags that listen or range, pairs one at a time, wired clocks."""

from functools import partial

import numpy as np
import pyarrow as pa
import pyarrow.compute as pc
import pytest

import owrcli
from owrcli.common.radio import choose_radio
from tests.support import (
    collecting,
    figures,
    of_tag,
    owr,
    pooled,
    recording,
    simulated,
    slow,
    values,
    with_columns,
    xyz,
)

SHORT = {"duration_s": 30.0}
BITS_32 = choose_radio(counter_bits=32)


def both(site, **options):
    """Return the figures of a site's fixes, those of its tracks, and the warnings."""
    with collecting() as said:
        found = [run(site.log, site.anchors, **options) for run in (owrcli.locate, owrcli.track)]
    return *(figures((one, site.truth)) for one in found), said


@pytest.mark.parametrize(
    "changes",
    [
        {},
        {"protocol": "mesh"},
        {"radio": BITS_32},
        {"radio": BITS_32, "tag_counter_bits": 40},
        {"tag_counter_bits": 32},
        {"tag_restarts": True},
    ],
)
def test_tags_that_listen(changes):
    bits = changes.get("radio", choose_radio()).counter_bits
    fixes, tracks, said = both(simulated("downlink", **SHORT, **changes), counter_bits=bits)
    assert fixes.ok >= 0.97 and fixes.p50 <= 6.5 and fixes.p95 <= 18 and fixes.far <= 0.002
    assert tracks.ok >= 0.99 and tracks.p50 <= 1.7 and tracks.p95 <= 4 and tracks.covered >= 0.9
    assert tracks.count == pytest.approx(600, abs=10)
    assert [text for text in said if "Height is poorly" not in text] == []


@pytest.mark.parametrize(
    "changes",
    [
        {},
        slow({"tags_do": "two replies"}),
        slow({"tags_do": "single-sided"}),
        slow({"tags_do": "broadcast"}),
        slow({"reply_s": (0.0003, 0.06)}),
        slow({"radio": BITS_32}),
        slow({"tag_restarts": True}),
        slow({"protocol": "mesh"}),
        slow({"delay_m": (77.0, 77.3)}),
    ],
)
def test_tags_that_range(changes):
    bits = changes.get("radio", choose_radio()).counter_bits
    site = simulated("ranging", **changes)
    covered = 0.75 if bits == 32 else 0.85  # rounds are then timed by the host's jittery clock
    fixes, tracks, said = both(site, counter_bits=bits)
    assert fixes.ok >= 0.97 and fixes.p50 <= 7 and fixes.p95 <= 18 and fixes.far == 0
    assert tracks.ok >= 0.99 and tracks.p50 <= 3 and tracks.p95 <= 6 and tracks.covered >= covered
    assert [text for text in said if "ranges show a delay" not in text] == []


@pytest.mark.parametrize("truth", [False, True])
@pytest.mark.slow
def test_the_delays_of_ranges_are_found(truth):
    site = simulated("ranging")
    found = owrcli.calibrate(site.log, site.anchors, truth=site.truth if truth else None)
    anchor_m = np.array([anchor.bias for anchor in found.anchors.values()])
    tag_m = np.array([found.tags[name].delay for name in ("T1", "T2")])
    true_m = site.hardware.delay_m + site.tag_hardware.delay_m[:, None]
    assert anchor_m + tag_m[:, None] == pytest.approx(true_m, abs=0.005 if truth else 0.04)
    later = simulated("ranging", 2, 1, **SHORT)
    assert both(later, calibration=found)[1].p50 <= 3


def test_a_tag_that_blinks_and_listens_uses_both():
    site = simulated("room", **SHORT, tags_do="both")
    fixes, tracks, said = both(site)
    up = site.log.filter(~pc.starts_with(site.log["receiver"].cast(pa.string()), "T").to_numpy())
    alone = figures((owrcli.track(up, site.anchors), site.truth))
    assert said == [] and fixes.ok >= 0.98 and tracks.count == alone.count
    assert tracks.rms < 0.9 * alone.rms


@pytest.mark.slow
def test_wired_clocks_with_cable_delays():
    site = simulated("wired")
    later = simulated("wired", 2, 1, **SHORT)
    with pytest.raises(owrcli.OwrError, match="--sync wired"):
        both(site)
    fixes = both(site, sync="wired")[0]
    assert fixes.ok >= 0.98 and fixes.p50 <= 12 and fixes.covered >= 0.85
    found = owrcli.calibrate(site.log, site.anchors, truth=site.truth, sync="wired")
    fixes = both(later, sync="wired", calibration=found)[0]
    assert fixes.ok >= 0.98 and fixes.p50 <= 7 and fixes.covered >= 0.9


def ready_made(site, step_s, noise_m=0.03):
    """Return T1's ranges to each anchor in turn, and its differences in a ring."""
    truth = of_tag(site.truth, "T1")
    ids = values(site.anchors, "id")
    known_s = values(truth, "time")
    time_s = np.arange(known_s[0], known_s[-1], step_s)
    place_m = np.stack([np.interp(time_s, known_s, axis) for axis in xyz(truth).T], axis=1)
    anchor = np.arange(len(time_s)) % len(ids)
    range_m = np.linalg.norm(place_m - xyz(site.anchors)[anchor], axis=1)
    before_m = np.linalg.norm(place_m - xyz(site.anchors)[anchor - 1], axis=1)
    range_m += np.random.default_rng(1).normal(0, noise_m, len(time_s))
    rows = {"tag": ["T1"] * len(time_s), "time": time_s, "anchor": ids[anchor]}
    pairs = {"reference": ids[anchor - 1], "difference": range_m - before_m}
    return pa.table(rows | {"range": range_m}), pa.table(rows | pairs)


@pytest.mark.parametrize("kind", [0, 1])
def test_ranges_and_pairs_one_at_a_time(kind):
    site = simulated("room")
    table = ready_made(site, 0.01)[kind]
    fixes = figures((owrcli.locate(table, site.anchors), site.truth))
    assert fixes.ok >= 0.99 and fixes.p50 <= 8 and fixes.count == pytest.approx(740, rel=0.05)
    tracks = figures((owrcli.track(table, site.anchors, rate=4), site.truth))
    assert tracks.p50 <= 3 and tracks.count == pytest.approx(4 * 59.4, abs=3)


def test_wild_pairs_are_counted_and_go_no_further(tmp_path):
    site = simulated("room")
    pairs = ready_made(site, 0.01)[1]
    wild_m = values(pairs, "difference").copy()
    wild_m[50::97] += 40
    pairs = with_columns(pairs, difference=wild_m)
    fixes = figures((owrcli.locate(pairs, site.anchors), site.truth))
    assert fixes.ok >= 0.98 and fixes.p95 <= 25
    for name, table in (("pairs", pairs), ("anchors", site.anchors)):
        pa.parquet.write_table(table, tmp_path / name)
    said = owr("locate", tmp_path / "pairs", "--anchors", tmp_path / "anchors").err
    assert f"skipped {len(wild_m[50::97])} wild differences" in said


def test_slow_ranges_keep_their_own_times():
    site = simulated("office", duration_s=120.0)
    tracks = figures((owrcli.track(ready_made(site, 0.3)[0], site.anchors), site.truth))
    assert tracks.ok >= 0.98 and tracks.p50 <= 12 and tracks.far == 0 and tracks.count > 1150


@pytest.mark.slow
def test_a_short_counter_under_host_jitter_keeps_time():
    track = partial(owrcli.track, counter_bits=32)
    tracks = pooled(track, "ranging", radio=BITS_32, host_lag_s=0.045, blink_interval_s=0.8)
    assert tracks.ok >= 0.95 and tracks.p50 <= 6


def test_the_report_on_ranges():
    site = simulated("room")
    ranges = ready_made(site, 0.01)[0]
    long_m = values(ranges, "range") + np.where(values(ranges, "anchor") == "A3", 0.2, 0)
    found = owrcli.report(
        with_columns(ranges, range=long_m), site.truth.drop_columns("seq"), site.anchors
    )
    assert found.anchors["A3"].bias == pytest.approx(0.2, abs=0.005)
    assert found.anchors["A4"].spread == pytest.approx(0.03, abs=0.003)
    assert found.errors.range.p50 == pytest.approx(0.023, abs=0.003)


def test_ranges_in_millimetres_are_refused():
    site = simulated("room")
    ranges = ready_made(site, 0.1)[0]
    with pytest.raises(owrcli.OwrError, match="not metres"):
        owrcli.locate(with_columns(ranges, range=values(ranges, "range") * 1000), site.anchors)


@pytest.mark.parametrize(
    ("scene", "options", "words"),
    [
        slow("room", [], "Uplink"),
        ("downlink", [], "Downlink"),
        slow("ranging", [], "do not hear each other"),
        slow("wired", ["--sync", "wired"], "cabled clock"),
    ],
)
def test_every_command_takes_every_kind(tmp_path, scene, options, words):
    owr("simulate", scene, "-o", tmp_path, "--duration", 15)
    site = (tmp_path / "log.csv", "--anchors", tmp_path / "anchors.csv", *options)
    truth = ("--truth", tmp_path / "truth.csv")
    saved = tmp_path / "site.json"
    assert words in " ".join(owr("inspect", *site).out.split())
    said = owr("calibrate", *site, *truth, "-o", saved, "--plot", tmp_path / "site.png").out
    assert ("antenna delays" in said) == (scene == "ranging")
    found = owr("report", *truth, "--json", stdin=owr("track", *site, "--calibration", saved).out)
    assert found.json["errors"]["spatial"]["p50"] < 0.03


def test_a_log_that_yields_no_row_says_why():
    site = simulated("ranging", **SHORT)
    polls = site.log.filter(pc.starts_with(site.log["sender"].cast(pa.string()), "A"))
    with pytest.raises(owrcli.OwrError, match="frames"):
        owrcli.locate(polls, site.anchors)


@pytest.mark.parametrize(
    ("name", "log", "command", "options", "ok", "most"),
    [  # the most p50, p95 and RMS
        ("scenes/downlink", "log", "locate", {}, 0.95, (6.5, 18, 99)),
        ("scenes/downlink", "log", "track", {}, 0.95, (1.7, 4, 99)),
        ("scenes/ranging", "log", "locate", {}, 0.95, (7, 18, 99)),
        ("scenes/ranging", "log", "track", {}, 0.95, (1.7, 4, 99)),
        ("faults/wired-clock", "log", "locate", {"sync": "wired"}, 0.98, (4.5, 11, 99)),
    ],
)
@pytest.mark.slow
def test_shared_logs(name, log, command, options, ok, most):
    log, anchors, truth = recording(name, log)
    found = figures((getattr(owrcli, command)(log, anchors, **options), truth))
    assert found.ok >= ok and np.all(np.array([found.p50, found.p95, found.rms]) <= most)


@pytest.mark.parametrize(
    ("name", "bits", "ok", "most_m"),
    [("muloc", 40, 0.95, (0.065, 0.15)), ("kuipers", 32, 0.9, (0.18, 0.28))],
)
def test_real_listeners_in_a_plane(name, bits, ok, most_m):
    log, anchors, truth = recording(f"field-logs/{name}")
    found = owrcli.report(owrcli.locate(log, anchors, height=0, counter_bits=bits), truth)
    assert found.availability >= ok
    assert found.errors.horizontal.p50 <= most_m[0] and found.errors.horizontal.p95 <= most_m[1]
