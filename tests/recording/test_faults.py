"""Troubles that people report from the field: each is survived, or named by its true cause."""

import re
from pathlib import Path

import numpy as np
import pyarrow as pa
import pyarrow.compute as pc
import pyarrow.csv
import pytest

import owrcli
from owrcli.simulation.play import EPOCH_S
from tests.support import (
    assert_same_fixes,
    collecting,
    figures,
    off_track_m,
    owr,
    read_table,
    recording,
    simulated,
    slow,
    values,
    with_columns,
)

SEEDS = (1, 2, 3)
EACH_SEED = (1, slow(2), slow(3))


def office(seed=1, name="office", duration_s=20.0, **changes):
    return simulated(name, seed, duration_s=duration_s, tags=2, **changes)


def located(log, site, **options):
    """Return the fixes, and all the warnings as one text."""
    with collecting() as said:
        fixes = owrcli.locate(log, site.anchors, **options)
    return fixes, " ".join(said)


def with_ticks(log, change, names=("tx_ticks", "rx_ticks")):
    """Apply a function to these columns of stamps. Empty cells stay empty."""
    for name in names:
        ticks = change(values(pa.table({name: log[name].fill_null(0)}), name))
        log = with_columns(log, **{name: pa.array(ticks, mask=log[name].is_null().to_numpy(False))})
    return log


def renamed(log, old, new):
    ids = {n: log[n].cast(pa.string()) for n in ("sender", "receiver")}
    return with_columns(log, **{n: pc.if_else(pc.equal(c, old), new, c) for n, c in ids.items()})


@pytest.mark.parametrize(
    ("name", "steps", "least_ok"),
    [
        ("office", (1, 1, 0.05), 0.95),
        slow("office", (1, 1, 5.0), 0.95),
        slow("master", (1, 1, 0.1), 0.95),
        slow("master", (1, 1, 5.0), 0.95),
        ("office", (8, 4, 0.1), 0.9),
    ],
)
def test_a_step_in_frequency_is_followed_and_named(name, steps, least_ok):
    runs = []
    for seed in SEEDS:
        site = office(seed, name, 10.0 + 12 * steps[1], steps=steps, reflected_links=0)
        fixes, said = located(site.log, site)
        named = re.findall(r"(A\d) \(\d+ times?, up to", said)
        assert len(named) == steps[0], said
        runs.append((fixes, site.truth))
    found = figures(*runs)
    assert found.ok >= least_ok and found.far == 0 and found.p50 < 7


@pytest.mark.slow
def test_hundreds_of_steps_give_no_wrong_fix():
    site = simulated("office", duration_s=230.0, steps=(8, 70, 0.3), reflected_links=0)
    fixes, said = located(site.log, site)
    assert "Clocks stepped in frequency" in said and "divide by zero" not in said
    found = figures((fixes, site.truth))
    assert found.ok > 0.95 and found.far == 0 and found.p50 < 7


def test_clocks_that_do_not_wander_are_fitted_stiffly():
    for seed in SEEDS:
        site = simulated("paper", seed)
        differences = owrcli.replay(site.log, site.anchors, radio="paper")
        assert owrcli.report(differences, site.truth, site.anchors).errors.difference.max < 0.0053


@pytest.mark.parametrize("step_s", [-5.0, -0.8, 3600.0])
@pytest.mark.parametrize("seed", EACH_SEED)
def test_the_hosts_clock_steps(seed, step_s):
    site = office(seed)
    time_s = values(site.log, "time")
    stepped_s = np.where(time_s > EPOCH_S + 9, time_s + step_s, time_s)
    fixes, said = located(with_columns(site.log, time=stepped_s), site)
    assert f"the host's clock stepped by {step_s:+,.1f} s" in said
    assert_same_fixes(fixes, owrcli.locate(site.log, site.anchors))


@pytest.mark.parametrize("name", ["office", slow("master")])
@pytest.mark.parametrize("seed", EACH_SEED)
def test_each_anchor_logs_its_own_uptime(name, seed):
    site = office(seed, name)
    logger = pc.coalesce(*(site.log[n].cast(pa.string()) for n in ("receiver", "sender")))
    uptime_s = np.random.default_rng(seed).uniform(0, 5000, 9)
    uptime_s = uptime_s[[int(node[1]) for node in logger.to_pylist()]]
    time_s = values(site.log, "time") - EPOCH_S + uptime_s
    fixes, said = located(with_columns(site.log, time=time_s), site)
    assert "each anchor's uptime" in said
    assert_same_fixes(fixes, owrcli.locate(site.log, site.anchors), within_m=0.01)


def test_a_silence_without_host_time_may_hold_whole_wraps():
    site = office(duration_s=40.0)
    time_s = values(site.log, "time") - EPOCH_S
    log = site.log.filter((time_s < 8) | (time_s > 33)).drop_columns("time")
    assert "falls silent for 7.8 s, or for whole wraps of 17.2 s more" in located(log, site)[1]
    assert located(site.log.drop_columns("time"), site)[1] == ""


def save(site, log):
    pyarrow.csv.write_csv(log, "log.csv")
    pyarrow.csv.write_csv(site.anchors, "anchors.csv")


def follow_the_advice(*options):
    """Add what each error advises, until there are fixes. Returns them and the errors."""
    options = dict(zip(options[::2], options[1::2], strict=True))
    errors = []
    for _ in range(4):
        command = ("locate", "log.csv", "--anchors", "anchors.csv", "-o", "f.csv")
        ran = owr(*command, *(word for pair in options.items() for word in pair), status=None)
        if ran.status == 0:
            return read_table(Path("f.csv")), errors
        errors.append(ran.err)
        advice = re.findall(r"(--counter-bits|--tick-hz) ([\d.e+]*\d)", ran.err.split("Give")[-1])
        assert advice, ran.err
        options |= dict(advice)
    raise AssertionError(errors)


@pytest.mark.parametrize(
    ("name", "options"),
    [
        ("office", ["--counter-bits", 32]),
        ("office", ["--counter-bits", 48]),
        ("office", ["--tick-hz", 1e9]),
        ("office", ["--tick-hz", 499.2e6, "--counter-bits", 32]),
        ("office-32bit", ["--tick-hz", 1e9]),
    ],
)
def test_advice_on_the_counters_gives_right_fixes(here, name, options):
    site = office(name=name, duration_s=5.0 if "32" in name else 40.0)
    save(site, site.log)
    fixes, errors = follow_the_advice(*options)
    found = figures((fixes, site.truth))
    assert errors and found.ok > 0.99 and found.p95 < 13


@pytest.mark.parametrize("seed", EACH_SEED)
def test_the_top_32_bits_of_40(here, seed):
    """A tick is then 1.2 m, so fixes can only be coarse; their sigmas must say so."""
    site = office(seed, duration_s=40.0)
    save(site, with_ticks(site.log, lambda ticks: ticks >> 8))
    fixes, errors = follow_the_advice()
    assert "Give --counter-bits 32 --tick-hz 249600000." in errors[0]
    found = figures((fixes, site.truth))
    assert found.count == 0 or (found.covered > 0.85 and found.p50 < 70)


@pytest.mark.parametrize("has_time", [True, False])
@pytest.mark.parametrize("ratio", [slow(1 / 256), 0.5, 0.8, 1.25, 2, 128])
def test_a_wrong_tick_rate_gives_no_ok_fix(ratio, has_time):
    site = office(has_time=has_time)
    with pytest.raises(owrcli.OwrError, match="tick-hz"):
        owrcli.locate(site.log, site.anchors, tick_hz=ratio * 128 * 499.2e6)


@pytest.mark.parametrize(
    ("spell", "description"),
    [
        (lambda n: n.to_bytes(5, "little").hex(), 'stamps = "hex"\nbyte_order = "little"'),
        (lambda n: n.to_bytes(5, "little").hex(":"), 'stamps = "hex"\nbyte_order = "little"'),
        (lambda n: n.to_bytes(5, "big").hex("-").upper(), 'stamps = "hex"'),
        (lambda n: " ".join(f"0x{byte:x}" for byte in n.to_bytes(5, "big")), 'stamps = "hex"'),
        (lambda n: str(n - (n >> 39 << 40)), "signed = true"),
    ],
    ids=["low first", "colons, low first", "dashes", "unpadded bytes", "signed"],
)
def test_bytes_and_signs_are_recognised_and_can_be_described(here, spell, description):
    clean = owrcli.ingest("log.csv")
    text = re.sub(
        r"(?m),(\d{6,})(?=,|$)", lambda m: "," + spell(int(m[1])), Path("log.csv").read_text()
    )
    Path("raw.csv").write_text(text)
    record = "\n[[record]]\n" + "".join(f'{name} = "{name}"\n' for name in clean.column_names)
    Path("right.toml").write_text(description + record)
    assert owrcli.ingest("raw.csv", "right.toml").to_pydict() == clean.to_pydict()
    said = owr("locate", "raw.csv", "--anchors", "anchors.csv", status=1).err
    assert description.splitlines()[0] in said
    if "little" in description:
        Path("wrong.toml").write_text('stamps = "hex"' + record)
        with pytest.raises(owrcli.OwrError, match='byte_order = "little"'):
            owrcli.locate(owrcli.ingest("raw.csv", "wrong.toml"), "anchors.csv")


def test_raw_receive_stamps_are_named_and_tx_ticks_is_not():
    site = office()
    said = located(with_ticks(site.log, lambda ticks: ticks & ~511, ["rx_ticks"]), site)[1]
    assert "the rx_ticks of A1, A2" in said and "tx_ticks" not in said


@pytest.mark.parametrize("name", ["office", "master"])
@pytest.mark.parametrize("seed", EACH_SEED)
def test_two_anchors_with_one_id(name, seed):
    site = office(seed, name, reflected_links=0)
    fixes, said = located(renamed(site.log, "A6", "A3"), site)
    assert "Two counters share the id A3" in said and "restart" not in said
    assert figures((fixes, site.truth)).far <= 0.005


@pytest.mark.parametrize("seed", EACH_SEED)
def test_two_tags_with_one_id_get_no_midpoint(seed):
    site = office(seed)
    log = renamed(site.log, "T2", "T1")
    fixes = owrcli.locate(log, site.anchors)
    for tracked in (lambda: owrcli.track(log, site.anchors), lambda: owrcli.track(fixes)):
        with collecting() as said:
            rows = tracked()
        assert "two tags" in " ".join(said).lower()
        rows = rows.filter(pc.equal(rows["status"], "ok"))
        nearest_m = np.fmin(distance_m(rows, "T1", site), distance_m(rows, "T2", site))
        assert np.mean(nearest_m > 1) <= 0.005


def distance_m(rows, tag, site):
    """Return how far each row is from where that tag really was."""
    as_that_tag = with_columns(rows, tag=pa.repeat(tag, len(rows)))
    return np.linalg.norm(off_track_m(as_that_tag, site.truth), axis=1)


def findings(log, site):
    return {f.code: f.text for f in owrcli.calibrate(log, site.anchors).findings}


@pytest.mark.parametrize("interval_s", [0.02, 0.1, 0.5])
def test_missing_send_rounding_is_named_at_any_beacon_rate(interval_s):
    site = office(duration_s=max(6, 100 * interval_s), frame_interval_s=interval_s)
    log = scheduled(site, 512)
    assert "tx_rounding" not in findings(log, site)
    low_bits = np.random.default_rng(1).integers(0, 512, 100_003)
    asked = with_ticks(log, lambda ticks: ticks + low_bits[ticks % len(low_bits)], ["tx_ticks"])
    to_a2 = (values(log, "receiver") == "A2") | (values(log, "sender") == "A2")
    assert "tx_rounding" in findings(asked, site)
    assert "A1-A2" in findings(asked.filter(to_a2), site)["tx_rounding"]


def scheduled(site, step):
    """Send each frame earlier, on a whole multiple of `step` ticks."""
    log = site.log
    sent = values(pa.table({"tx": log["tx_ticks"].fill_null(0)}), "tx")
    early = sent % step
    return with_ticks(log, lambda ticks: ticks - early)


def test_sends_on_whole_multiples_of_65536_ticks_are_no_damage():
    site = office(offset_ppm=1.0)
    fixes, said = located(scheduled(site, 65_536), site)
    assert said == "" and figures((fixes, site.truth)).p95 < 12


def test_jitter_is_not_blamed_on_sends_that_were_rounded():
    site = office(offset_ppm=1.0)
    log = scheduled(site, 512)
    on_link = (values(log, "sender") == "A1") & (values(log, "receiver") == "A2")
    flips = np.where(on_link, np.random.default_rng(1).integers(0, 512, len(log)), 0)
    said = findings(with_ticks(log, lambda ticks: ticks + flips, ["rx_ticks"]), site)
    assert "A1-A2" in said["unsteady_links"] and "tx_rounding" not in said


def test_loss_that_all_receivers_share_is_the_senders():
    site = office()
    skipped = (values(site.log, "sender") == "A4") & (values(site.log, "seq") % 11 < 7)
    log = site.log.filter(~skipped)
    found = owrcli.calibrate(log, site.anchors)
    assert [f.code for f in found.findings] == ["unsent_frames"]
    assert "A4 (6" in found.findings[0].text
    assert not any(link.faults for link in found.links)
    anchors = owrcli.inspect(log, site.anchors).anchors
    assert anchors["A1"].frames_sent == pytest.approx(200, abs=3)
    assert anchors["A4"].frames_sent == pytest.approx(200 * 4 / 11, abs=3)


@pytest.mark.parametrize(
    ("folder", "least_ok", "message"),
    [
        ("frequency-steps", 0.9, "Clocks stepped in frequency"),
        ("frequency-steps-refused", 0.9, "Clocks stepped in frequency"),
        ("host-clock-steps-back", 0.99, "stepped by -5.0 s"),
        ("anchors-uptime", 0.99, "uptime"),
        ("gap-without-host-time", 0.9, "whole wraps"),
        ("raw-receive-stamps", 0, "the rx_ticks of"),
        ("two-anchors-one-id", 0, "Two counters share the id A3"),
    ],
)
def test_a_troubled_log_of_the_second_simulator(folder, least_ok, message):
    log, anchors, truth = recording(f"faults/{folder}")
    with collecting() as said:
        fixes = owrcli.locate(log, anchors)
    assert message in " ".join(said) and np.mean(values(fixes, "status") == "ok") >= least_ok
    if "frequency" in folder or "two" in folder:
        assert figures((fixes, truth)).far <= 0.005


def test_real_sends_that_were_rounded_are_not_accused():
    log, anchors, _ = recording("field-logs/nesl", "uplink")
    assert "tx_rounding" not in [f.code for f in owrcli.calibrate(log, anchors).findings]


def test_a_send_stamp_that_recurs_is_no_sign_of_own_clocks():
    site = office(duration_s=3.0)
    laps = (with_columns(site.log, time=values(site.log, "time") + 240 * n) for n in range(3))
    fixes, said = located(pa.concat_tables(laps), site)
    assert said == "" and values(fixes, "status").tolist() == ["ok"] * 3 * len(site.truth)


def test_beacons_over_half_a_wrap_apart_are_no_sign_of_a_wrong_rate():
    site = office(1, "master", 900.0, frame_interval_s=5.0, blink_interval_s=30.0, wander=0.001)
    assert figures((located(site.log, site)[0], site.truth)).p50 < 30


def test_missing_send_rounding_is_named_on_a_single_link():
    site = office()
    low_bits = np.random.default_rng(1).integers(0, 512, 100_003)
    log = with_ticks(scheduled(site, 512), lambda t: t + low_bits[t % len(low_bits)], ["tx_ticks"])
    pair = np.isin([values(log, "sender"), values(log, "receiver")], ["A1", "A2"]).all(axis=0)
    assert "A1-A2" in findings(log.filter(pair), site)["tx_rounding"]


def test_two_anchors_with_one_id_that_never_hear_the_same_frame():
    """Only their counters' leads over the host's time, seconds apart, tell them from one."""
    site = office()
    receiver = values(site.log, "receiver")
    odd = values(site.log, "seq") % 2 == 1
    log = site.log.filter(~((receiver == "A3") & odd) & ~((receiver == "A6") & ~odd))
    ahead = np.where(values(log, "receiver") == "A6", 6 * 63_897_600_000, 0)
    log = with_ticks(log, lambda ticks: (ticks + ahead) % 2**40, ["rx_ticks"])
    assert "Two counters share the id A3" in located(renamed(log, "A6", "A3"), site)[1]
