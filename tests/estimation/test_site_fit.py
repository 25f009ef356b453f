"""The steps of the site's fit, each on a planted case that needs it."""

from dataclasses import replace

import numpy as np
import pytest

from owrcli.estimation.error_model import Mixture
from owrcli.estimation.fixes.space import Space
from owrcli.estimation.site import observations
from owrcli.estimation.site.equations import tag_equations
from owrcli.estimation.site.errors import SiteErrors
from owrcli.estimation.site.fit import converge, first_fit, fit_links
from owrcli.estimation.site.fit import fit as site_fit
from owrcli.estimation.site.hypotheses import (
    Explanation,
    Mistake,
    in_another_unit,
    with_one_anchor_wrong,
)
from owrcli.estimation.site.posterior import SiteFit
from owrcli.estimation.site.priors import BlockKind, DelayPrior, SiteModel
from owrcli.estimation.site.rivals import Rivals
from owrcli.estimation.site.start import initial_state
from owrcli.estimation.site.zones import find_zones
from owrcli.formats.anchors import Anchors
from owrcli.recording.measurements.model import Clock, Epochs, Measurements
from tests.estimation.test_solvers import CUBE, SITE, exact_arrivals

PATH_M = np.random.default_rng(0).uniform(-1.5, 1.5, (300, 3))


def heard(epoch, anchor, value_m=0.0, clock=Clock.FREE):
    count = epoch.max() + 1
    epochs = Epochs(np.zeros(count, int), np.arange(count), np.arange(count) / 10)
    zeros = np.zeros(len(epoch))
    return Measurements.of(epochs, clock, epoch, anchor, value_m + zeros, zeros)


def arrivals_and_model(path_m, noise_m=0.03):
    """Return a tag's noisy arrivals in the cube, and the model that assumes no mistake."""
    late_m = np.random.default_rng(1).normal(0, noise_m, (len(path_m), 8))
    seen = observations.Observations(tags=exact_arrivals(path_m, late_m))
    return seen, SiteModel.as_surveyed(Space(SITE), DelayPrior.of(seen, 8))


def estimated_noise_m(residual_m):
    ones = np.ones(len(residual_m))
    all_clear = Mixture(clear=ones, late=np.zeros_like(ones), weight=ones, cost=ones)
    group = np.zeros(len(residual_m), dtype=int)
    errors = SiteErrors.usual(1).estimated(group, residual_m, all_clear, ones, ones)
    return errors.noise_m[0]


def test_the_noise_leans_to_the_usual_and_is_never_below_a_stamps_rounding():
    assert 0.03 < estimated_noise_m(np.array([0.01])) < 0.08
    assert estimated_noise_m(np.zeros(5000)) == pytest.approx(0.002, rel=0.05)


def test_a_few_large_residuals_that_pass_for_clear_do_not_widen_the_noise():
    residual_m = np.random.default_rng(0).normal(0, 0.03, 1000)
    residual_m[:10] += 0.5
    assert estimated_noise_m(residual_m) == pytest.approx(0.03, abs=0.003)


def test_a_stray_fix_does_not_count_as_a_place():
    cell = np.append(np.zeros(99, int), 1)
    share = 1 / observations.crowds(cell, anchors=4)
    assert share[-1] < 0.05 * share[:-1].sum()


def test_noise_alone_does_not_pull_on_a_delay():
    """Distances are curved, so even the true site leaves residuals whose mean is not zero."""
    rng = np.random.default_rng(0)
    epoch, anchor = np.divmod(np.arange(6000 * 8), 8)
    noise_m = rng.normal(0, 0.3, len(epoch))
    tags = heard(epoch, anchor, np.sqrt(12) + noise_m - noise_m.mean(), Clock.NONE)
    seen = observations.Observations(tags=tags)
    state = initial_state(seen, SiteModel.as_surveyed(Space(SITE), DelayPrior.of(seen, 8)))
    rows = tag_equations(seen, state.model, state.x, state.epochs_m)
    weight = np.full(len(epoch), 0.3**-2)
    found = rows.eliminate_epochs(weight, share=np.ones(6000), outwards=np.zeros(6000))
    common = state.model.block_of == BlockKind.COMMON_DELAY
    assert rows.residual_m.mean() < -0.008
    assert abs(0.3 * found.gradient[common] / found.schur[common, common]) < 0.002


def test_a_fit_goes_on_until_the_noise_has_settled():
    seen, model = arrivals_and_model(PATH_M, noise_m=0.3)
    held = replace(model, delays=DelayPrior(*np.full((4, 9), 1e-9)))
    noise_m = converge(seen, initial_state(seen, held)).state.tag_errors.noise_m
    assert noise_m.mean() == pytest.approx(0.3, abs=0.04)


def test_annealing_brings_a_fit_back_from_far_off():
    seen, model = arrivals_and_model(PATH_M)
    state = initial_state(seen, model)
    lost = replace(state, epochs_m=state.epochs_m + np.array([[1.5], [-1.5], [1], [0]]))
    off_m = np.linalg.norm(site_fit(seen, lost).state.epochs_m[:3].T - PATH_M, axis=1)
    assert off_m.max() < 0.2


def test_no_epoch_leaps_in_one_step():
    seen, model = arrivals_and_model(PATH_M)
    state = initial_state(seen, model)
    lost = SiteFit(seen, replace(state, epochs_m=state.epochs_m + 4), least_noise_m=9)
    moved_m = lost.after_step(lost.step).epochs_m - lost.state.epochs_m
    assert np.linalg.norm(moved_m[:3], axis=0).max() == pytest.approx(1)


def test_a_tag_far_outside_starts_there_if_its_arrivals_fit():
    seen, model = arrivals_and_model(np.tile((9.0, 1, 0), (20, 1)), noise_m=0.002)
    assert initial_state(seen, model).epochs_m[0] == pytest.approx(9, abs=0.5)


def test_an_anchor_that_is_always_blocked_is_not_believed_when_it_seems_clear():
    seen, model = arrivals_and_model(PATH_M)
    fit = SiteFit(seen, initial_state(seen, replace(model, blocked=np.arange(8) == 2)))
    assert np.median(fit.of_tags.clear[seen.tags.anchor == 2]) < 0.5


def test_an_anchor_that_is_metres_off_is_misplaced_and_not_blocked():
    seen, model = arrivals_and_model(PATH_M)
    wrong = model.with_anchors_at(CUBE + np.outer(np.eye(8)[7], (3, 0, 0)))
    tried = list(with_one_anchor_wrong(Explanation(first_fit(seen, wrong)), np.ones(8, bool)))
    best = min(tried, key=lambda one: one.cost)
    assert best.mistakes == (Mistake("misplaced", (7,)),)


@pytest.mark.parametrize("ratio", [1.8, 6.5, 300, 1000])
def test_links_show_a_stretch_and_their_delays_are_stretched_too(ratio):
    one, other = np.triu_indices(8, 1)
    delay_m = np.linspace(0.2, 0.4, 8)
    range_m = ratio * (SITE.distance_m(one, other) + delay_m[one] + delay_m[other])
    found = in_another_unit(Explanation(fit_links(observations.Links(one, other, range_m), SITE)))
    assert 1 + found.fit.state.scale == pytest.approx(ratio, rel=0.005)
    assert found.fit.state.delay_m[:8] / ratio == pytest.approx(delay_m, abs=0.01)


def test_one_stray_epoch_does_not_give_its_neighbours_a_rival():
    apart_m = np.zeros((3, 50))
    apart_m[:, 7] = 5
    rivals = Rivals(PATH_M[:50].T, apart_m, apart_m**2)
    assert not np.any(rivals.at(PATH_M[7:8].T))


def test_floors_stay_apart_through_a_leak_and_an_unheard_anchor_joins_its_own():
    corners = [(0, 0), (8, 0), (8, 6), (0, 6)]
    points = [(x, y, z) for z in (2.8, 6) for x, y in corners] + [(4, 3, 2.8), (4, 3, 6)]
    epoch, anchor = np.divmod(np.arange(800), 4)
    anchor[epoch >= 100] += 4  # the tag goes upstairs
    epoch = np.append(epoch, np.arange(100))
    anchor = np.append(anchor, np.full(100, 8))
    anchor[0] = 4  # the leak
    order = np.argsort(epoch, kind="stable")
    space = Space(Anchors(list("abcdefghij"), np.array(points, dtype=float)))
    zones = find_zones(heard(epoch[order], anchor[order]), space)
    assert [np.flatnonzero(zone).tolist() for zone in zones] == [[0, 1, 2, 3, 8], [4, 5, 6, 7, 9]]
