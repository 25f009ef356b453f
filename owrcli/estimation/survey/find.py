"""Find the coordinates that are not known, each with a sigma, and say which anchors to trust."""

from dataclasses import dataclass

import numpy as np

from owrcli.common.arrays import Bools, Floats
from owrcli.common.findings import Finding
from owrcli.common.robust import NOISE_SIGMAS
from owrcli.common.text import listing
from owrcli.errors import OwrError
from owrcli.estimation.calibration.links import MIN_EXCESS_M
from owrcli.estimation.fixes.choice import TIE
from owrcli.estimation.site.observations import Links, Observations
from owrcli.estimation.site.posterior import SiteFit
from owrcli.estimation.site.priors import DelayPrior
from owrcli.estimation.survey.datum import Datum
from owrcli.estimation.survey.document import (
    MOST_FLOOR_SIGMA_M,
    MOST_HEIGHT_SIGMA_M,
    Survey,
    link_findings,
)
from owrcli.estimation.survey.observer import Observer, connected_anchors
from owrcli.estimation.survey.search import adjust, starting_layouts_m

# Anchors are not mounted this far under the floor. A layout that has one there costs this much
# more, so that it does not tie with its mirror image.
_UNDERGROUND_M = 0.3
_UNDERGROUND_COST = 2 * TIE
# When a rival is laid onto the best layout, no anchor counts as surer than this.
_LEAST_ALIGNING_SIGMA_M = 0.3
# An anchor is ambiguous if a rival layout moves it by more than this, and by more than its noise.
_AMBIGUOUS_M = 0.6
# Tags in this many cells check an anchor as well as a link does.
_PLACES_PER_LINK = 4
# Differences alone fit a shrunken site nearly as well, and the fit cannot be trusted to say so.
# Without this many whole positions to give the size, no sigma is then under the second figure.
_POSITIONS_FOR_SCALE = 4
_UNSCALED_SIGMA_M = 2.0
# The sigmas are worked out this many times, each with the anchors weighed by those of the last.
_REWEIGHTINGS = 3
_REMEDIES = {
    "unheard": "Nothing measured joins {} to the other anchors. Check that it was on and in reach, "
    "or measure its position and give it.",
    "ambiguous": "Another place fits nearly as well for {}. Measure the position of one of these "
    "and give it, or record a tag that walks all round the site.",
    "imprecise": "The log says little of where {} is. Give its height or its position, or record a "
    "tag that walks all round it.",
    "unchecked": "Too few clear links reach {} to show a reflection on one of them. Record a tag "
    "that walks all round it, or measure its position and give it.",
}


@dataclass(frozen=True)
class _Layout:
    """The best fit, its anchors in the datum's frame, and those of each fit that ties with it."""

    fit: SiteFit
    position_m: Floats
    tied_m: list[Floats]


def find(observer: Observer, datum: Datum, file: str) -> Survey:
    """Return the layout that fits the recording best. `file` names the recording in errors."""
    links = observer.links
    seen, delays = observer.observe(_first_guess_m(links, datum))
    connected = connected_anchors(seen, len(datum.ids))
    has_tags = len(seen.tags.epochs) > 0
    has_links = len(links) > 0
    if np.count_nonzero(connected) < 3 or not (has_links or has_tags):
        raise OwrError(
            f"{file} has no frames both ways between three anchors, and no tag that five of them "
            "heard, so it cannot show where they are. Let them hear each other, or walk a tag."
        )
    layout = _best_layout(seen, delays, datum, connected, observer.height_m)
    sigma_m, ambiguous = _uncertainty(layout, datum, connected)

    is_given = datum.held.all(axis=1)
    has_ranges = has_links or seen.range_mask.any()
    has_scale = has_ranges or np.count_nonzero(is_given) >= _POSITIONS_FOR_SCALE
    if not has_scale:
        sigma_m = np.where(datum.held, 0.0, np.maximum(sigma_m, _UNSCALED_SIGMA_M))
    faults = {  # the first that applies is an anchor's status
        "unheard": ~connected,
        "ambiguous": ambiguous,
        "imprecise": _is_imprecise(sigma_m),
        "unchecked": _is_unchecked(layout.fit, links, datum),
    }
    status = np.select([has & ~is_given for has in faults.values()], list(faults), "ok").tolist()

    findings = []
    if choice := datum.describe(layout.position_m, connected):
        findings.append(Finding("frame", choice))
    if has_scale:
        findings += _remedies(datum.ids, status)
    else:
        findings.append(_only_a_guess())
    excess_m = layout.fit.excess_m[: len(links)]  # none, if the fit's are a master's beacons
    # Adding this blanks what nothing measured, and turns the -0 of a mirrored origin into 0.
    blank = np.where(connected[:, None] | datum.held, 0, np.nan)
    return Survey(
        ids=datum.ids,
        position_m=layout.position_m + blank,
        sigma_m=sigma_m + blank,
        status=status,
        links=links,
        excess_m=excess_m,
        tags_m=layout.fit.state.epochs_m[:3] if has_tags else None,
        findings=findings + link_findings(datum.ids, links, excess_m),
    )


def _first_guess_m(links: Links, datum: Datum) -> Floats:
    """Return the layout that the two-way links show, to time any one-way links nearly right."""
    if len(links) == 0:
        return np.nan_to_num(datum.known_m)
    seen = Observations(links)
    return starting_layouts_m(seen, datum, connected_anchors(seen, len(datum.ids)))[0]


def _best_layout(
    seen: Observations, delays: DelayPrior, datum: Datum, connected: Bools, height_m: float | None
) -> _Layout:
    """Fit the site from each start, and keep the cheapest."""
    fits: list[SiteFit] = []
    costs = []
    for start_m in starting_layouts_m(seen, datum, connected):
        crowd = fits[0].state.crowd if fits else None
        site_fit = adjust(seen, delays, datum, start_m, height_m, crowd)
        cost = site_fit.cost
        if _is_underground(site_fit.state.position_m, datum, connected):
            cost += _UNDERGROUND_COST
        fits.append(site_fit)
        costs.append(cost)
    least = min(costs)
    best = fits[costs.index(least)]
    tied = [one for one, cost in zip(fits, costs, strict=True) if cost < least + TIE]

    position_m = best.state.position_m
    if not datum.is_handed:
        # Too little holds the layout, so a fit lets it drift out of the chosen frame.
        aligned_m = datum.align(position_m, connected)
        best = adjust(seen, delays, datum, aligned_m, height_m, best.state.crowd)
        position_m = best.state.position_m
        if datum.is_level:
            position_m = datum.align(position_m, connected)
    return _Layout(best, position_m, tied_m=[one.state.position_m for one in tied])


def _is_underground(position_m: Floats, datum: Datum, connected: Bools) -> bool:
    """Return whether an anchor is under z = 0, though the known heights count from the floor."""
    known_heights_m = datum.known_m[datum.held[:, 2], 2]
    counts_from_floor = datum.is_level and known_heights_m.min() >= 0
    return bool(counts_from_floor and position_m[connected, 2].min() < -_UNDERGROUND_M)


def _uncertainty(layout: _Layout, datum: Datum, connected: Bools) -> tuple[Floats, Bools]:
    """Return the sigmas, widened by the layouts that tie, and a mark on the ambiguous anchors."""
    variance_m2 = _variance_m2(layout.fit, datum, connected)
    weight = np.where(connected, 1 / (variance_m2.sum(axis=1) + _LEAST_ALIGNING_SIGMA_M**2), 0.0)
    rival_m = np.zeros(variance_m2.shape)  # the furthest that a tied layout moves each coordinate
    for tied_m in layout.tied_m:
        move_m = datum.onto(tied_m, layout.position_m, weight) - layout.position_m
        rival_m = np.maximum(rival_m, np.abs(move_m))
    rival_m[datum.held] = 0
    allowed_m = np.maximum(_AMBIGUOUS_M, NOISE_SIGMAS * np.sqrt(variance_m2))
    ambiguous = np.asarray((rival_m > allowed_m).any(axis=1))
    return np.sqrt(variance_m2 + (rival_m / 2) ** 2), ambiguous


def _variance_m2(site_fit: SiteFit, datum: Datum, connected: Bools) -> Floats:
    """Return each coordinate's variance, after the best rigid motion that the datum leaves open.

    As in a free network, with those motions G and weights W, the covariance C becomes

        S C S',   S = I - G (G' W G)^-1 G' W
    """
    free = ~datum.held.ravel()
    motions = datum.open_motions(site_fit.state.position_m)[free]
    covariance_m2 = site_fit.covariance_of(site_fit.model.columns.position.ravel()[free])
    variance_m2 = np.zeros(datum.held.shape)
    anchor_weight = connected.astype(float)
    for _ in range(_REWEIGHTINGS):
        weighted = motions.T * np.repeat(anchor_weight, 3)[free]
        projection = np.eye(len(motions)) - motions @ np.linalg.pinv(weighted @ motions) @ weighted
        variance_m2[~datum.held] = np.abs(
            np.einsum("ij,ij->i", projection @ covariance_m2, projection)
        )
        # An anchor that is far from determined must not define the frame.
        anchor_m2 = variance_m2.sum(axis=1)
        anchor_weight = np.where(connected, 1 / (anchor_m2 + np.median(anchor_m2) + 1e-6), 0.0)
    return variance_m2


def _is_imprecise(sigma_m: Floats) -> Bools:
    x_m, y_m, z_m = sigma_m.T
    return np.asarray((np.hypot(x_m, y_m) > MOST_FLOOR_SIGMA_M) | (z_m > MOST_HEIGHT_SIGMA_M))


def _is_unchecked(site_fit: SiteFit, links: Links, datum: Datum) -> Bools:
    """Mark anchors with no clear link to spare, and too few places of tags to make up for it."""
    anchors = len(datum.ids)
    clear = np.abs(site_fit.excess_m[: len(links)]) < MIN_EXCESS_M
    clear_links = np.bincount(np.append(links.one[clear], links.other[clear]), minlength=anchors)
    tags = site_fit.seen.tags
    place_and_anchor = np.unique(site_fit.cell[tags.epoch] * anchors + tags.anchor)
    places = np.bincount(place_and_anchor % anchors, minlength=anchors)
    unknowns = np.count_nonzero(~datum.held, axis=1)
    return np.asarray(clear_links + places // _PLACES_PER_LINK <= unknowns)


def _remedies(ids: list[str], status: list[str]) -> list[Finding]:
    """Return a finding for each status that some anchor has, other than ok."""
    findings = []
    for fault, remedy in _REMEDIES.items():
        names = [name for name, own in zip(ids, status, strict=True) if own == fault]
        if names:
            findings.append(Finding(fault, remedy.format(listing(names)), anchors=names))
    return findings


def _only_a_guess() -> Finding:
    return Finding(
        "no_ranges",
        "With no frames both ways between anchors and no ranges, this layout is only a guess. "
        f"Let the anchors hear each other, or give {_POSITIONS_FOR_SCALE} whole positions.",
    )
