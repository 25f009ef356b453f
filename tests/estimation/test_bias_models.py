"""Which models of bias a run with truth supports, and how far they are believed."""

from dataclasses import replace

import numpy as np
import pytest

import owrcli
from owrcli.estimation.calibration import selection
from owrcli.estimation.calibration.power import power_law
from owrcli.estimation.calibration.regression import Design, Term
from owrcli.estimation.calibration.truth_fit import fit_to_truth
from owrcli.estimation.calibration.truth_sample import TruthSample
from owrcli.estimation.fixes.space import Space
from owrcli.estimation.site.bias_map import BiasMap
from owrcli.formats.calibration import PowerLaw
from tests.estimation.test_site_fit import PATH_M
from tests.estimation.test_solvers import CUBE, SITE, exact_arrivals
from tests.support import with_columns, xyz
from tests.walks import HIGH_AND_LOW, walk


def test_one_weak_signal_does_not_prove_a_blocked_path():
    law = PowerLaw(dict.fromkeys(SITE.ids, -70.0), slope=20, even=3, odds=1)
    measured = replace(exact_arrivals(PATH_M[:1]), power_dbm=np.full(8, -120.0))
    mapped = BiasMap(SITE, [], law, np.eye(3)).apply(measured, PATH_M[:1])
    assert np.all((mapped.blocked_log_odds > 0) & (mapped.blocked_log_odds < np.log(100)))


@pytest.mark.parametrize("weaker_db", [0, 8])
def test_power_is_kept_only_if_it_tells_of_blocked_paths(weaker_db):
    rng = np.random.default_rng(0)
    clear = rng.random(2400) > 0.2
    power_dbm = rng.normal(-80, 2, 2400) - np.where(clear, 0, weaker_db)
    sample = TruthSample(replace(exact_arrivals(PATH_M), power_dbm=power_dbm), PATH_M, Space(SITE))
    assert (power_law(sample, clear) is not None) == bool(weaker_db)


def test_folds_are_stretches_of_the_run_and_not_its_neighbouring_epochs():
    fold = TruthSample(exact_arrivals(PATH_M), PATH_M, Space(SITE)).fold
    assert 0 < np.count_nonzero(np.diff(fold)) < len(fold) / 10


def test_more_detail_is_not_kept_for_nothing_and_a_few_cells_get_no_curves():
    for high, tried in (((7, 5, 1.5), True), ((2, 2, 1), False)):
        site = walk(HIGH_AND_LOW, high=high, span_s=30)
        site = site.plus(np.where(site.anchor == 1, 0.1, 0.0) + 0.004 * site.range_m)
        learnt = owrcli.calibrate(site.ranges, site.anchors, truth=site.truth).learnt
        assert ("shared curves" in learnt.held_out) == tried and learnt.surfaces == []


def test_a_long_stay_counts_for_little_and_a_strong_pattern_gets_a_wide_prior():
    path_m = np.vstack([PATH_M, np.tile(PATH_M[0], (200, 1))])
    towards_m = path_m[:, None] - CUBE
    late_m = 0.3 * np.sin(5 * towards_m[..., 0] / np.linalg.norm(towards_m, axis=2))
    sample = TruthSample(exact_arrivals(path_m, late_m), path_m, Space(SITE))
    held = fit_to_truth(sample.measured, path_m.T, sample.space)
    weight = selection._weight(sample, held).reshape(-1, 8).sum(axis=1)
    assert weight[300:].sum() < 0.1 * weight[:300].sum()
    design = Design(sample, (Term("direction", 0.5),), np.zeros(8))
    assert selection._cross_validate(design, held).size_m == 0.15


def test_truth_that_is_decimetres_off_is_called_doubtful():
    site = walk(HIGH_AND_LOW, span_s=30)
    x_m = xyz(site.truth)[:, 0]
    truth = with_columns(site.truth, x=x_m + 0.7 * np.sin(np.arange(len(x_m)) / 60))
    found = owrcli.calibrate(site.ranges, site.anchors, truth=truth)
    assert "doubtful_truth" in [finding.code for finding in found.findings]
