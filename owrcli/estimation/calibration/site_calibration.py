"""Fit the site to a recording, and put the posterior into a calibration."""

from collections.abc import Sequence
from dataclasses import dataclass, replace

import numpy as np

from owrcli.common.arrays import Floats, Ints
from owrcli.common.radio import Radio
from owrcli.common.reporter import Reporter
from owrcli.estimation.calibration.conditions import site_conditions
from owrcli.estimation.calibration.evidence import Evidence, observe, without_the_room
from owrcli.estimation.calibration.frames import own_calibration
from owrcli.estimation.calibration.saved import SavedCalibration
from owrcli.estimation.calibration.timing import timing_delays_m
from owrcli.estimation.calibration.units import refuse_another_unit
from owrcli.estimation.fixes.choice import TIE
from owrcli.estimation.fixes.space import Space
from owrcli.estimation.ranges import range_jacobian, range_m
from owrcli.estimation.site.bias_map import covered_share
from owrcli.estimation.site.explain import MOST_MISTAKES, Verdict, explain, with_cables
from owrcli.estimation.site.fit import converge, first_fit, fit, fit_links, sharpen
from owrcli.estimation.site.hypotheses import Explanation, Mistake, with_known_mistake
from owrcli.estimation.site.model import Corrections
from owrcli.estimation.site.observations import Links
from owrcli.estimation.site.posterior import SiteFit
from owrcli.estimation.site.start import initial_state
from owrcli.formats.anchors import Anchors
from owrcli.formats.calibration import (
    AnchorCalibration,
    Calibration,
    Detectable,
    TagCalibration,
    anchor_figures,
)
from owrcli.recording.measurements.model import Clock
from owrcli.recording.measurements.source import MeasurementSource

# Obstacles lengthen even the paths that pass for clear, mostly in ways that fit other positions and
# leave no residual. They have gone if under half as many paths are blocked, less this for chance.
_CHANCE_BLOCKED_SHARE = 0.02
# UWB radios jitter by less than this, even in clutter and on a survey that is all wrong.
_MOST_USUAL_JITTER_M = 0.15
# Noisy radios have lasting errors too, but their jitter is at least this share of the whole.
_JITTER_SHARE = 0.125


@dataclass(frozen=True)
class SiteCalibration:
    """What a recording shows of its site, once any mistake in the survey has been mended."""

    given: Anchors  # the survey before it was mended
    saved: SavedCalibration | None  # as much of one as was used
    evidence: Evidence  # on the mended survey
    calibration: Calibration
    verdict: Verdict  # on the survey as it was given
    fit: SiteFit  # the final one, on the mended survey

    @property
    def corrections(self) -> Corrections:
        """What to take off the measurements: the calibration's biases, as they were at the time."""
        corrections = Corrections.of(self.calibration, self.evidence.source)
        return replace(corrections, drift=self.fit.state.drift)

    @property
    def misfit_m(self) -> float:
        """The size of a typical error: the fitted noise, or the median residual if that is more."""
        noise_m = float(np.median(self.fit.state.tag_errors.noise_m))
        if len(self.fit.residual_m) == 0:
            return noise_m
        return max(noise_m, float(np.median(np.abs(self.fit.residual_m))))

    @property
    def misfit_is_noise(self) -> bool:
        """Whether the measurements jitter so widely that a misfit is not the survey's fault."""
        return self.fit.jitter_m > max(_MOST_USUAL_JITTER_M, _JITTER_SHARE * self.misfit_m)


def fit_site_model(
    source: MeasurementSource,
    radio: Radio,
    space: Space,
    saved: SavedCalibration | None,
    reference: str | None,
    reporter: Reporter,
    known: Sequence[Mistake] = (),
    most_mistakes: int = MOST_MISTAKES,
) -> SiteCalibration:
    """Fit the site to a sample of the recording, and mend its survey if the recording shows how.

    The `known` mistakes are taken for granted, and up to `most_mistakes` others are sought.
    """
    given = space.anchors
    frames = own_calibration(source, radio, given, reference, reporter)
    if len(source.reference_tags):
        space = space.without(source.reference_tags)
    evidence = observe(source, frames, space, saved)
    site_fit = first_fit(evidence.seen, evidence.model)
    if source.sync == "wired" and saved is None:
        site_fit = with_cables(site_fit)
    if source.sync == "paper":
        return _as_published(evidence, site_fit, space)
    if saved and saved.calibration.learnt:
        trial = _what_still_holds(_Trial(saved, evidence, site_fit), reporter)
        saved = trial.saved
        evidence = trial.evidence
        site_fit = trial.fit

    first = Explanation(site_fit)
    for mistake in known:
        first = with_known_mistake(first, mistake)
    verdict = explain(first, most_mistakes)
    site_fit = verdict.fit
    stamped_by = frames.calibration.radio if frames.calibration.links else None
    refuse_another_unit(site_fit.state.scale, given, stamped_by)
    mended = _mended(site_fit, given)
    if (mended.position_m != given.position_m).any():
        frames = own_calibration(source, radio, mended, reference, reporter)
        space = site_fit.model.space.resurveyed(mended)
        evidence = observe(source, frames, space, saved, evidence.on_side)
        site_fit = _refitted(site_fit, evidence)

    calibration = _with_moves(_with_biases(evidence, site_fit), verdict, given)
    calibration = replace(
        calibration,
        detectable=_detectable(verdict, given.ids),
        conditions=site_conditions(site_fit),
    )
    return SiteCalibration(given, saved, evidence, calibration, verdict, site_fit)


def check_links(calibration: Calibration, anchors: Anchors) -> Verdict:
    """Return the mistakes in a survey that the ranges between its anchors show by themselves."""
    return explain(Explanation(fit_links(Links.two_way(calibration, anchors.ids), anchors)))


def _as_published(evidence: Evidence, first: SiteFit, space: Space) -> SiteCalibration:
    """Finish the fit for the paper's method, which mends nothing."""
    # Its clocks' errors are new at every blink, so all blinks help to find the worst clocks.
    site_fit = sharpen(converge(first.seen, replace(first.state, lasting=0.0)))
    verdict = Verdict(
        best=Explanation(site_fit), fit=site_fit, rivals=[], side_ties=space.side_is_open
    )
    return SiteCalibration(space.anchors, None, evidence, evidence.calibration, verdict, site_fit)


@dataclass(frozen=True)
class _Trial:
    """The site's fit under one saved calibration, or under none."""

    saved: SavedCalibration | None
    evidence: Evidence
    fit: SiteFit


def _what_still_holds(given: _Trial, reporter: Reporter) -> _Trial:
    """Keep all, a part or none of a calibration that was learnt from truth.

    What truth showed of a room holds only while the room does, and where the truth went.
    """
    saved = given.saved
    assert saved is not None and saved.calibration.learnt is not None
    learnt = saved.calibration.learnt
    source = given.evidence.source
    frames = given.evidence.frames
    space = given.evidence.model.space

    def trial(calibration: SavedCalibration | None) -> _Trial:
        evidence = observe(source, frames, space, calibration, given.evidence.on_side)
        return _Trial(calibration, evidence, _fit_from(given.fit, evidence))

    def say_stale(outcome: str) -> None:
        text = f"This recording disagrees with the biases that {saved.file} learnt from truth"
        reporter.warn("stale_calibration", f"{text}, {outcome} Calibrate again.")

    kept = given
    without = trial(None)
    blocked_share = without.fit.state.tag_errors.blocked_share.mean()
    obstacles_have_gone = blocked_share < learnt.blocked / 2 - _CHANCE_BLOCKED_SHARE
    if obstacles_have_gone:
        say_stale("so they are used only in part. Over twice as many paths were blocked then.")
        kept = trial(replace(saved, calibration=without_the_room(saved.calibration)))
    # The calibration must not lose only because its fit started from worse places.
    restarted = _fit_from(without.fit, kept.evidence)
    if restarted.cost < kept.fit.cost:
        kept = replace(kept, fit=restarted)

    # Where the truth went, a calibration is twenty times likelier to hold than not, and is dropped
    # only if it then loses clearly. Elsewhere it is used only if it wins clearly.
    places_m = without.fit.state.epochs_m[:3].T
    truth_went_here = covered_share(learnt, space.anchors, places_m) > 0.5
    handicap = 2 * TIE if truth_went_here else -TIE
    if without.fit.cost + handicap < kept.fit.cost:
        say_stale(
            "so that file is not used. The room has changed, or the truth covered another part."
        )
        return without
    return kept


def _fit_from(other: SiteFit, evidence: Evidence) -> SiteFit:
    """Fit the evidence, starting each epoch where another fit of the same epochs put it."""
    state = other.state
    start = initial_state(evidence.seen, evidence.model, epochs_m=state.epochs_m, crowd=state.crowd)
    return fit(evidence.seen, start)


def _moved_anchors(site_fit: SiteFit) -> Ints:
    """Return the anchors whose positions the fit was free to change."""
    return np.flatnonzero(site_fit.model.position_sigma_m.any(axis=1))


def _mended(site_fit: SiteFit, given: Anchors) -> Anchors:
    """Return the anchors where the fit has them. One that it moved keeps that move's sigma."""
    sigma_m = np.zeros(len(given.ids))
    if given.survey_sigma_m is not None:
        sigma_m[:] = given.survey_sigma_m
    for anchor in _moved_anchors(site_fit):
        sigma_m[anchor] = _range_sigma_m(site_fit, anchor)
    return replace(given, position_m=site_fit.state.position_m, survey_sigma_m=sigma_m)


def _range_sigma_m(site_fit: SiteFit, anchor: int) -> float:
    """Return how unsure an anchor's ranges to the tags are, for lack of its place and delay."""
    tags = site_fit.seen.tags
    columns = site_fit.model.columns
    covariance_m2 = site_fit.covariance_of(np.append(columns.position[anchor], anchor))
    place_m = site_fit.state.epochs_m[:3, tags.epoch[tags.anchor == anchor]]
    if place_m.size == 0:  # a range in any direction has a third of the place's variance
        return float(np.sqrt(np.trace(covariance_m2[:3, :3]) / 3))
    away_m = site_fit.state.position_m[anchor, :, None] - place_m
    slope = np.vstack([range_jacobian(away_m, range_m(away_m)), np.ones(place_m.shape[1])])
    return float(np.sqrt(np.mean(np.sum(slope * (covariance_m2 @ slope), axis=0))))


def _refitted(site_fit: SiteFit, evidence: Evidence) -> SiteFit:
    """Fit again, on the evidence of the mended survey.

    One-way links are timed by the survey, so a mended one gives other measurements. With one
    master, the delays found before are therefore no use as a start.
    """
    before = site_fit.model
    model = replace(
        evidence.model,
        blocked=before.blocked,
        late=before.late,
        drift_span_s=before.drift_span_s,
        scale_sigma=before.scale_sigma,
    )
    if evidence.source.sync == "wired":  # whose prior may allow for cables
        model = replace(model, delays=before.delays)
    delay_m = site_fit.state.delay_m if evidence.seen.links.master is None else None
    return sharpen(fit(evidence.seen, initial_state(evidence.seen, model, delay_m)))


def _with_moves(calibration: Calibration, verdict: Verdict, given: Anchors) -> Calibration:
    """Mark each anchor that the fit moved, with its position as given and as found."""
    anchors = dict(calibration.anchors)
    for n in _moved_anchors(verdict.fit):
        anchors[given.ids[n]] = replace(
            anchors[given.ids[n]],
            state="suspect" if verdict.fit.model.late[n] else "misplaced",
            position=given.position_m[n].tolist(),
            suggested_position=verdict.fit.state.position_m[n].tolist(),
        )
    return replace(calibration, anchors=anchors)


def _detectable(verdict: Verdict, ids: list[str]) -> dict[str, Detectable]:
    """Return the least mistake in each anchor's entry that would have shown."""
    if verdict.detectable_m is None:
        return {}
    return {
        name: Detectable(*(float(size) if np.isfinite(size) else None for size in sizes_m))
        for name, sizes_m in zip(ids, verdict.detectable_m, strict=True)
    }


def _with_biases(evidence: Evidence, site_fit: SiteFit) -> Calibration:
    """Add what the tags showed to the calibration that they were corrected by."""
    calibration = evidence.calibration
    if len(site_fit.seen.tags.anchor) == 0:
        return calibration
    covariance_m2 = site_fit.covariance_of(site_fit.model.columns.delay)
    return replace(
        calibration,
        anchors=calibration.anchors | _anchor_biases(calibration, site_fit, covariance_m2),
        tags=calibration.tags | _tag_delays(evidence, site_fit, covariance_m2),
        scale=calibration.scale or site_fit.state.scale,
    )


def _anchor_biases(
    calibration: Calibration, site_fit: SiteFit, covariance_m2: Floats
) -> dict[str, AnchorCalibration]:
    """Return each anchor that heard a tag, with its bias. The covariance is of all delays."""
    ids = site_fit.model.space.anchors.ids
    size = len(ids)
    has_ranges = site_fit.seen.range_mask.any()
    heard = np.isin(np.arange(size), site_fit.seen.tags.anchor)
    bias_m = site_fit.state.delay_m[:size] - timing_delays_m(calibration, ids)
    bias_m += np.nan_to_num(anchor_figures(calibration, ids, "bias"))
    if site_fit.state.drift is not None:  # a calibration is of the site as it was at the end
        bias_m += site_fit.state.drift.at_end_m
    centring = np.eye(size)
    if not has_ranges:  # blinks show only how the anchors differ
        bias_m -= np.median(bias_m[heard])
        centring[:, heard] -= 1 / np.count_nonzero(heard)
    sigma_m = np.sqrt(np.abs(np.diag(centring @ covariance_m2[:size, :size] @ centring.T)))
    anchors = {}
    for n in np.flatnonzero(heard):
        before = calibration.anchors[ids[n]]
        anchors[ids[n]] = replace(
            before,
            bias=float(bias_m[n]),
            bias_sigma=float(sigma_m[n]),
            bias_from=before.bias_from or ("ranges" if has_ranges else "blinks"),
        )
    return anchors


def _tag_delays(
    evidence: Evidence, site_fit: SiteFit, covariance_m2: Floats
) -> dict[str, TagCalibration]:
    """Return the delay of each tag that ranges. The covariance is of all delays."""
    seen = site_fit.seen
    taken_off_m = Corrections.of(evidence.calibration, evidence.source).tag_delay_m
    ranging = seen.tags.clock == Clock.NONE
    # Among the radios, the tags come after the anchors.
    radios = len(site_fit.model.space.anchors.ids) + seen.slot[ranging]
    radio_of_tag = dict(zip(seen.tags.epochs.tag[ranging], radios, strict=True))
    return {
        evidence.source.names[tag]: TagCalibration(
            delay=float(taken_off_m[tag] + site_fit.state.delay_m[radio]),
            delay_sigma=float(np.sqrt(covariance_m2[radio, radio])),
        )
        for tag, radio in sorted(radio_of_tag.items())
    }
