"""Fit the site to a recording, and put the posterior into a calibration."""

from collections.abc import Callable
from dataclasses import dataclass, replace

import numpy as np

from owrcli.common.context import Context
from owrcli.common.findings import Finding
from owrcli.estimation.calibration import advice, naming
from owrcli.estimation.calibration.observe import (
    Observed,
    observe,
    without_the_room,
)
from owrcli.estimation.calibration.recording import Recording
from owrcli.estimation.calibration.saved import Saved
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
from owrcli.recording.clocks.levels import timing_delays_m
from owrcli.recording.measurements.model import Clock

# Obstacles lengthen even the paths that pass for clear, mostly in ways that fit other positions and
# leave no residual. They have gone if under half as many paths are blocked, less this for chance.
_CHANCE_BLOCKED_SHARE = 0.02


@dataclass(frozen=True)
class Calibrated:
    """A recording on the survey that fits it, and the final `fit` on that survey."""

    observed: Observed
    calibration: Calibration
    verdict: Verdict
    fit: SiteFit


def calibrate_site(
    open_on: Callable[[Anchors], Recording], space: Space, saved: Saved | None, context: Context
) -> Calibrated:
    """`open_on` opens the recording on a survey, which is mended if the recording shows how."""
    given, recording = space.anchors, open_on(space.anchors)
    observed = observe(recording, space, saved, context)
    site_fit = first_fit(observed.seen, observed.model)
    if recording.sync == "paper":  # the method as it was published mends nothing
        # Its clocks' errors are new at every blink, so all blinks help to find the worst clocks.
        site_fit = sharpened(converged(site_fit.seen, replace(site_fit.state, lasting=0.0)))
        own = observed.calibration
        own = replace(own, findings=check_links(own, given) + own.findings)
        verdict = Verdict(Explanation(site_fit), site_fit, [], space.side_is_open)
        return Calibrated(observed, own, verdict, site_fit)
    if saved and saved.calibration.learnt:
        saved, observed, site_fit = _what_holds(saved, observed, site_fit, context)
    verdict = explain(site_fit)
    own = recording.frames.calibration
    naming.refuse_another_unit(verdict.fit.state.scale, given, own.radio if own.links else None)

    site_fit, mended = verdict.fit, _mended(verdict.fit, given)
    if (mended.position_m != given.position_m).any():
        observed = observe(open_on(mended), site_fit.model.space.resurveyed(mended), saved, context)
        site_fit = _refitted(site_fit, observed)
    calibration = _with_moves(_with_biases(observed, site_fit), verdict, given)
    said = list(naming.findings(verdict, given))
    said += advice.on_delays(site_fit, observed.calibration, calibration, saved)
    calibration = replace(calibration, findings=said + calibration.findings)
    return Calibrated(observed, calibration, verdict, site_fit)


def _what_holds(
    saved: Saved, observed: Observed, site_fit: SiteFit, context: Context
) -> tuple[Saved | None, Observed, SiteFit]:
    """What truth showed of a room holds only while the room does, and where the truth went."""
    recording, space, learnt = observed.recording, observed.model.space, saved.calibration.learnt
    assert learnt is not None
    other = observe(recording, space, None, context)
    rival = _from_the_places(other, site_fit)
    if rival.state.tags.blocked_share.mean() < learnt.blocked / 2 - _CHANCE_BLOCKED_SHARE:
        how = "so they are used only in part. Over twice as many paths were blocked then."
        advice.on_a_changed_room(saved, how, context)
        saved = replace(saved, calibration=without_the_room(saved.calibration))
        observed = observe(recording, space, saved, context)
        site_fit = _from_the_places(observed, site_fit)
    site_fit = min(site_fit, _from_the_places(observed, rival), key=lambda one: one.cost)
    # Where the truth went, a calibration is twenty times likelier to hold than not, and is dropped
    # only if it then loses clearly. Elsewhere it is used only if it wins clearly.
    was_here = covered_share(learnt, space.anchors, rival.state.epochs_m[:3].T) > 0.5
    if rival.cost + (2 * TIE if was_here else -TIE) < site_fit.cost:
        how = "so that file is not used. The room has changed, or the truth covered another part."
        advice.on_a_changed_room(saved, how, context)
        return None, other, rival
    return saved, observed, site_fit


def _from_the_places(observed: Observed, like: SiteFit) -> SiteFit:
    """Fit the same epochs under another prior."""
    state = like.state
    start = started(observed.seen, observed.model, epochs_m=state.epochs_m, crowd=state.crowd)
    return fit(observed.seen, start)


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


def _refitted(site_fit: SiteFit, observed: Observed) -> SiteFit:
    """One-way links are timed by the survey, so a mended one gives other measurements."""
    before = site_fit.model
    model = replace(observed.model, blocked=before.blocked, scale_sigma=before.scale_sigma)
    delay_m = site_fit.state.delay_m if observed.seen.links.master is None else None
    return sharpened(fit(observed.seen, started(observed.seen, model, delay_m)))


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


def _with_biases(observed: Observed, site_fit: SiteFit) -> Calibration:
    """Add what the tags showed to the calibration that they were corrected by."""
    calibration, seen, survey = observed.calibration, site_fit.seen, site_fit.model.space.anchors
    if len(seen.tags.anchor) == 0:
        return calibration
    size, delay_m = len(survey.ids), site_fit.state.delay_m
    covariance_m2 = site_fit.covariance_of(site_fit.model.columns.delay)
    bias_m = delay_m[:size] - timing_delays_m(calibration, survey)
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
    before_m = Corrections.of(calibration, observed.source, observed.recording.sync).tag_delay_m
    ranged = seen.tags.clock == Clock.NONE
    radios = dict(zip(seen.tags.epochs.tag[ranged], size + seen.slot[ranged], strict=True))
    for code, radio in sorted(radios.items()):
        tags[observed.source.names[code]] = TagCalibration(
            float(before_m[code] + delay_m[radio]), float(np.sqrt(covariance_m2[radio, radio]))
        )
    return replace(
        calibration, anchors=anchors, tags=tags, scale=calibration.scale or site_fit.state.scale
    )
