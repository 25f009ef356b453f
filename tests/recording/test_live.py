"""--sync live times each arrival from earlier frames only, and --sync-interval thins the frames."""

import numpy as np
import pyarrow.compute as pc
import pytest

import owrcli
from owrcli.recording.clocks import log_clocks
from owrcli.recording.log import in_order
from tests.planting import room
from tests.support import (
    each_seed,
    figures,
    misleading,
    of_tag,
    owr,
    shared,
    simulated,
    slow,
    values,
    xyz,
)
from tests.timing import true_timing
from tests.walks import START_S

pytestmark = pytest.mark.filterwarnings("ignore::owrcli.OwrWarning")


@pytest.mark.parametrize(
    ("name", "changes", "most_cm"),
    [
        ("office", {"duration_s": 15.0}, 1.2),
        ("master", {}, 3.0),
        slow("master", {"masters": (0, 1, 2)}, 2.2),
        slow("hall", {"tags": 3}, 1.3),
        slow("hall", {"tags": 3, "protocol": "random", "reach_m": 18.0}, 1.6),
        slow("two-floors", {}, 1.6),
        slow("paper-wander", {}, 2.2),
        slow("office-32bit", {"duration_s": 15.0}, 0.8),
        slow("reflections", {}, 1.2),
        slow("restarts", {"tags": 1}, 1.3),
        slow("lossy", {}, 1.3),
    ],
)
def test_arrivals_are_timed_to_centimetres_and_their_sigmas_say_so(name, changes, most_cm):
    site = simulated(name, **changes)
    differences = owrcli.replay(site.log, site.anchors, sync="live")
    error_m, sigma_m, timed = true_timing(site, differences)
    assert 100 * error_m < most_cm and timed > 0.97
    assert 0.8 < sigma_m / error_m < 1.8


@pytest.mark.parametrize("name", [slow("downlink"), slow("master-slow")])
def test_tags_that_listen_and_logs_without_time_are_solved(name):
    site = simulated(name, duration_s=40.0)
    fixes = owrcli.locate(site.log, site.anchors, sync="live")
    found = figures((fixes, site.truth), axes=2)
    assert found.ok > 0.85 and found.p50 < 7 and found.far == 0


def earlier(differences, until_s):
    """Return the rows up to that time, in an order that does not rest on their exact times."""
    rows = differences.filter(pc.less(differences["time"], until_s))
    return rows.sort_by([("tag", "ascending"), ("seq", "ascending"), ("anchor", "ascending")])


@pytest.mark.parametrize(
    ("name", "changes", "interval_s"),
    [
        ("master", {"steps": (3, 2, 0.3)}, None),
        slow("office", {}, None),
        slow("office", {"steps": (3, 2, 0.3)}, 0.5),
        slow("restarts", {"duration_s": 60.0}, None),
        slow("hall", {}, None),
    ],
)
def test_cutting_a_log_short_changes_no_earlier_difference(name, changes, interval_s):
    # The tags blink so seldom that their sequence numbers do not recur.
    changes = {"tags": 2, "blink_interval_s": 0.25} | changes
    before = simulated(name, 5, 1, **changes)
    site = simulated(name, 1, 1, **changes)
    saved = owrcli.calibrate(before.log, before.anchors)
    options = {"calibration": saved, "sync": "live", "sync_interval": interval_s}
    whole = owrcli.replay(site.log, site.anchors, **options)
    for cut_s in (9.0, 26.0):
        log = site.log.filter(pc.less(site.log["time"], START_S + cut_s))
        times_s = np.unique(values(whole, "time"))
        gap = np.flatnonzero((np.diff(times_s) > 0.05) & (times_s[1:] < START_S + cut_s))[-1]
        until_s = times_s[gap : gap + 2].mean()  # between two blinks, before any that the cut tears
        one = earlier(whole, until_s)
        other = earlier(owrcli.replay(log, site.anchors, **options), until_s)
        ids = ["tag", "seq", "anchor", "reference"]
        assert one.select(ids).to_pylist() == other.select(ids).to_pylist()
        for column in ("difference", "anchor_sigma"):
            assert values(other, column) == pytest.approx(
                values(one, column), abs=1e-4, nan_ok=True
            )


def test_smoothing_does_look_ahead():
    site = simulated("master", tags=1, blink_interval_s=0.25)
    saved = owrcli.calibrate(site.log, site.anchors)
    log = site.log.filter(pc.less(site.log["time"], START_S + 9))
    one, other = (
        earlier(owrcli.replay(rows, site.anchors, calibration=saved), START_S + 8.9)
        for rows in (site.log, log)
    )
    assert np.nanmax(np.abs(values(one, "difference") - values(other, "difference"))) > 0.01


@pytest.mark.slow
def test_the_filters_run_on_from_one_piece_and_window_to_the_next(monkeypatch):
    site = simulated("lossy", tags=1, duration_s=60.0, blink_interval_s=0.25)
    saved = owrcli.calibrate(site.log, site.anchors)
    options = {"calibration": saved, "sync": "live", "sync_interval": 0.3}
    whole = earlier(owrcli.replay(site.log, site.anchors, **options), np.inf)
    monkeypatch.setattr(in_order, "_FRAMES_A_PIECE", 1_000)
    monkeypatch.setattr(log_clocks, "WINDOW_ROWS", 1_000)
    pieces = earlier(owrcli.replay(site.log, site.anchors, **options), np.inf)
    expected = pytest.approx(values(whole, "difference"), abs=1e-4, nan_ok=True)
    assert values(pieces, "difference") == expected


@each_seed
@pytest.mark.parametrize("protocol", ["master", slow("mesh")])
def test_wild_stamps_and_lost_frames_give_no_wrong_fix(seed, protocol):
    site = room(seed, protocol, loss=0.2, blink_loss=0.03, duration_s=20.0)
    random = np.random.default_rng(seed)
    is_frame = np.char.startswith(values(site.log, "sender").astype(str), "A")
    is_wild = is_frame & (random.random(len(is_frame)) < 0.02)
    size_m = 10 ** random.uniform(0, 9, len(is_wild)) * random.choice([-1, 1], len(is_wild))
    site = site.lengthened(np.where(is_wild, size_m, 0))
    fixes = owrcli.locate(site.log, site.anchors, sync="live")
    found = figures((fixes, site.truth), axes=2)
    assert found.ok > 0.9 and found.p50 < 5 and found.far == 0
    assert misleading(fixes, site.truth) < 0.003


def scatter_cm(name, tag, **options):
    folder = shared(f"field-logs/{name}")
    place_m = xyz(of_tag(owrcli.locate(folder / "log.csv", folder / "anchors.csv", **options), tag))
    assert np.isfinite(place_m[:, 0]).mean() > 0.9
    apart_m = np.linalg.norm((place_m - np.nanmedian(place_m, axis=0))[:, :2], axis=1)
    return 100 * np.nanpercentile(apart_m, [50, 95])


@pytest.mark.parametrize(("interval_s", "most_cm"), [(None, (2.7, 5.6)), slow(1.0, (3.3, 8.0))])
def test_the_cubes_still_tag(interval_s, most_cm):
    assert (scatter_cm("cube", "131", sync="live", sync_interval=interval_s) <= most_cm).all()


@pytest.mark.slow
def test_a_real_mesh_with_reflections_is_nearly_as_good_as_smoothed():
    paper, live, smooth = (
        scatter_cm("ctu-room", "30", sync=sync, height=1.2) for sync in ("paper", "live", "smooth")
    )
    assert (live < 1.2 * smooth).all() and (5 * live < paper).all()


@pytest.mark.parametrize(
    ("name", "asked_s", "kept_s"),
    [("master", 1.0, 1.05), slow("office", 1.0, 1.0), slow("office", 0.01, 0.1)],
)
def test_thinning_keeps_a_senders_frames_that_far_apart(name, asked_s, kept_s):
    site = simulated(name, tags=1, loss=0.0)
    found = owrcli.Recording(site.log, site.anchors, sync_interval=asked_s).inspect()
    assert [link.frames for link in found.links] == pytest.approx(
        [40 / kept_s] * len(found.links), abs=1
    )
    assert [link.loss for link in found.links] == [0] * len(found.links)


@pytest.mark.slow
def test_a_master_that_addresses_each_anchor_keeps_them_all():
    site = room(1, "master", loss=0.0, frame_interval_s=0.02)
    turn = np.array([int(name[1]) - 2 if name else -1 for name in values(site.log, "receiver")])
    is_beacon = (values(site.log, "sender") == "A1") & (turn >= 0)
    site = site.without(is_beacon & (np.floor(site.since_s / 0.02) % 7 != turn))
    found = owrcli.Recording(site.log, site.anchors, sync_interval=0.28).inspect()
    assert len(found.links) == 7 and min(link.frames for link in found.links) > 80


@pytest.mark.slow
@pytest.mark.parametrize("name", ["downlink", "office"])
def test_thinning_leaves_the_tags_their_rows(name):
    site = simulated(name, duration_s=20.0)
    whole, thin = (owrcli.locate(site.log, site.anchors, sync_interval=one) for one in (None, 0.5))
    assert len(thin) == pytest.approx(len(whole), rel=0.02)
    assert figures((thin, site.truth), axes=2).p50 < 5


def test_the_options_on_the_command_line(here):
    site = ("log.csv", "--anchors", "anchors.csv")
    ran = owr("replay", *site, "--sync", "live", "--sync-interval", "0.5")
    assert "--sync-interval 0.5 keeps" in ran.err and len(ran.out.splitlines()) > 100
    assert "0.001 to 60" in owr("locate", *site, "--sync-interval", "0", status=2).err
    for command in ("inspect", "calibrate", "survey"):
        ran = owr(command, *site, "--sync", "live", "--sync-interval", "0.5")
        assert "--sync-interval 0.5 keeps" in ran.out + ran.err
    owr("replay", *site, "-o", "d.csv")
    assert "have no effect" in owr("locate", "d.csv", *site[1:], "--sync-interval", "1").err
