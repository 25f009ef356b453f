"""The paper's method and figures (Nam et al. 2009)."""

import numpy as np
import pyarrow as pa
import pyarrow.csv
import pytest

import owrcli
from tests.benchmarks.paper_figures import figures_m
from tests.support import owr, shared, simulated, values


def independent_scene_errors(sync):
    log, anchors, truth = (shared("scenes/paper") / f"{n}.csv" for n in ("log", "anchors", "truth"))
    ranging = owrcli.report(owrcli.replay(log, anchors, sync=sync, radio="paper"), truth, anchors)
    placing = owrcli.report(owrcli.locate(log, anchors, sync=sync, radio="paper"), truth)
    assert ranging.counts.matched == 3980
    assert placing.counts.matched >= 0.99 * 3980
    return ranging.errors.difference, placing.errors.spatial


def test_reproduces_the_papers_figures():
    ranging, placing = independent_scene_errors("paper")
    assert 0.0020 <= ranging.mean <= 0.0024
    assert ranging.max <= 0.010
    assert 0.0055 <= placing.mean <= 0.0070


def test_fitted_clocks_beat_the_paper_by_a_third():
    ranging, placing = independent_scene_errors("smooth")
    assert ranging.mean <= 0.00165
    assert ranging.max <= 0.0058
    assert placing.mean <= 0.0042


@pytest.mark.parametrize("offset_ppm", [1, 40])
def test_errors_do_not_depend_on_the_offset_and_fall_with_snr(offset_ppm):
    quiet = figures_m(offset_ppm, 40)
    noisy = figures_m(offset_ppm, 10)
    assert quiet[0] == pytest.approx(0.0022, abs=0.0003)
    assert noisy[0] == pytest.approx(0.0098, abs=0.001)


def test_offsets_are_within_a_ten_thousandth_of_a_ppm():
    site = simulated("paper")
    found = owrcli.calibrate(site.log, site.anchors, radio="paper")
    rate = 1 + 1e-6 * site.hardware.offset_ppm
    assert found.reference == "A1"
    offsets_ppm = [anchor.offset_ppm for anchor in found.anchors.values()]
    assert offsets_ppm == pytest.approx((rate / rate[0] - 1) * 1e6, abs=1e-4)
    assert found.exchanges == 200
    assert not found.absolute.used
    assert (
        abs(found.absolute.offset_ppm - site.hardware.offset_ppm[0]) < 3 * found.absolute.sigma_ppm
    )


def test_equations_4_to_6_by_hand(here):
    """B runs 20 ppm fast; the flight is 2,000 ticks; the replies take 200 ms and 1 ms."""
    rows = ["sender,receiver,tx_ticks,rx_ticks"]
    for start in range(10**9, 10**12, 10**11):
        sends = (start, start + 12_800_000_000, start + 12_864_000_000)
        at_b = (sends[0] + 2000, sends[1], sends[2] + 2000)
        on_b = [round(5e9 + ticks * (1 + 20e-6)) + 7 for ticks in at_b]
        rows += [f"A,B,{sends[0] + 1},{on_b[0]}", f"B,A,{on_b[1]},{sends[1] + 2001}"]
        rows.append(f"A,B,{sends[2] + 1},{on_b[2]}")
    owr("calibrate", "--radio", "paper", "--exchanges", "x.csv", stdin="\n".join(rows) + "\n")
    found = pyarrow.csv.read_csv("x.csv")
    assert found.column_names == ["initiator", "responder", "time", "offset_ppm", "range"]
    assert found["initiator"].to_pylist() == ["A"] * 10
    assert values(found, "offset_ppm") == pytest.approx(20, abs=1e-3)
    assert values(found, "range") == pytest.approx(2000 * 3e8 / 64e9, abs=0.003)


def test_the_paper_method_uses_only_the_last_frame_before_a_blink():
    site = simulated("paper", duration_s=4.0)
    before = owrcli.replay(site.log, site.anchors, radio="paper", sync="paper")
    rows = site.log.to_pylist()
    report = [row for row in rows if row["sender"] == "A2"][-50]
    report["rx_ticks"] += 64  # 30 cm late
    after = owrcli.replay(pa.Table.from_pylist(rows), site.anchors, radio="paper", sync="paper")
    change_m = values(after, "difference") - values(before, "difference")
    (row,) = np.flatnonzero(np.abs(change_m) > 0.001)
    assert change_m[row] == pytest.approx(0.3, abs=0.001)
    assert after["anchor"][row].as_py() == "A2"
    assert 0 < after["time"][row].as_py() - report["time"] < 0.011


def test_exchanges_with_unknown_gaps_between_them(here):
    rows = ["sender,receiver,tx_ticks,rx_ticks"]
    start_s = 0
    rng = np.random.default_rng(0)

    def counter(node, time_s):
        return int((time_s * (1 + node * 7e-6) + node * 3.3) * 63_897_600_000) % 2**40

    for partner in [1, 2, 3] * 20:
        start_s += rng.uniform(20, 100)
        for a, b, after_s in ((0, partner, 0), (partner, 0, 0.2), (0, partner, 0.206)):
            sent_s = start_s + after_s
            rows.append(
                f"{a},{b},{counter(a, sent_s)},{counter(b, sent_s + 5 * partner / 299_702_547)}"
            )
    found = owr("calibrate", "--json", "--plot", "c.png", stdin="\n".join(rows) + "\n").json
    assert found["exchanges"] == 60
    assert [a["offset_ppm"] for a in found["anchors"].values()] == pytest.approx(
        [0, 7, 14, 21], abs=1e-3
    )
    assert [link["range"] for link in found["links"]] == pytest.approx([5, 10, 15], abs=0.005)
