"""owr clocks: each clock's figures, the timing error against the beacon interval, and limits."""

from pathlib import Path

import numpy as np
import pyarrow as pa
import pyarrow.compute as pc
import pyarrow.csv
import pytest

import owrcli
from tests.planting import LIGHT_M_S, Site, random_walk_m, room
from tests.support import (
    each_seed,
    owr,
    read_table,
    shared,
    simulated,
    slow,
    values,
    with_columns,
)
from tests.timing import true_timing

pytestmark = pytest.mark.filterwarnings("ignore::owrcli.OwrWarning")


def among(site, *names):
    """Return the frames between these anchors, with no tags."""
    ends = [np.isin(values(site.log, end), names) for end in ("sender", "receiver")]
    return site.log.filter(ends[0] & ends[1])


def test_offsets_drifts_noises_and_losses_are_the_planted_ones():
    made = simulated("office", tags=1, warm_up_ppm=0.0, loss=0.1, duration_s=20.0)
    site = Site(made.anchors, made.log, made.truth)
    site = site.clock_ahead("A4", lambda time_s: 0.6e-6 / 60 * LIGHT_M_S * (time_s - 10) ** 2 / 2)
    noise_m = np.random.default_rng(0).normal(0, 0.08, len(site.log))
    site = site.lengthened(np.where(site.heard_by("A6"), noise_m, 0))
    found = owrcli.clocks(site.log, reference="A1")
    clocks = list(found.anchors.values())
    offset_ppm = made.hardware.offset_ppm - made.hardware.offset_ppm[0]
    assert [one.offset_ppm for one in clocks] == pytest.approx(offset_ppm, abs=0.005)
    assert [one.drift_ppm_min for one in clocks] == pytest.approx(
        [0, 0, 0, 0.6, 0, 0, 0, 0], abs=0.02
    )
    assert [100 * one.noise for one in clocks] == pytest.approx(
        [3, 3, 3, 3, 3, 8.5, 3, 3], rel=0.15
    )
    assert found.loss == pytest.approx(0.1, abs=0.01) and found.findings == []


def test_allan_deviations_agree_with_allantools(here):
    import allantools

    log = among(room(1, duration_s=120.0), "A1", "A2")
    found = owrcli.clocks(log, series="series.parquet", reference="A1")
    series = read_table(here / "series.parquet")
    series = series.filter(pc.equal(series["anchor"], "A2"))
    step_s = np.diff(values(series, "time"))
    assert np.ptp(step_s) == 0
    points = found.anchors["A2"].allan
    _, expected, _, _ = allantools.oadev(
        1e-6 * values(series, "detrended_ppm"),
        rate=1 / step_s[0],
        data_type="freq",
        taus=[point.tau for point in points],
    )
    assert len(points) >= 4 and not found.anchors["A2"].separated
    # Two clocks cannot be told apart, so each is given half of their variance.
    assert [point.deviation for point in points] == pytest.approx(expected / np.sqrt(2), rel=1e-6)


@pytest.mark.slow
def test_the_three_cornered_hat_agrees_with_allantools(here):
    import allantools

    site = room(1, duration_s=120.0).clock_ahead("A2", random_walk_m(1, wander=0.3))
    found = owrcli.clocks(among(site, "A1", "A2", "A3"), series="series.parquet")
    series = read_table(here / "series.parquet")
    time_s = values(series, "time")
    is_shared = np.isin(time_s, [one for one in set(time_s) if np.sum(time_s == one) == 3])
    a1, a2, a3 = 1e-6 * values(series, "detrended_ppm")[is_shared].reshape(-1, 3).T
    step_s = np.diff(np.unique(time_s))[0]
    phases_s = [allantools.frequency2phase(y, 1 / step_s) for y in (a2 - a1, a1 - a3, a3 - a2)]
    points = found.anchors["A2"].allan
    taus_s = [point.tau for point in points]
    _, expected, _, _ = allantools.three_cornered_hat_phase(
        *phases_s, 1 / step_s, taus_s, allantools.oadev
    )
    assert found.anchors["A2"].separated
    assert [point.deviation for point in points] == pytest.approx(expected, rel=0.01)


@each_seed
@pytest.mark.parametrize(
    ("protocol", "anchor"), [slow("master", "A3"), slow("master", "A1"), slow("mesh", "A3")]
)
def test_a_planted_wander_is_recovered_within_a_third(seed, protocol, anchor):
    site = room(seed, protocol, duration_s=200.0, tags=1, blink_interval_s=5.0)
    site = site.clock_ahead(anchor, random_walk_m(seed, wander=0.4))
    for name, clock in owrcli.clocks(site.log).anchors.items():
        planted = np.hypot(0.1, 0.4) if name == anchor else 0.1
        assert clock.wander == pytest.approx(planted, rel=1 / 3)
        # A random walk of frequency has an Allan variance of q tau / 3.
        by_allan = [p.deviation * LIGHT_M_S / np.sqrt(p.tau / 3) for p in clock.allan if p.tau <= 4]
        assert by_allan == pytest.approx([planted] * max(len(by_allan), 2), rel=1 / 3)


@pytest.mark.slow
def test_the_table_has_each_clocks_phase_and_frequency(here):
    made = simulated("master", warm_up_ppm=0.0, wander=0.0, steps=(0, 0, 0.0))
    site = Site(made.anchors, made.log, made.truth)
    site = site.clock_ahead("A2", lambda time_s: np.maximum(time_s - 20, 0) * 1e-6 * LIGHT_M_S)
    found = owrcli.clocks(site.log, series="series.csv")
    series = read_table(here / "series.csv")
    series = series.filter(pc.equal(series["anchor"], "A2"))
    since_s = values(series, "time") % 100
    before_ppm = made.hardware.offset_ppm[1] - made.hardware.offset_ppm[0]
    is_clear = np.abs(since_s - 20) > 1.5
    expected_ppm = before_ppm + (since_s > 20)
    assert values(series, "offset_ppm")[is_clear] == pytest.approx(
        expected_ppm[is_clear], abs=0.002
    )
    expected_ns = 1e3 * (before_ppm * (since_s - since_s[0]) + np.maximum(since_s - 20, 0))
    assert values(series, "phase_ns") == pytest.approx(expected_ns, abs=30)
    (step,) = found.anchors["A2"].steps
    assert (step.time % 100, step.frequency_ppm) == pytest.approx((20, 1), abs=0.03)


@pytest.mark.parametrize(
    ("name", "changes", "rows"),
    [
        slow("office", {}, 4),
        slow("master", {"duration_s": 120.0}, 4),
        slow("master", {"duration_s": 120.0, "warm_up_ppm": 0.01, "wander": 0.01}, 5),
        slow("office", {"warm_up_ppm": 0.01, "wander": 0.01}, 4),
        slow("restarts", {"tags": 2}, 2),
        slow("lossy", {}, 2),
    ],
)
@pytest.mark.parametrize("seed", [1, 2])
def test_the_timing_error_is_within_a_quarter_of_the_true_one(seed, name, changes, rows):
    """Beyond these rows, replay leaves out the least sure arrivals, so the truth is unknown."""
    site = simulated(name, seed, blink_interval_s=0.0937, **changes)  # out of step with the frames
    found = owrcli.clocks(site.log, site.anchors)
    for row in found.timing[:rows]:
        for method in ("paper", "live", "smooth"):
            options = {"sync": method, "sync_interval": row.interval, "reference": found.reference}
            thinned = owrcli.replay(site.log, site.anchors, **options)
            true_m, _, _ = true_timing(site, thinned, skipped_s=4 * row.interval)
            assert getattr(row, method) == pytest.approx(true_m, rel=0.25), (method, row.interval)
    assert len(found.timing) >= rows


@pytest.mark.slow
def test_at_the_longest_interval_the_clocks_cost_as_much_as_the_noise():
    longest = owrcli.clocks(simulated("office", duration_s=80.0, tags=1).log).longest_interval
    site = simulated("office", 2, 1, duration_s=80.0, frame_interval_s=longest["live"].interval)
    true_m, _, _ = true_timing(site, owrcli.replay(site.log, site.anchors, sync="live"), 4.0)
    assert longest["live"].bound == "about" and true_m == pytest.approx(0.03, rel=0.25)
    assert (
        longest["paper"].bound == "under" and longest["smooth"].interval > longest["live"].interval
    )


@pytest.mark.slow
def test_the_real_cubes_held_out_beacons_bear_the_timing_error_out():
    """Each beacon that thinning drops is given to replay as a blink from the master's place."""
    folder = shared("field-logs/cube")
    log = owrcli.ingest(folder / "log.csv")
    found = owrcli.clocks(log, folder / "anchors.csv")
    row = found.timing[4]
    beacons = log.filter(
        (values(log, "sender") == "ceb8") & log["receiver"].is_valid().to_numpy(False)
    )
    as_blinks = with_columns(
        beacons,
        sender=pa.array(["held out"] * len(beacons)).cast(log["sender"].type),
        tx_ticks=pa.nulls(len(beacons), pa.int64()),
    )
    both = pa.concat_tables([log.filter(values(log, "sender") == "ceb8"), as_blinks]).sort_by(
        "time"
    )
    saved = owrcli.calibrate(log, folder / "anchors.csv")
    for method in ("paper", "live"):
        options = {"calibration": saved, "sync": method, "sync_interval": row.interval}
        differences = owrcli.replay(both, folder / "anchors.csv", **options)
        differences = differences.filter(pc.is_valid(differences["difference"]))
        _, blink = np.unique(values(differences, "time"), return_inverse=True)
        ids = [name for name in found.anchors if name != "ceb8"]
        arrival_m = np.full((blink.max() + 1, len(ids)), np.nan)
        arrival_m[blink, [ids.index(name) for name in values(differences, "reference")]] = 0
        anchor = [ids.index(name) for name in values(differences, "anchor")]
        arrival_m[blink, anchor] = values(differences, "difference")
        arrival_m = arrival_m[np.isfinite(arrival_m).all(axis=1)][60:]  # the filters have settled
        arrival_m -= arrival_m.mean(axis=0)
        noise_m2 = np.mean([found.anchors[name].noise ** 2 for name in ids])
        held_out_m = np.sqrt(np.var(arrival_m, axis=1, ddof=1).mean() - noise_m2)
        assert getattr(row, method) == pytest.approx(held_out_m, rel=0.25), method


def test_limits_set_the_exit_status(here):
    ran = owr("clocks", "log.csv", "--max", "timing.live=0.1", "--max", "loss=0.001", status=3)
    assert "passed  A live timing error of at most 10 cm" in ran.out
    assert "failed: At most 0.1% of the frames lost was wanted, but loss is" in ran.err
    assert "timing.live, timing.smooth" in owr("clocks", "log.csv", "--max", "p95=1", status=2).err
    assert "share from 0 to 1" in owr("clocks", "log.csv", "--max", "loss=5", status=2).err


@pytest.mark.slow
def test_beacons_that_the_master_skips_count_as_lost():
    site = room(1, "master", loss=0.0)
    is_skipped = (values(site.log, "sender") == "A1") & (values(site.log, "seq") % 5 == 0)
    found = owrcli.clocks(site.without(is_skipped).log, limits={"loss.max": 0.1})
    assert found.gates[0].value == pytest.approx(0.2, abs=0.01) and not found.gates[0].passed


@pytest.mark.slow
def test_two_clocks_are_said_not_to_be_told_apart(here):
    site = room(1).clock_ahead("A2", random_walk_m(1, wander=2.0))
    pyarrow.csv.write_csv(among(site, "A1", "A2"), "two.csv")
    said = " ".join(owr("clocks", "two.csv").out.split())
    assert "A1, A2 each get half the variance of their pair" in said
    assert "cannot tell one clock's wander from another's" in said and "stands out" not in said


@pytest.mark.slow
@pytest.mark.parametrize("seconds", [0.35, 1, 3])
def test_a_short_log_gives_what_it_can_and_passes_no_limit_unmeasured(here, seconds):
    site = room(1, "master", duration_s=float(seconds), frame_interval_s=0.1)
    pyarrow.csv.write_csv(site.log, "short.csv")
    arguments = ("--plot", "p.png", "--series", "s.csv", "--max", "timing.live=1e-4")
    assert "FAILED" in owr("clocks", "short.csv", *arguments, status=3).out


@pytest.mark.slow
def test_users_ids_stay_text_in_the_picture_and_no_input_is_written_over(here):
    Path("odd.csv").write_text(Path("log.csv").read_text().replace("A2,", "$a_{\x1b<b>,"))
    ran = owr("clocks", "odd.csv", "--plot", "p.svg")
    assert "\x1b" not in ran.out and "&lt;b&gt;" in Path("p.svg").read_text()
    assert "odd.csv" in owr("clocks", "odd.csv", "--series", "odd.csv", status=1).err
    owr("replay", "log.csv", "--anchors", "anchors.csv", "-o", "d.csv")
    assert "log" in owr("clocks", "d.csv", status=1).err
