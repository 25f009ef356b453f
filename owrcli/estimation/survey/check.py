"""Check a complete survey: where would each anchor be, if all the others are where it says?"""

from dataclasses import dataclass

import numpy as np

from owrcli.common.arrays import Bools, Floats
from owrcli.common.context import Finding
from owrcli.common.text import listing
from owrcli.estimation.calibration.survey import MIN_MOVE_M
from owrcli.estimation.site.adjustment import (
    DOUBTS_M,
    SURVEYED_POWER,
    Layout,
    Prior,
    adjust,
    cost,
    doubts_from,
    surveyed_weight,
    unmoved,
    with_offsets,
)
from owrcli.estimation.site.observations import Links, Observations
from owrcli.estimation.survey.document import Survey
from owrcli.estimation.survey.find import joined, link_findings, place_information
from owrcli.files.anchors import Anchors

# A move counts if it is this many sigmas.
_SIGMAS = 4.0
# An anchor is unchecked if it could be this far off on the floor and not show.
_MOST_SIGMA_M = 0.3
_UNBOUNDED_M = 10.0
# One search starts wider than usual, to reach far moves; one from the survey starts narrower.
_WIDE_DOUBTS_M = (2.0, 1.4, *DOUBTS_M)
_NARROW_DOUBTS_M = doubts_from(0.25)


@dataclass(frozen=True)
class Moves:
    """`gain` is how much better everything fits with the moves, in units of chi-squared."""

    layout: Layout
    move_m: Floats
    sigma_m: Floats
    needed: Bools
    gain: float


def find_moves(seen: Observations, given_m: Floats, height_m: float | None) -> Moves:
    size, start = len(given_m), Layout(given_m, seen.delay_m)
    start = with_offsets(start, seen) if seen.tags else start
    still = unmoved(seen, given_m, height_m)
    prior = Prior(np.zeros((size, 3), dtype=bool), given_m, height_m)
    tried = [
        adjust(start, seen, prior, _WIDE_DOUBTS_M),
        adjust(still, seen, prior, _NARROW_DOUBTS_M),
    ]

    def total(one: Layout, like: Layout) -> float:
        weight = surveyed_weight(one.position_m - given_m) / surveyed_weight(0 * given_m)
        return cost(one, seen, like) - SURVEYED_POWER * float(np.log(weight).sum())

    best = min(tried, key=lambda one: total(one, one))
    move_m = best.position_m - given_m
    weight = surveyed_weight(move_m)
    covariance_m2 = np.linalg.inv(place_information(best) + np.diag(np.repeat(weight, 3)))
    # Take each anchor's own prior out again, so that its move and sigma are the log's alone.
    own = np.linalg.inv(
        covariance_m2.reshape(size, 3, size, 3)[np.arange(size), :, np.arange(size)]
    )
    information = own - (weight[:, None, None] - _UNBOUNDED_M**-2) * np.eye(3)
    move_m = np.linalg.solve(information, own @ move_m[:, :, None])[:, :, 0]
    sigma_m = np.sqrt(np.abs(np.einsum("nii->ni", np.linalg.inv(information))))
    sigmas2 = np.einsum("ni,nij,nj->n", move_m, information, move_m)
    far = np.linalg.norm(best.position_m - given_m, axis=1) > MIN_MOVE_M
    return Moves(
        best, move_m, sigma_m, far & (sigmas2 > _SIGMAS**2), total(still, best) - total(best, best)
    )


def check(seen: Observations, links: Links, anchors: Anchors, height_m: float | None) -> Survey:
    """Only an anchor that the log is sure of is moved."""
    found, ids = find_moves(seen, anchors.position_m, height_m), anchors.ids
    position_m = np.where(found.needed[:, None], found.layout.position_m, anchors.position_m)
    vague = ~joined(seen, len(ids)) | (np.hypot(*found.sigma_m.T[:2]) > _MOST_SIGMA_M)
    said = [
        Finding(
            "misplaced_anchor",
            f"The log puts {ids[n]} at ({', '.join(f'{v:z.2f}' for v in position_m[n])}), "
            f"{np.linalg.norm(position_m[n] - anchors.position_m[n]):.2f} m from its entry, and "
            "the output has it there. Measure it again.",
        )
        for n in np.flatnonzero(found.needed)
    ]
    if names := [ids[n] for n in np.flatnonzero(vague)]:
        text = f"The log says too little to check {listing(names)}. Walk a tag round it."
        said.append(Finding("unchecked", text))
    assert found.layout.excess_m is not None
    excess_m = found.layout.excess_m[: len(links.one)]
    return Survey(
        ids,
        position_m,
        found.sigma_m,
        np.where(vague, np.where(found.needed, "imprecise", "unchecked"), "ok").tolist(),
        links,
        excess_m,
        found.layout.tags_m,
        said + link_findings(ids, links, excess_m),
        given_m=anchors.position_m,
        move_m=found.move_m,
    )
