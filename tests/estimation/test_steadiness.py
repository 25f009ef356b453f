"""A small change in a recording makes a small change in its result."""

import numpy as np
import pytest

import owrcli
from tests.support import figures, misleading, read_table, recording, share, with_columns, xyz
from tests.walks import HIGH_AND_LOW, SIX_ON_THE_CEILING, walk

NUDGE_M = 5e-5


def nudged(anchors, seed):
    position_m = xyz(anchors)
    position_m += NUDGE_M * np.random.default_rng(seed).choice([-1, 1], position_m.shape)
    return with_columns(anchors, **dict(zip("xyz", position_m.T.copy(), strict=True)))


def assert_steady(ranges, anchors):
    first, *others = (owrcli.track(ranges, nudged(anchors, seed)) for seed in range(4))
    for other in others:
        assert [share(other, s) for s in ("ok", "horizontal")] == pytest.approx(
            [share(first, s) for s in ("ok", "horizontal")], abs=0.01
        )
        assert np.nanpercentile(np.abs(xyz(other) - xyz(first)) / xyz(first, "sigma_"), 95) < 0.3


@pytest.mark.parametrize("height_m", [1.6, 2.4])
def test_a_survey_moved_by_a_twentieth_of_a_millimetre(height_m):
    level = [(x, y, height_m + z - 2.4) for x, y, z in SIX_ON_THE_CEILING]
    site = walk(level, 1, (1, 1, 0.8), (7, 5, 1.5), span_s=30).plus(-0.09)
    assert_steady(site.ranges, site.anchors)


@pytest.mark.slow
@pytest.mark.parametrize("name", ["starloc-s5-3d", "starloc-s5-2d", "isas-1"])
def test_a_real_survey_moved_likewise(name):
    ranges, anchors, _ = recording(f"field-logs/{name}", "ranges")
    assert_steady(ranges, read_table(anchors))


@pytest.mark.slow
@pytest.mark.parametrize("layout", [SIX_ON_THE_CEILING, HIGH_AND_LOW], ids=["ceiling", "both"])
def test_the_error_falls_steadily_from_one_round_a_second_to_thirty(layout):
    rms, horizontal = [], []
    for rate_hz in (1, 1.5, 2.2, 3.3, 5, 7.5, 11, 17, 30):
        runs = []
        for seed in (1, 2, 3):
            site = walk(layout, seed, rate_hz=rate_hz)
            site = site.plus(np.random.default_rng(seed).exponential(0.15, len(site.anchor)))
            runs.append((site.solved()[0], site.truth))
            assert share(runs[-1][0], "ok", "horizontal") > 0.95 and misleading(*runs[-1]) <= 0.01
        found = figures(*runs)
        assert found.ok > (0.95 if rate_hz > 1 else 0.8) and found.covered > 0.93
        rms.append(found.rms)
        horizontal.append(figures(*runs, axes=2).rms)
    # The height's error is mostly one draw of the delay for each run, so it is left to the sigmas.
    steps = np.array(horizontal[1:]) / horizontal[:-1]
    assert steps.min() > 0.6 and steps.max() < 1.1 and rms[-1] < rms[0] / 2
