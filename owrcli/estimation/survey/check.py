"""Check a complete survey: where would each anchor be, if all the others are where it says?"""

from dataclasses import replace

import numpy as np

from owrcli.common.arrays import Floats
from owrcli.common.findings import Finding
from owrcli.common.radio import Radio
from owrcli.common.text import listing
from owrcli.estimation.calibration import naming
from owrcli.estimation.fixes.space import Space
from owrcli.estimation.site.explain import explain
from owrcli.estimation.site.fit import first_fit
from owrcli.estimation.site.observations import Links
from owrcli.estimation.site.posterior import SiteFit
from owrcli.estimation.site.priors import SiteModel
from owrcli.estimation.site.start import started
from owrcli.estimation.survey.document import Survey
from owrcli.estimation.survey.find import MOST_SIGMA_M, Observer, joined, link_findings
from owrcli.estimation.survey.search import ANYWHERE_M
from owrcli.formats.anchors import Anchors

# While one anchor is free, each of the others is about this near its entry.
_SURVEYED_M = 0.05


def _moves_m(site_fit: SiteFit) -> tuple[Floats, Floats]:
    """Return the move that the recording alone suggests for each anchor, and its sigmas."""
    state, size = site_fit.state, site_fit.model.columns.anchors
    model = site_fit.model.placed(state.position_m)
    model = replace(model, position_sigma_m=np.full((size, 3), _SURVEYED_M), scale=state.scale)
    start = started(site_fit.seen, model, state.delay_m, state.epochs_m, state.crowd)
    start = replace(start, links=state.links, tags=state.tags, lasting=state.lasting)
    freed, columns = SiteFit(site_fit.seen, start), model.columns.position
    step_m = (model.basis @ freed.step)[columns]
    # Each anchor's own prior is taken out again, and a vague one put in its place.
    own = np.linalg.inv([freed.covariance_of(three) for three in columns])
    information = own - (_SURVEYED_M**-2 - ANYWHERE_M**-2) * np.eye(3)
    move_m = np.linalg.solve(information, own @ step_m[:, :, None])[:, :, 0]
    return move_m, np.sqrt(np.abs(np.einsum("nii->ni", np.linalg.inv(information))))


def check(
    observer: Observer, links: Links, anchors: Anchors, height_m: float | None, radio: Radio | None
) -> Survey:
    """Only an anchor that the recording is sure of is moved."""
    seen, delays = observer(anchors.position_m)
    verdict = explain(first_fit(seen, SiteModel.as_surveyed(Space(anchors, height_m), delays)))
    naming.refuse_another_unit(verdict.fit.state.scale, anchors, radio)
    site_fit, ids, said = verdict.fit, anchors.ids, list(naming.findings(verdict, anchors))
    position_m, (move_m, sigma_m) = site_fit.state.position_m, _moves_m(site_fit)
    moved = site_fit.model.position_sigma_m.any(axis=1)
    vague = ~joined(seen, len(ids)) | (np.hypot(*sigma_m.T[:2]) > MOST_SIGMA_M[0])
    if names := [ids[n] for n in np.flatnonzero(vague)]:
        text = f"The log says too little to check {listing(names)}. Walk a tag round it."
        said.append(Finding("unchecked", text))
    excess_m = site_fit.excess_m[: len(links)]
    return Survey(
        ids=ids,
        position_m=position_m,
        sigma_m=sigma_m,
        status=np.where(vague, np.where(moved, "imprecise", "unchecked"), "ok").tolist(),
        links=links,
        excess_m=excess_m,
        tags_m=site_fit.state.epochs_m[:3] if len(seen.slot) else None,
        findings=said + link_findings(ids, links, excess_m),
        given_m=anchors.position_m,
        move_m=position_m - anchors.position_m + move_m,
    )
