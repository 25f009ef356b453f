"""Check a complete survey: where would each anchor be, if all the others are where it says?"""

from dataclasses import replace

import numpy as np

from owrcli.common.arrays import Floats
from owrcli.common.findings import Finding
from owrcli.common.radio import Radio
from owrcli.common.text import listing
from owrcli.estimation.calibration.units import refuse_another_unit
from owrcli.estimation.fixes.space import Space
from owrcli.estimation.site.explain import explain
from owrcli.estimation.site.fit import first_fit
from owrcli.estimation.site.hypotheses import Explanation
from owrcli.estimation.site.posterior import SiteFit
from owrcli.estimation.site.priors import SiteModel
from owrcli.estimation.site.start import initial_state
from owrcli.estimation.survey.document import (
    MOST_FLOOR_SIGMA_M,
    Survey,
    link_findings,
)
from owrcli.estimation.survey.observer import Observer, connected_anchors
from owrcli.estimation.survey.search import ANYWHERE_M

# While one anchor is free, each of the others is about this near its entry.
_SURVEYED_M = 0.05


def check(observer: Observer, radio: Radio | None) -> Survey:
    """Return the observer's survey, with an anchor moved only where the recording is sure of it.

    `radio` is given if the recording is of stamps.
    """
    anchors = observer.anchors
    seen, delays = observer.observe(anchors.position_m)
    model = SiteModel.as_surveyed(Space(anchors, observer.height_m), delays)
    verdict = explain(Explanation(first_fit(seen, model)))
    state = verdict.fit.state
    refuse_another_unit(state.scale, anchors, radio)
    findings = []

    further_m, sigma_m = _suggested_moves_m(verdict.fit)
    was_moved = state.model.position_sigma_m.any(axis=1)
    floor_sigma_m = np.hypot(sigma_m[:, 0], sigma_m[:, 1])
    vague = ~connected_anchors(seen, len(anchors.ids)) | (floor_sigma_m > MOST_FLOOR_SIGMA_M)
    if vague.any():
        names = [anchors.ids[n] for n in np.flatnonzero(vague)]
        text = f"The log says too little to check {listing(names)}. Walk a tag round each."
        findings.append(Finding("unchecked", text, anchors=names))

    move_m = state.position_m - anchors.position_m + further_m
    move_m[vague & ~was_moved] = np.nan
    if verdict.detectable_m is not None:
        move_m[np.isinf(verdict.detectable_m[:, 1]) & ~was_moved, 2] = np.nan

    links = observer.links
    excess_m = verdict.fit.excess_m[: len(links)]  # none, if the fit's are a master's beacons
    return Survey(
        ids=anchors.ids,
        position_m=state.position_m,
        sigma_m=sigma_m,
        status=np.select([vague & was_moved, vague], ["imprecise", "unchecked"], "ok").tolist(),
        links=links,
        excess_m=excess_m,
        tags_m=state.epochs_m[:3] if len(seen.tags.epochs) else None,
        findings=findings + link_findings(anchors.ids, links, excess_m),
        given_m=anchors.position_m,
        move_m=move_m,
        verdict=verdict,
    )


def _suggested_moves_m(site_fit: SiteFit) -> tuple[Floats, Floats]:
    """Return the move that the recording alone suggests for each anchor, and its sigmas.

    One Gauss-Newton step is taken with every anchor held loosely. Then each anchor's own prior is
    taken out of its posterior again, and a vague one is put in its place.
    """
    loose = _with_loose_anchors(site_fit)
    columns = loose.model.columns.position
    step_m = (loose.model.basis @ loose.step)[columns]
    with_prior = np.linalg.inv([loose.covariance_of(xyz) for xyz in columns])
    information = with_prior - (_SURVEYED_M**-2 - ANYWHERE_M**-2) * np.eye(3)
    move_m = np.linalg.solve(information, with_prior @ step_m[:, :, None])[:, :, 0]
    variance_m2 = np.einsum("nii->ni", np.linalg.inv(information))
    return move_m, np.sqrt(np.abs(variance_m2))


def _with_loose_anchors(site_fit: SiteFit) -> SiteFit:
    """Return the same fit, under a model in which every anchor may move a little."""
    state = site_fit.state
    model = replace(
        site_fit.model.with_anchors_at(state.position_m),
        position_sigma_m=np.full(state.position_m.shape, _SURVEYED_M),
        scale=state.scale,
    )
    start = initial_state(site_fit.seen, model, state.delay_m, state.epochs_m, state.crowd)
    start = replace(
        start, link_errors=state.link_errors, tag_errors=state.tag_errors, lasting=state.lasting
    )
    return SiteFit(site_fit.seen, start)
