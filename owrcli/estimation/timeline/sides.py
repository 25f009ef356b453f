"""The site just before a moment and just after it, and the test of what changed in between.

Every anchor is set loose on each side, which gives two sets of normal equations. If the unknowns
are x before and x + v after, eliminating x under a wide prior K leaves those of the change alone
(Chow, 1960):

    S = S2 - S2 (K^-1 + S1 + S2)^-1 S2,     g = g2 - S2 (K^-1 + S1 + S2)^-1 (g1 + g2)     (1)

On these, every anchor is tested as it is for a mistake in the survey.
"""

from dataclasses import replace

import numpy as np

from owrcli.common.arrays import Floats, Ints, group_quantile, group_sum, spread_evenly
from owrcli.estimation.calibration.settle import SiteEstimate
from owrcli.estimation.error_model import ANY_SIZE_M, LATE_M
from owrcli.estimation.ranges import range_jacobian, range_m
from owrcli.estimation.site.equations import tag_residuals_m
from owrcli.estimation.site.fit import fit
from owrcli.estimation.site.hypotheses import likeliest_place_m
from owrcli.estimation.site.loose import LooseFit, NormalEquations, fit_loosely
from owrcli.estimation.site.observations import Observations, shared_places
from owrcli.estimation.site.posterior import SiteFit
from owrcli.estimation.site.priors import MISTAKE_M, DelayPrior, SiteModel
from owrcli.estimation.site.snooping import AnchorTests, anchor_tests, clutter_m
from owrcli.estimation.site.start import initial_state
from owrcli.estimation.timeline.sample_fixes import SampleFixes
from owrcli.formats.calibration import anchor_figures
from owrcli.recording.measurements.model import Clock
from owrcli.recording.measurements.source import at_random

# Each side is judged on this many epochs, from this long a time or as long as it takes.
_SIDE_EPOCHS = 400
_SIDE_S = 120.0
# The moment itself is sought among this many of the epochs from both sides.
_MOMENT_EPOCHS = 2_000
# Seen from other places, a sound anchor's delay and place seem to change by these.
_DELAY_CHANGE_M = 0.05
_PLACE_CHANGE_M = 0.03
# An error that belongs to a place is the same on both sides, and so is no change. The evidence
# counts for the first of these if the sides share no places, and for the second if they share all.
_WEIGHTS = (0.5, 2.5)
# Likewise, this much is left of those seeming changes.
_SEEMING_SHARES = (1.0, 0.4)


class Sides:
    """Loose fits of the site `before` and `after` a moment, among some epochs of a sample.

    The sample was solved under `site`. `suspect` is an anchor that may have moved far.
    """

    def __init__(
        self, fixes: SampleFixes, epochs: Ints, moment_s: float, site: SiteEstimate, suspect: int
    ) -> None:
        self._fixes = fixes
        self._site = site
        self._links = site.site_calibration.evidence.seen.links
        self._noise_m = float(np.median(site.model.noise.sigma_m))
        since_s = fixes.measured.epochs.time_s[epochs] - moment_s
        self._epochs = [
            _nearest(epochs[side], since_s[side]) for side in (since_s < 0, since_s >= 0)
        ]
        self._fits = [self._plain_fit(at_random(side, _SIDE_EPOCHS)) for side in self._epochs]
        self._columns = self._fits[0].model.columns
        # A side with few places could be fitted closely, which must not make it seem precise.
        self.before, self.after = (
            fit_loosely(side, _start_x(side, suspect), self._noise_m) for side in self._fits
        )

    def tests_of_change(self) -> AnchorTests:
        """Test each anchor on equation 1."""
        before = self.before.normal
        after = self.after.normal
        wide_m2 = np.full(self._columns.size, MISTAKE_M**2)
        wide_m2[self._columns.scale] = 0
        both = NormalEquations(
            before.information + after.information, before.gradient + after.gradient
        )
        x, covariance = both.posterior(np.diag(wide_m2))
        information = after.information - after.information @ covariance @ after.information
        gradient = after.gradient - after.information @ x
        shared = shared_places(*(side.state.epochs_m[:3] for side in self._fits))
        weight = np.interp(shared, (0, 1), _WEIGHTS)
        change = NormalEquations(weight * information, weight * gradient)
        return self._tests(change, float(np.interp(shared, (0, 1), _SEEMING_SHARES)))

    def tests_of_survey(self, side: LooseFit) -> AnchorTests:
        """Test each anchor of one side against the site as it was given, before any fit."""
        calibration = self._site.site_calibration
        model = self._site.model
        columns = self._columns
        origin = np.zeros(columns.size)
        origin[columns.position] = calibration.given.position_m - model.space.anchors.position_m
        origin = self._effect() @ origin
        saved_m = anchor_figures(calibration.evidence.calibration, calibration.given.ids, "bias")
        origin[: columns.anchors] += np.nan_to_num(saved_m) - model.corrections.bias_m
        normal = side.normal.about(origin)
        if self._links.master is not None:  # no beacon cancels its own delay, which may be any
            own_m2 = np.where(np.arange(columns.size) == self._links.master, ANY_SIZE_M**2, 0.0)
            normal, _ = normal.marginal(np.diag(own_m2))
        return self._tests(normal)

    def likeliest_moment_s(self) -> float:
        """Return the moment up to which the epochs fit the site before, and then the site after."""
        epochs = np.concatenate(self._epochs)
        epochs = epochs[np.argsort(self._fixes.measured.epochs.time_s[epochs])]
        seen = self._observations(epochs[spread_evenly(len(epochs), _MOMENT_EPOCHS)])
        lead = self._losses(seen, self.after) - self._losses(seen, self.before)
        last_before = int(np.cumsum(lead).argmax())
        return float(seen.tags.epochs.time_s[last_before : last_before + 2].mean())

    def _losses(self, seen: Observations, side: LooseFit) -> Floats:
        """Return each epoch's Cauchy loss, when it is solved on one side's site."""
        columns = self._columns
        model = self._fits[0].model.with_anchors_at(side.x[columns.position])
        state = initial_state(seen, model, side.x[columns.delay])
        residual_m = tag_residuals_m(seen, model, state.x, state.epochs_m)
        loss = np.log1p((residual_m / self._noise_m) ** 2)
        return group_sum(seen.tags.epoch, loss, len(seen.tags.epochs))

    def _observations(self, epochs: Ints) -> Observations:
        tags = self._fixes.measured.select(epochs)
        value_m = tags.value_m
        drift = self._site.model.corrections.drift
        if drift is not None:  # it may have been fitted to the very step that is sought
            drift_m = drift.at(tags.anchor, tags.epochs.time_s[tags.epoch])
            value_m = value_m + drift_m - drift.at_end_m[tags.anchor]
        # The tags' delays are off already, so they pass for one tag. And no anchor is yet in doubt.
        as_one_tag = replace(tags.epochs, tag=np.zeros_like(tags.epochs.tag))
        no_doubt_m2 = np.zeros(len(value_m))
        return Observations(
            tags=replace(tags, epochs=as_one_tag, value_m=value_m, variance_m2=no_doubt_m2)
        )

    def _plain_fit(self, epochs: Ints) -> SiteFit:
        """Return the site's equations for these epochs, at their fixes."""
        seen = self._observations(epochs)
        tags = seen.tags
        space = self._site.model.space
        place_m = self._fixes.place_m[epochs].T
        distance_m = range_m(place_m[:, tags.epoch] - space.anchors.position_m[tags.anchor].T)
        median_m = group_quantile(tags.epoch, tags.value_m - distance_m, len(epochs))
        epochs_m = np.vstack([place_m, np.where(tags.clock == Clock.FREE, median_m, 0)])
        model = SiteModel.as_surveyed(space, DelayPrior.of(seen, len(space.anchors_m)))
        start = initial_state(seen, model, epochs_m=epochs_m)
        if self._links.master is None:
            return SiteFit(seen, start)
        return fit(seen, start)  # a master that moves changes every delay, which takes a whole fit

    def _effect(self) -> Floats:
        """Return the matrix that takes a change of the site to the change that the tags show.

        A single master's beacons were timed by the survey. If one's flight grows, its receiver's
        clock is set back by that, so its blinks seem early.
        """
        effect = np.eye(self._columns.size)
        links = self._links
        if links.master is not None:
            anchors_m = self._site.model.space.anchors_m
            away_m = (anchors_m[links.other] - anchors_m[links.master]).T
            away = range_jacobian(away_m, range_m(away_m)).T
            effect[links.other[:, None], self._columns.position[links.other]] = -away
            effect[links.other[:, None], self._columns.position[links.master]] = away
        return effect

    def _tests(self, normal: NormalEquations, seeming_share: float = 1.0) -> AnchorTests:
        columns = self._columns
        effect = self._effect()
        normal = NormalEquations(effect.T @ normal.information @ effect, effect.T @ normal.gradient)
        of_tags_m2 = columns.of_tags_m2(MISTAKE_M)  # so that a change in those frames no anchor
        # Obstacles come and go, so they cancel at no place.
        of_obstacles_m = clutter_m(self._site.site_calibration.fit)
        delay_m = np.hypot(seeming_share * _DELAY_CHANGE_M, of_obstacles_m)
        place_m = np.hypot(seeming_share * _PLACE_CHANGE_M, of_obstacles_m)
        return anchor_tests(normal, columns, of_tags_m2, delay_m, place_m)


def _nearest(epochs: Ints, since_s: Floats) -> Ints:
    """Return those of one side's epochs that are near the moment."""
    apart_s = np.abs(since_s)
    enough_s = np.sort(apart_s)[:_SIDE_EPOCHS][-1]
    return epochs[apart_s <= max(enough_s, _SIDE_S)]


def _start_x(side: SiteFit, anchor: int) -> Floats:
    """Return the side's unknowns, with an anchor that is too far off for steps moved at once."""
    x = side.state.x.copy()
    own_m = side.residual_m[side.seen.tags.anchor == anchor]
    if len(own_m) and np.median(np.abs(own_m)) > LATE_M:
        x[side.model.columns.position[anchor]] = likeliest_place_m(side.seen, side.state, anchor)
    return x
