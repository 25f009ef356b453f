"""Ranges that come a second or more apart, and read long among reflections."""

import numpy as np
import pyarrow as pa
import pytest
from scipy.stats import exponnorm

import owrcli
from owrcli.estimation.tracks.excess import LeftOut, Shape, has_excess
from tests.support import figures, of_tag, off_track_m, recording, values, xyz

CEILING_M = np.array(
    [[0, 0, 2.5], [4, 0, 2.7], [8, 0, 2.6], [8, 7, 2.5], [4, 7, 2.6], [0, 7, 2.7]], dtype=float
)
ANCHORS = pa.table({"id": list("ABCDEF"), **dict(zip("xyz", CEILING_M.T, strict=True))})


def flight(tag="T", excess_m=0.2, noise_m=0.05, round_s=2.0, climb_m=0.4, seed=1, span_s=160):
    """Return a tag's ranges to each anchor in turn, and its truth."""
    random, time_s = np.random.default_rng(seed), np.arange(0, span_s, round_s / 6)
    place_m = np.stack(
        [
            4 + 2 * np.sin(time_s / 5),
            3.5 + 2 * np.cos(time_s / 7),
            1.3 + climb_m * np.sin(time_s / 4),
        ]
    )
    anchor, tags = np.arange(len(time_s)) % 6, {"tag": [tag] * len(time_s), "time": time_s}
    range_m = np.linalg.norm(place_m.T - CEILING_M[anchor], axis=1)
    range_m += random.normal(0, noise_m, len(time_s)) + random.exponential(excess_m, len(time_s))
    ranges = pa.table(tags | {"anchor": values(ANCHORS, "id")[anchor], "range": range_m})
    return ranges, pa.table(tags | dict(zip("xyz", place_m, strict=True)))


def errors(count, excess_m, seed=1):
    random = np.random.default_rng(seed)
    error_m = random.normal(0, 0.08, count) + random.exponential(excess_m, count) - excess_m
    return LeftOut(np.zeros(count, dtype=int), error_m, np.zeros(count))


def test_the_density_and_its_derivatives_are_scipys():
    shape, step_m = Shape(np.array([0.06]), np.array([0.2]), np.zeros(1)), 1e-4
    error_m = np.linspace(-0.2, 1.5, 30)
    found = shape.density(LeftOut(np.zeros(30, dtype=int), error_m - 0.2, np.full(30, 0.08**2)))
    below, at, above = (exponnorm.logpdf(error_m + n * step_m, 2, 0, 0.1) for n in (-1, 0, 1))
    assert found.log + np.log(found.clear) == pytest.approx(at)
    assert found.slope == pytest.approx((below - above) / (2 * step_m), abs=1e-4)
    assert found.curvature == pytest.approx((2 * at - below - above) / step_m**2, abs=1e-2)


def test_the_shape_is_found_from_errors_whose_mean_is_gone():
    shape, left = Shape.guessed(np.array([1.0])), errors(3000, 0.2)
    left.residual_m[::10] += np.random.default_rng(2).exponential(1.2, 300) - 0.2
    for _ in range(25):
        shape = shape.likelier(left)
    assert [*shape.noise_m, *shape.excess_m] == pytest.approx([0.08, 0.2], abs=0.02)
    assert shape.blocked == pytest.approx(0.1, abs=0.02)


def test_an_excess_is_seldom_found_in_normal_noise_or_in_few_independent_errors():
    def found(excess_m, worth):
        guess = Shape.guessed(np.array([0.08**2 + excess_m**2]))
        return sum(has_excess(errors(200, excess_m, seed), guess, worth)[0] for seed in range(20))

    assert found(0.2, 1) == 20 and found(0, 1) <= 3 and found(0.2, 0.02) == 0


def test_ranges_that_read_long_do_not_sink_a_tag_under_its_anchors():
    ranges, truth = flight()
    tracks, fixes = owrcli.track(ranges, ANCHORS), owrcli.locate(ranges, ANCHORS)
    found = figures((tracks, truth))
    assert found.ok >= 0.97 and found.p50 <= 15 and found.p95 <= 38 and found.covered >= 0.9
    assert abs(np.nanmedian(off_track_m(fixes, truth)[:, 2])) <= 0.12


def test_a_level_tag_is_tracked_as_level():
    ranges, _ = flight(climb_m=0)
    assert np.nanstd(xyz(owrcli.track(ranges, ANCHORS))[:, 2]) <= 0.04


@pytest.mark.slow
def test_an_excess_that_a_calibration_has_taken_is_not_taken_twice():
    (first, known), (second, truth) = flight(seed=2), flight(seed=3)
    found = owrcli.calibrate(first, ANCHORS, truth=known)
    tracks = owrcli.track(second, ANCHORS, calibration=found)
    assert abs(np.nanmean(off_track_m(tracks, truth)[:, 2])) <= 0.12


@pytest.mark.parametrize(
    "options", [{"height": 1.3}, {"bounds": (0, 0, 1.25, 8, 7, 2), "motion": 0.2}]
)
def test_wild_slow_ranges_beside_a_fast_clear_tag(options):
    (slow, truth), (fast, own) = flight(climb_m=0), flight("U", 0, 0.03, 0.2, 0, span_s=30)
    range_m = values(slow, "range") + np.resize([0] * 40 + [30, 0, 0, -1.5], len(slow))
    lone = slow.take([0, 2, 4]).set_column(1, "time", pa.array([300.0, 300.3, 300.9]))
    ranges = pa.concat_tables([slow.set_column(3, "range", pa.array(range_m)), lone, fast])
    tracks = owrcli.track(ranges, ANCHORS, **options)
    one, other = figures((of_tag(tracks, "T"), truth)), figures((of_tag(tracks, "U"), own))
    assert one.ok >= 0.9 and one.p50 <= 15 and one.far == 0 and other.p50 <= 10


def test_slow_real_ranges_near_the_anchors_plane():
    log, anchors, truth = recording("field-logs/miluv")
    tracks = figures((owrcli.track(log, anchors, counter_bits=32), truth))
    assert tracks.ok >= 0.9 and tracks.p50 <= 32 and tracks.p95 <= 62
    assert tracks.far == 0 and tracks.covered >= 0.9
    fixes = figures((owrcli.locate(log, anchors, counter_bits=32), truth))
    assert fixes.ok >= 0.9 and fixes.p50 <= 38 and fixes.far <= 0.02
