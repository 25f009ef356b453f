"""Simulated scenes against their limits."""

import numpy as np
import pytest

import owrcli
from tests.benchmarks.cases import TARGETS, measure
from tests.support import SAMPLES, owr, simulated, slow, values


@pytest.mark.parametrize("name", [slow(name) if name == "master" else name for name in TARGETS])
def test_scene_is_near_its_limit_with_honest_sigmas(name):
    found = measure(name)
    ratio, ok = TARGETS[name]
    assert (found.error_m <= ratio * found.limit_m).all()
    assert found.ok >= ok
    assert found.far <= 0.001
    assert ((found.covered >= 0.90) & (found.covered <= 0.98)).all()
    if name == "ceiling":
        assert np.nanmax(values(found.fixes, "z")) <= 3.0


def test_the_blocked_anchor_is_the_one_named():
    site = simulated("blocked")
    named = values(owrcli.locate(site.log, site.anchors), "left_out")
    blocked = np.full(len(named), None)
    ideal = site.ideal
    blocked[ideal.blink[ideal.blocked]] = values(site.anchors, "id")[ideal.anchor[ideal.blocked]]
    assert np.mean(named == blocked) > 0.99


@pytest.mark.parametrize("ending", ["csv", "parquet"])
def test_the_samples_are_what_their_command_makes(tmp_path, ending, sample_fixes):
    owr("simulate", "reflections", "-o", tmp_path, "--duration", 8, "--tags", 2, "--to", ending)
    for folder in (tmp_path, SAMPLES):
        found = owrcli.locate(folder / f"log.{ending}", folder / f"anchors.{ending}")
        assert values(found, "x") == pytest.approx(values(sample_fixes, "x"), abs=0.002)


def test_a_users_own_layout(here):
    (here / "mine.csv").write_text(
        "id,x,y,z\nn,0,0,0.3\ne,20,0,4\ns,20,9,0.3\nw,0,9,4\nc,9,5,4\nd,9,0,1\n"
    )
    owr("simulate", "office", "--anchors", "mine.csv", "-o", "site", "--duration", 10)
    found = owrcli.report(owrcli.locate("site/log.csv", "mine.csv"), "site/truth.csv")
    assert found.counts.matched > 350
    assert found.errors.horizontal.p95 < 0.1


def test_simulate_keeps_a_real_recording(here):
    before = (here / "log.csv").read_bytes()
    assert (
        "--force" in owr("simulate", "office", "--anchors", "anchors.csv", "-o", ".", status=1).err
    )
    assert (here / "log.csv").read_bytes() == before


def test_a_paper_scene_too_short_for_its_exchanges_is_refused():
    with pytest.raises(owrcli.OwrError, match="Invalid value for duration"):
        owrcli.simulate("paper", duration=0.5)


def test_the_beacon_interval_and_the_masters_can_be_chosen():
    site = owrcli.simulate("office", duration=10, tags=1, beacon_interval=0.5, masters=2)
    links = owrcli.inspect(site.log, site.anchors).links
    assert {link.sender for link in links} == {"A1", "A2"}
    assert max(link.frames for link in links) == 20
    with pytest.raises(owrcli.OwrError, match="from 1 to 8"):
        owrcli.simulate("office", masters=9)
    with pytest.raises(owrcli.OwrError, match="send no beacons"):
        owrcli.simulate("wired", beacon_interval=1)


@pytest.mark.slow
def test_a_tcxo_lets_beacons_go_more_seldom_than_a_crystal_does():
    crystal, tcxo = (
        owrcli.clocks(owrcli.simulate("master", duration=120, tags=1, oscillator=grade).log)
        for grade in ("crystal", "tcxo")
    )
    assert max(abs(clock.offset_ppm) for clock in tcxo.anchors.values()) < 1.1
    assert tcxo.longest_interval["live"].interval > 3 * crystal.longest_interval["live"].interval
