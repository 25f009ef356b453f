"""Fit the site to a recording, and put the posterior into a calibration."""

from dataclasses import dataclass, replace

import numpy as np

from owrcli.common.findings import Finding
from owrcli.common.radio import Radio
from owrcli.common.reporter import Reporter
from owrcli.estimation.calibration import advice, naming
from owrcli.estimation.calibration.evidence import (
    Evidence,
    observe,
    without_the_room,
)
from owrcli.estimation.calibration.frames import own_calibration
from owrcli.estimation.calibration.saved import SavedCalibration
from owrcli.estimation.calibration.timing import timing_delays_m
from owrcli.estimation.fixes.choice import TIE
from owrcli.estimation.fixes.space import Space
from owrcli.estimation.site.bias_map import covered_share
from owrcli.estimation.site.explain import Verdict, explain
from owrcli.estimation.site.fit import converged, first_fit, fit, fit_links, sharpened
from owrcli.estimation.site.hypotheses import Explanation
from owrcli.estimation.site.model import Corrections
from owrcli.estimation.site.observations import Links
from owrcli.estimation.site.posterior import SiteFit
from owrcli.estimation.site.start import started
from owrcli.formats.anchors import Anchors
from owrcli.formats.calibration import Calibration, TagCalibration, column
from owrcli.recording.measurements.model import Clock
from owrcli.recording.measurements.source import MeasurementSource

# Obstacles lengthen even the paths that pass for clear, mostly in ways that fit other positions and
# leave no residual. They have gone if under half as many paths are blocked, less this for chance.
_CHANCE_BLOCKED_SHARE = 0.02


@dataclass(frozen=True)
class SurveyFit:
    """A recording on the survey that fits it, and the final `fit` on that survey."""

    evidence: Evidence
    calibration: Calibration
    verdict: Verdict
    fit: SiteFit

    @property
    def misfit_m(self) -> float:
        """The size of a typical error: the fitted noise, or the median residual if that is more."""
        noise_m = float(np.median(self.fit.state.tags.noise_m))
        if len(self.fit.residual_m) == 0:
            return noise_m
        return max(noise_m, float(np.median(np.abs(self.fit.residual_m))))


def fit_survey(
    source: MeasurementSource,
    radio: Radio,
    space: Space,
    saved: SavedCalibration | None,
    reference: str | None,
    reporter: Reporter,
) -> SurveyFit:
    """Fit the site to a sample of the recording, and mend its survey if the recording shows how."""
    given = space.anchors
    frames = own_calibration(source, radio, given, reference, reporter)
    evidence = observe(source, frames, space, saved, reporter)
    site_fit = first_fit(evidence.seen, evidence.model)
    if source.sync == "paper":  # the method as it was published mends nothing
        # Its clocks' errors are new at every blink, so all blinks help to find the worst clocks.
        site_fit = sharpened(converged(site_fit.seen, replace(site_fit.state, lasting=0.0)))
        own = evidence.calibration
        own = replace(own, findings=check_links(own, given) + own.findings)
        verdict = Verdict(Explanation(site_fit), site_fit, [], space.side_is_open)
        return SurveyFit(evidence, own, verdict, site_fit)
    if saved and saved.calibration.learnt:
        saved, evidence, site_fit = _what_holds(saved, evidence, site_fit, reporter)
    verdict = explain(site_fit)
    own = frames.calibration
    naming.refuse_another_unit(verdict.fit.state.scale, given, own.radio if own.links else None)

    site_fit, mended = verdict.fit, _mended(verdict.fit, given)
    if (mended.position_m != given.position_m).any():
        frames = own_calibration(source, radio, mended, reference, reporter)
        evidence = observe(source, frames, site_fit.model.space.resurveyed(mended), saved, reporter)
        site_fit = _refitted(site_fit, evidence)
    calibration = _with_moves(_with_biases(evidence, site_fit), verdict, given)
    said = list(naming.findings(verdict, given))
    said += advice.on_delays(site_fit, evidence.calibration, calibration, saved)
    calibration = replace(calibration, findings=said + calibration.findings)
    return SurveyFit(evidence, calibration, verdict, site_fit)


def _what_holds(
    saved: SavedCalibration, evidence: Evidence, site_fit: SiteFit, reporter: Reporter
) -> tuple[SavedCalibration | None, Evidence, SiteFit]:
    """What truth showed of a room holds only while the room does, and where the truth went."""
    source = evidence.source
    frames = evidence.frames
    space = evidence.model.space
    learnt = saved.calibration.learnt
    assert learnt is not None
    other = observe(source, frames, space, None, reporter)
    rival = _from_the_places(other, site_fit)
    if rival.state.tags.blocked_share.mean() < learnt.blocked / 2 - _CHANCE_BLOCKED_SHARE:
        how = "so they are used only in part. Over twice as many paths were blocked then."
        advice.on_a_changed_room(saved, how, reporter)
        saved = replace(saved, calibration=without_the_room(saved.calibration))
        evidence = observe(source, frames, space, saved, reporter)
        site_fit = _from_the_places(evidence, site_fit)
    site_fit = min(site_fit, _from_the_places(evidence, rival), key=lambda one: one.cost)
    # Where the truth went, a calibration is twenty times likelier to hold than not, and is dropped
    # only if it then loses clearly. Elsewhere it is used only if it wins clearly.
    was_here = covered_share(learnt, space.anchors, rival.state.epochs_m[:3].T) > 0.5
    if rival.cost + (2 * TIE if was_here else -TIE) < site_fit.cost:
        how = "so that file is not used. The room has changed, or the truth covered another part."
        advice.on_a_changed_room(saved, how, reporter)
        return None, other, rival
    return saved, evidence, site_fit


def _from_the_places(evidence: Evidence, like: SiteFit) -> SiteFit:
    """Fit the same epochs under another prior."""
    state = like.state
    start = started(evidence.seen, evidence.model, epochs_m=state.epochs_m, crowd=state.crowd)
    return fit(evidence.seen, start)


def check_links(calibration: Calibration, anchors: Anchors) -> list[Finding]:
    """Return the mistakes in a survey that the ranges between its anchors show by themselves."""
    verdict = explain(fit_links(Links.two_way(calibration, anchors.ids), anchors))
    return list(naming.findings(verdict, anchors))


def _mended(site_fit: SiteFit, given: Anchors) -> Anchors:
    """Return the anchors where the fit has them. One that it moved keeps that move's sigma."""
    sigma_m = np.zeros(len(given.ids))
    sigma_m += 0 if given.survey_sigma_m is None else given.survey_sigma_m
    for anchor in np.flatnonzero(site_fit.model.position_sigma_m.any(axis=1)):
        # A range changes by the part of the move that is along it: a third of the variance.
        variance_m2 = np.trace(site_fit.covariance_of(site_fit.model.columns.position[anchor])) / 3
        sigma_m[anchor] = np.sqrt(variance_m2)
    return replace(given, position_m=site_fit.state.position_m, survey_sigma_m=sigma_m)


def _refitted(site_fit: SiteFit, evidence: Evidence) -> SiteFit:
    """One-way links are timed by the survey, so a mended one gives other measurements."""
    before = site_fit.model
    model = replace(evidence.model, blocked=before.blocked, scale_sigma=before.scale_sigma)
    delay_m = site_fit.state.delay_m if evidence.seen.links.master is None else None
    return sharpened(fit(evidence.seen, started(evidence.seen, model, delay_m)))


def _with_moves(calibration: Calibration, verdict: Verdict, given: Anchors) -> Calibration:
    anchors = dict(calibration.anchors)
    for n in np.flatnonzero(verdict.fit.model.position_sigma_m.any(axis=1)):
        anchors[given.ids[n]] = replace(
            anchors[given.ids[n]],
            state="misplaced",
            position=given.position_m[n].tolist(),
            suggested_position=verdict.fit.state.position_m[n].tolist(),
        )
    return replace(calibration, anchors=anchors)


def _with_biases(evidence: Evidence, site_fit: SiteFit) -> Calibration:
    """Add what the tags showed to the calibration that they were corrected by."""
    calibration, seen, survey = evidence.calibration, site_fit.seen, site_fit.model.space.anchors
    if len(seen.tags.anchor) == 0:
        return calibration
    size, delay_m = len(survey.ids), site_fit.state.delay_m
    covariance_m2 = site_fit.covariance_of(site_fit.model.columns.delay)
    bias_m = delay_m[:size] - timing_delays_m(calibration, survey.ids)
    bias_m += np.nan_to_num(column(calibration, survey.ids, "bias"))
    heard, centring = np.isin(np.arange(size), seen.tags.anchor), np.eye(size)
    if not (ranges := seen.is_range.any()):  # blinks show only how the anchors differ
        bias_m -= np.median(bias_m[heard])
        centring -= heard / heard.sum()
    sigma_m = np.sqrt(np.abs(np.diag(centring @ covariance_m2[:size, :size] @ centring.T)))
    anchors, tags = dict(calibration.anchors), dict(calibration.tags)
    for n in np.flatnonzero(heard):
        before = anchors[survey.ids[n]]
        anchors[survey.ids[n]] = replace(
            before,
            bias=float(bias_m[n]),
            bias_sigma=float(sigma_m[n]),
            bias_from=before.bias_from or ("ranges" if ranges else "blinks"),
        )
    before_m = Corrections.of(calibration, evidence.source).tag_delay_m
    ranged = seen.tags.clock == Clock.NONE
    radios = dict(zip(seen.tags.epochs.tag[ranged], size + seen.slot[ranged], strict=True))
    for code, radio in sorted(radios.items()):
        tags[evidence.source.names[code]] = TagCalibration(
            float(before_m[code] + delay_m[radio]), float(np.sqrt(covariance_m2[radio, radio]))
        )
    return replace(
        calibration, anchors=anchors, tags=tags, scale=calibration.scale or site_fit.state.scale
    )
