"""Each rule of the site's fit, of calibrations and of the survey, on a case that needs it."""

from dataclasses import replace
from types import SimpleNamespace

import numpy as np
import pyarrow as pa
import pytest

import owrcli
from owrcli.common.radio import RADIOS
from owrcli.common.reporter import Reporter
from owrcli.estimation.calibration import changes, evidence, findings, saved, selection
from owrcli.estimation.calibration.power import power_law
from owrcli.estimation.calibration.regression import Design, Term
from owrcli.estimation.calibration.truth_fit import fit_to_truth
from owrcli.estimation.calibration.truth_sample import Sample
from owrcli.estimation.error_model import Mixture
from owrcli.estimation.fixes.space import Space
from owrcli.estimation.site import observations
from owrcli.estimation.site.bias_map import BiasMap, inputs
from owrcli.estimation.site.equations import tag_rows
from owrcli.estimation.site.errors import SiteErrors
from owrcli.estimation.site.fit import converged, first_fit, fit_links
from owrcli.estimation.site.fit import fit as site_fit
from owrcli.estimation.site.hypotheses import (
    Explanation,
    Mistake,
    in_another_unit,
    with_one_anchor_wrong,
)
from owrcli.estimation.site.posterior import SiteFit
from owrcli.estimation.site.priors import DelayPrior, SiteModel
from owrcli.estimation.site.rivals import Rivals
from owrcli.estimation.site.start import started
from owrcli.estimation.site.zones import find_zones
from owrcli.estimation.survey.find import _unchecked
from owrcli.estimation.survey.frame import Datum
from owrcli.estimation.survey.search import _spans_m
from owrcli.formats.anchors import Anchors
from owrcli.formats.calibration import AnchorCalibration, PowerLaw, blank_calibration
from owrcli.recording.measurements.model import Clock, Epochs, Measurements
from tests.estimation.test_solvers import CUBE, SITE, exact_arrivals
from tests.support import collecting, misleading, share, with_columns, xyz
from tests.walks import BOX, HIGH_AND_LOW, walk

DW1000 = RADIOS["dw1000"]
PATH_M = np.random.default_rng(0).uniform(-1.5, 1.5, (300, 3))


def heard(epoch, anchor, value_m=0.0, clock=Clock.FREE):
    count = epoch.max() + 1
    epochs = Epochs(np.zeros(count, int), np.arange(count), np.arange(count) / 10)
    return Measurements.of(epochs, clock, epoch, anchor, value_m + 0.0 * epoch, 0.0 * epoch)


def estimated_noise_m(residual_m):
    each = np.ones(len(residual_m))
    clear = Mixture(each, 0 * each, each, each)
    errors = SiteErrors.usual(1).estimated(0 * each.astype(int), residual_m, clear, each, each)
    return errors.noise_m[0]


def test_the_noise_leans_to_the_usual_and_is_never_below_a_stamps_rounding():
    assert 0.03 < estimated_noise_m(np.array([0.01])) < 0.08
    assert estimated_noise_m(np.zeros(5000)) == pytest.approx(0.002, rel=0.05)


def test_a_few_large_residuals_that_pass_for_clear_do_not_widen_the_noise():
    residual_m = np.random.default_rng(0).normal(0, 0.03, 1000) + 0.5 * (np.arange(1000) < 10)
    assert estimated_noise_m(residual_m) == pytest.approx(0.03, abs=0.003)


def test_a_short_walk_still_has_several_places_and_a_long_one_few_for_each_anchor():
    line_m = np.linspace((0, 0, 1), (1, 0, 1), 100).T
    assert observations.cells(line_m).max() + 1 == 5
    assert np.sum(1 / observations.crowds(np.arange(1000) // 10, anchors=4)) == pytest.approx(12)


def test_a_stray_fix_does_not_count_as_a_place():
    assert observations.crowds(np.append(np.zeros(99, int), 1), anchors=4)[-1] == 50


def test_a_large_site_gets_a_larger_sample():
    epoch, anchor = np.divmod(np.arange(3000 * 8), 8)
    sizes = [len(observations.solvable(heard(epoch, anchor), 3, n).epochs) for n in (8, 100)]
    assert sizes == [400, 1500]


def test_noise_alone_does_not_pull_on_a_delay():
    """Distances are curved, so even the true site leaves residuals whose mean is not zero."""
    rng, path_m = np.random.default_rng(0), np.zeros((6000, 3))
    epoch, anchor = np.divmod(np.arange(6000 * 8), 8)
    noise_m = rng.normal(0, 0.3, len(epoch))
    tags = heard(epoch, anchor, np.sqrt(12) + noise_m - noise_m.mean(), Clock.NONE)
    seen = observations.Observations(tags=tags)
    state = started(seen, SiteModel.as_surveyed(Space(SITE), DelayPrior.of(seen, 8)))
    rows = tag_rows(seen, state.model, state.x, state.epochs_m)
    found = rows.eliminated(np.full(len(epoch), 0.3**-2), np.ones(6000), path_m[:, 0])
    common = state.model.block_of == 1
    assert rows.residual_m.mean() < -0.008
    assert abs(0.3 * found.gradient[common] / found.schur[common, common]) < 0.002


def test_one_stray_epoch_does_not_give_its_neighbours_a_rival():
    apart_m = np.zeros((3, 50))
    apart_m[:, 7] = 5
    rivals = Rivals(PATH_M[:50].T, apart_m, apart_m**2)
    assert not np.any(rivals.at(PATH_M[7:8].T))


def test_floors_stay_apart_through_a_leak_and_an_unheard_anchor_joins_its_own():
    corners = [(0, 0), (8, 0), (8, 6), (0, 6)]
    points = [(x, y, z) for z in (2.8, 6) for x, y in corners] + [(4, 3, 2.8), (4, 3, 6)]
    epoch, anchor = np.divmod(np.arange(800), 4)
    anchor = anchor + 4 * (epoch >= 100)
    epoch, anchor = np.append(epoch, np.arange(100)), np.append(anchor, np.full(100, 8))
    anchor[0] = 4
    order = np.argsort(epoch, kind="stable")
    space = Space(Anchors(list("abcdefghij"), np.array(points, dtype=float)))
    zones = find_zones(heard(epoch[order], anchor[order]), space)
    assert [np.flatnonzero(zone).tolist() for zone in zones] == [[0, 1, 2, 3, 8], [4, 5, 6, 7, 9]]


@pytest.mark.parametrize(("span_s", "found"), [(60, 50), (8, None)])
def test_a_change_must_outlast_someone_standing_in_the_way(span_s, found):
    assert changes._change(np.linspace(0, span_s, 100), np.arange(100) < 50) == found


def test_a_link_is_not_unsteady_only_because_the_others_are_very_quiet():
    each = np.ones(4)
    pairs = SimpleNamespace(
        sigma_m=0.01 * each,
        jitter_m=np.array([0.01, 0.01, 0.01, 0.08]),
        frames=100 * each,
        sent=100 * each,
        outliers=0 * each,
        uneven_sends=each < 0,
    )
    assert findings.link_faults(pairs, 0 * each, 0.02) == [[]] * 4


def test_a_saved_bias_is_as_unsure_as_its_drift_and_the_rooms_share_of_it():
    anchors = {
        name: AnchorCalibration(bias=bias_m, bias_sigma=0.001)
        for name, bias_m in zip("abc", (0, 0.2, 3), strict=True)
    }
    calibration = replace(blank_calibration([], DW1000), anchors=anchors)
    prior = evidence._after(
        calibration, DelayPrior(*np.zeros((4, 4))), np.zeros(3), list("abc"), [""]
    )
    assert prior.own_m[:3] == pytest.approx([0.02, 0.102, 0.251], abs=0.001)


def test_a_calibration_made_at_another_tick_rate_is_refused():
    radio = replace(DW1000, tick_hz=DW1000.tick_hz * 1.001)
    with pytest.raises(owrcli.OwrError, match="Give the same --radio"):
        saved.check_site(blank_calibration(SITE.ids, DW1000), "c.json", SITE, radio, Reporter())


def test_ranges_that_a_delay_misfits_show_no_spacing_in_time():
    site = walk(HIGH_AND_LOW, 2, span_s=30, spacing_s=1e-9)
    site = replace(site, time_s=np.round(site.time_s, 2))
    assert "share one time" not in site.plus(0.3 * (site.anchor < 2)).solved()[1]


def test_an_anchors_map_tells_near_from_far_along_one_direction():
    near, far = inputs("path", np.array([[1.0, 0, 0], [np.e**2, 0, 0]]), np.zeros(2))
    assert np.linalg.norm(far - near) == pytest.approx(0.5)


def test_one_weak_signal_does_not_prove_a_blocked_path():
    law = PowerLaw(dict.fromkeys(SITE.ids, -70.0), slope=20, even=3, odds=1)
    measured = replace(exact_arrivals(PATH_M[:1]), power_dbm=np.full(8, -120.0))
    mapped = BiasMap(SITE, [], law, np.eye(3)).apply(measured, PATH_M[:1])
    assert mapped.blocked_odds == pytest.approx(3)


@pytest.mark.parametrize("weaker_db", [0, 8])
def test_power_is_kept_only_if_it_tells_of_blocked_paths(weaker_db):
    rng = np.random.default_rng(0)
    clear = rng.random(2400) > 0.2
    power_dbm = rng.normal(-80, 2, 2400) - weaker_db * ~clear
    sample = Sample(replace(exact_arrivals(PATH_M), power_dbm=power_dbm), PATH_M, Space(SITE))
    assert (power_law(sample, clear) is not None) == bool(weaker_db)


def test_folds_are_stretches_of_the_run_and_not_its_neighbouring_epochs():
    fold = Sample(exact_arrivals(PATH_M), PATH_M, Space(SITE)).fold
    assert np.count_nonzero(np.diff(fold)) == 14


def test_more_detail_is_not_kept_for_nothing_and_a_few_cells_get_no_curves():
    for high, tried in (((7, 5, 1.5), True), ((2, 2, 1), False)):
        site = walk(HIGH_AND_LOW, high=high, span_s=30)
        site = site.plus(0.1 * (site.anchor == 1) + 0.004 * site.range_m)
        learnt = owrcli.calibrate(site.ranges, site.anchors, truth=site.truth).learnt
        assert ("shared curves" in learnt.held_out) == tried and learnt.surfaces == []


def test_truth_that_is_decimetres_off_is_called_doubtful():
    site = walk(HIGH_AND_LOW, span_s=30)
    x_m = xyz(site.truth)[:, 0]
    truth = with_columns(site.truth, x=x_m + 0.7 * np.sin(np.arange(len(x_m)) / 60))
    found = owrcli.calibrate(site.ranges, site.anchors, truth=truth)
    assert "doubtful_truth" in [finding.code for finding in found.findings]


def test_two_mistakes_are_both_found():
    site = walk([*BOX, (8.3, 3, 1.5), (-0.3, 3, 1.2)], span_s=20, high=(7, 5, 1.6))
    site = site.surveyed(
        lambda at_m: at_m[[1, 0, *range(2, 8)]] + np.outer(np.eye(8)[6], (0, 2, 0))
    )
    rows, said = site.solved()
    assert "A1 and A2 seem swapped" in said and "anchor A7 stands at" in said
    assert misleading(rows, site.truth) == 0 and share(rows, "ok") > 0.9


def test_layouts_are_laid_together_on_their_known_places():
    known_m = np.where(np.arange(8)[:, None] < 1, CUBE, np.nan)
    moved_m = Datum(SITE.ids, known_m).onto(CUBE * 1.5, CUBE, np.ones(8))
    assert moved_m[0] == pytest.approx(CUBE[0], abs=0.001)


def test_a_wild_difference_does_not_stretch_a_baseline():
    measured = exact_arrivals(10 * PATH_M)
    measured.value_m[1] += 50
    assert _spans_m(measured, 8)[0, 1] == pytest.approx(4, abs=0.4)


def seen_of(path_m, late_m=0.0, noise_m=0.03):
    late_m = late_m + np.random.default_rng(1).normal(0, noise_m, (len(path_m), 8))
    seen = observations.Observations(tags=exact_arrivals(path_m, late_m))
    return seen, SiteModel.as_surveyed(Space(SITE), DelayPrior.of(seen, 8))


def test_a_fit_goes_on_until_the_noise_has_settled():
    seen, model = seen_of(PATH_M, noise_m=0.3)
    held = replace(model, delays=DelayPrior(*np.full((4, 9), 1e-9)))
    noise_m = converged(seen, started(seen, held)).state.tags.noise_m
    assert noise_m.mean() == pytest.approx(0.3, abs=0.04)


def test_annealing_brings_a_fit_back_from_far_off():
    seen, model = seen_of(PATH_M)
    state = started(seen, model)
    lost = replace(state, epochs_m=state.epochs_m + np.array([[1.5], [-1.5], [1], [0]]))
    off_m = np.linalg.norm(site_fit(seen, lost).state.epochs_m[:3].T - PATH_M, axis=1)
    assert off_m.max() < 0.2


def test_no_epoch_leaps_in_one_step():
    seen, model = seen_of(PATH_M)
    state = started(seen, model)
    lost = SiteFit(seen, replace(state, epochs_m=state.epochs_m + 4), extra_m=9)
    moved_m = lost.moved(lost.step).epochs_m - lost.state.epochs_m
    assert np.linalg.norm(moved_m[:3], axis=0).max() == pytest.approx(1)


def test_a_tag_far_outside_starts_there_if_its_arrivals_fit():
    seen, model = seen_of(np.tile((9.0, 1, 0), (20, 1)), noise_m=0.002)
    assert started(seen, model).epochs_m[0] == pytest.approx(9, abs=0.5)


def test_an_anchor_that_is_always_blocked_is_not_believed_when_it_seems_clear():
    seen, model = seen_of(PATH_M)
    fit = SiteFit(seen, started(seen, replace(model, blocked=np.arange(8) == 2)))
    assert np.median(fit.of_tags.clear[seen.tags.anchor == 2]) < 0.5


def test_a_mistake_costs_its_prior_and_a_long_move_costs_more():
    seen, model = seen_of(PATH_M)
    wrong = model.placed(CUBE + np.outer(np.eye(8)[7], (3, 0, 0)))
    tried = list(with_one_anchor_wrong(Explanation(first_fit(seen, wrong))))
    best = min(tried, key=lambda one: one.cost)
    assert len(tried) == 4 and best.mistakes == (Mistake("misplaced", (7,)),)
    assert best.prior_cost == pytest.approx(-2 * np.log(0.02 / 8) + 2 * np.log(1 + 3**2), abs=0.3)


@pytest.mark.parametrize("ratio", [1.8, 6.5, 300, 1000])
def test_links_show_a_stretch_and_their_delays_are_stretched_too(ratio):
    one, other = np.triu_indices(8, 1)
    delay_m = np.linspace(0.2, 0.4, 8)
    range_m = ratio * (SITE.distance_m(one, other) + delay_m[one] + delay_m[other])
    found = in_another_unit(Explanation(fit_links(observations.Links(one, other, range_m), SITE)))
    assert 1 + found.fit.state.scale == pytest.approx(ratio, rel=0.005)
    assert found.fit.state.delay_m[:8] / ratio == pytest.approx(delay_m, abs=0.01)


def test_a_long_stay_counts_for_little_and_a_strong_pattern_gets_a_wide_prior():
    path_m = np.vstack([PATH_M, np.tile(PATH_M[0], (200, 1))])
    towards_m = path_m[:, None] - CUBE
    late_m = 0.3 * np.sin(5 * towards_m[..., 0] / np.linalg.norm(towards_m, axis=2))
    sample = Sample(exact_arrivals(path_m, late_m), path_m, Space(SITE))
    held = fit_to_truth(sample.measured, path_m.T, sample.space)
    weight = selection._weight(sample, held).reshape(-1, 8).sum(axis=1)
    assert weight[300:].sum() < 0.1 * weight[:300].sum()
    design = Design(sample, (Term("direction", 0.5),), np.zeros(8))
    assert selection._validated(design, held).size_m == 0.15


def ranges_between(position_m, long_m=0.0):
    one, other = np.triu_indices(len(position_m), 1)
    ids = np.array([f"A{n}" for n in range(len(position_m))])
    range_m = np.linalg.norm(position_m[one] - position_m[other], axis=1) + long_m
    ranges = {"time": one * 1.0, "tag": ids[one], "anchor": ids[other], "range": range_m}
    return pa.table(ranges), Anchors(ids.tolist(), position_m).table()


def test_a_checked_anchor_is_judged_against_the_others_entries():
    ranges, anchors = ranges_between(CUBE)
    nudged = with_columns(anchors, x=CUBE[:, 0] + 0.05 * np.eye(8)[3])
    assert xyz(owrcli.survey(ranges, nudged), "sigma_").max() < 0.15


def test_the_places_of_tags_check_an_anchor_that_has_no_links():
    seen, model = seen_of(PATH_M)
    frame = Datum(SITE.ids, np.where(np.arange(8)[:, None] < 4, CUBE, np.nan))
    assert not _unchecked(first_fit(seen, model), seen.links, frame).any()


@pytest.mark.slow
@pytest.mark.parametrize("seed", [0, 4, 5])
def test_a_quarter_of_the_links_reflected_do_not_fold_a_survey(seed):
    rng = np.random.default_rng(seed)
    position_m = rng.uniform((0, 0, 0.3), (12, 9, 3), (9, 3))
    long_m = (rng.random(36) < 0.25) * rng.uniform(0.5, 2, 36) + rng.normal(0, 0.02, 36)
    ranges, anchors = ranges_between(position_m, long_m)
    x_m, y_m = np.where(np.arange(9) < 3, position_m[:, :2].T, np.nan)
    with collecting():
        found = owrcli.survey(ranges, with_columns(anchors, x=x_m, y=y_m))
    assert np.abs(xyz(found) - position_m).max() < 0.2
