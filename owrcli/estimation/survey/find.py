"""Find the coordinates that are not known, each with a sigma, and say which anchors to trust."""

from collections.abc import Callable

import numpy as np

from owrcli.common.arrays import Bools, Floats, group_sum
from owrcli.common.findings import Finding
from owrcli.common.graph import components
from owrcli.common.robust import NOISE_SIGMAS
from owrcli.common.text import listing
from owrcli.errors import OwrError
from owrcli.estimation.calibration.findings import MIN_EXCESS_M
from owrcli.estimation.fixes.choice import ELSEWHERE_M, SAME_PLACE_M, TIE
from owrcli.estimation.fixes.space import FEWEST_ANCHORS_3D
from owrcli.estimation.site.observations import Links, Observations
from owrcli.estimation.site.posterior import SiteFit
from owrcli.estimation.site.priors import DelayPrior
from owrcli.estimation.survey.document import Survey
from owrcli.estimation.survey.frame import Datum
from owrcli.estimation.survey.search import adjusted, free_model, starts_m

# Gives the observations and their delays' prior, with one-way links timed by these positions.
Observer = Callable[[Floats], tuple[Observations, DelayPrior]]

# An anchor is imprecise beyond these sigmas: on the floor, and in height.
MOST_SIGMA_M = (0.3, 0.5)
# Tags in this many cells check an anchor as well as a link does.
_PLACES_A_LINK = 4
# The least sigma of a layout whose size nothing measures.
_UNSCALED_M = 2.0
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


def joined(seen: Observations, size: int) -> Bools:
    """Mark the largest set of anchors that measurements join."""
    one, other = seen.links.one, seen.links.other
    anchor, same = seen.tags.anchor, np.flatnonzero(np.diff(seen.tags.epoch) == 0)
    one, other = np.append(one, anchor[same]), np.append(other, anchor[same + 1])
    part = components(one, other, size)
    return np.asarray(part == np.bincount(part).argmax())


def _layouts(
    seen: Observations, delays: DelayPrior, frame: Datum, sound: Bools, height_m: float | None
) -> list[tuple[float, SiteFit]]:
    """Return a fit from each start, with its cost, the best first."""
    found: list[SiteFit] = []
    for start_m in starts_m(seen, frame, sound):
        model = free_model(start_m, frame, delays, height_m)
        crowd = found[0].state.crowd if found else None
        found.append(adjusted(seen, model, crowd))
    costs = [one.cost + 2 * TIE * _is_buried(one.state.position_m, frame, sound) for one in found]
    return sorted(zip(costs, found, strict=True), key=lambda pair: pair[0])


def find(
    observer: Observer, links: Links, frame: Datum, height_m: float | None, file: str
) -> Survey:
    size, first_m = len(frame.ids), np.nan_to_num(frame.known_m)
    if len(links):  # so that one-way links beside these are timed nearly right
        alone = Observations(links)
        first_m = starts_m(alone, frame, joined(alone, size))[0]
    seen, delays = observer(first_m)
    if (sound := joined(seen, size)).sum() < 3 or not (len(links) or len(seen.slot)):
        raise OwrError(
            f"{file} has no frames both ways between three anchors, and no tag that five of them "
            "heard, so it cannot show where they are. Let them hear each other, or walk a tag."
        )
    tried = _layouts(seen, delays, frame, sound, height_m)
    least, best = tried[0]
    if not frame.is_handed:
        model = free_model(frame.placed(best.state.position_m, sound), frame, delays, height_m)
        best = adjusted(seen, model, best.state.crowd)
    position_m = best.state.position_m
    if frame.is_level and not frame.is_handed:  # the fit has let it drift
        position_m = frame.placed(position_m, sound)

    variance_m2, rival_m = _variance_m2(best, frame, sound), np.zeros((size, 3))
    near = 1.0 * sound / (variance_m2.sum(axis=1) + SAME_PLACE_M**2)
    for cost, other in tried:
        if cost < least + TIE:
            apart_m = frame.onto(other.state.position_m, position_m, near) - position_m
            rival_m = np.maximum(rival_m, np.abs(apart_m) * ~frame.held)
    allowed_m = np.maximum(ELSEWHERE_M, NOISE_SIGMAS * np.sqrt(variance_m2))
    ambiguous = (rival_m > allowed_m).any(axis=1)
    sigma_m = np.sqrt(variance_m2 + (rival_m / 2) ** 2)
    # Differences alone fit a shrunken site nearly as well, and the fit cannot be trusted to say so.
    known = frame.held.all(axis=1)
    unscaled = not (len(links) or seen.is_range.any() or known.sum() >= FEWEST_ANCHORS_3D)
    if unscaled:
        sigma_m = np.maximum(sigma_m, _UNSCALED_M) * ~frame.held
    sigmas_m = np.stack([np.hypot(*sigma_m.T[:2]), sigma_m[:, 2]], axis=1)
    failures = {
        "unheard": ~sound,
        "ambiguous": ambiguous,
        "imprecise": (sigmas_m > MOST_SIGMA_M).any(axis=1),
        "unchecked": _unchecked(best, links, frame),
    }
    status = np.select([failed & ~known for failed in failures.values()], list(failures), "ok")
    said = [Finding("frame", text)] if (text := frame.describe(position_m, sound)) else []
    if unscaled:
        text = (
            "With no frames both ways between anchors and no ranges, this layout is only a guess. "
            f"Let the anchors hear each other, or give {FEWEST_ANCHORS_3D} whole positions."
        )
        said.append(Finding("no_ranges", text))
    for name, remedy in () if unscaled else _REMEDIES.items():
        if names := [frame.ids[n] for n in np.flatnonzero(status == name)]:
            said.append(Finding(name, remedy.format(listing(names))))
    excess_m = best.excess_m[: len(links.one)]
    said += link_findings(frame.ids, links, excess_m)
    blank = np.where(sound[:, None] | frame.held, 0, np.nan)
    return Survey(
        frame.ids,
        position_m + blank,
        sigma_m + blank,
        status.tolist(),
        links,
        excess_m,
        best.state.epochs_m[:3] if len(seen.slot) else None,
        said,
    )


def link_findings(ids: list[str], links: Links, excess_m: Floats) -> list[Finding]:
    said = []
    for code, sign, text in (
        ("long_links", 1, "These links read long, as a reflection does, and were set aside: {}."),
        ("short_links", -1, "These links read short, so a given coordinate may be wrong: {}."),
    ):
        if len(rows := np.flatnonzero(sign * excess_m > MIN_EXCESS_M)):
            shown = (
                f"{ids[links.one[n]]}-{ids[links.other[n]]} ({excess_m[n]:+.2f} m)" for n in rows
            )
            said.append(Finding(code, text.format(listing(shown, 12))))
    return said


def _is_buried(position_m: Floats, frame: Datum, sound: Bools) -> bool:
    """Anchors are not mounted under z = 0, where known heights count from the floor."""
    heights_m = frame.known_m[frame.held[:, 2], 2]
    from_floor = frame.is_level and heights_m.min() >= 0
    return bool(from_floor and position_m[sound, 2].min() < -SAME_PLACE_M)


def _variance_m2(site_fit: SiteFit, frame: Datum, sound: Bools) -> Floats:
    """As in a free network: what is left after the best rigid motion that the frame allows."""
    free = ~frame.held.ravel()
    motions = frame.open_motions(site_fit.state.position_m)[free]
    covariance_m2 = site_fit.covariance_of(site_fit.model.columns.position.ravel()[free])
    weight = np.repeat(1.0 * sound, 3)[free]
    for _ in range(3):  # an anchor that is far from determined must not define the frame
        fitted = motions @ np.linalg.pinv(motions.T * weight @ motions) @ (motions.T * weight)
        left = np.eye(len(weight)) - fitted
        variance_m2 = np.zeros(len(free))
        variance_m2[free] = np.abs(np.einsum("ij,ij->i", left @ covariance_m2, left))
        own_m2 = variance_m2.reshape(-1, 3).sum(axis=1)
        weight = np.repeat(sound / (own_m2 + np.median(own_m2) + 1e-6), 3)[free]
    return variance_m2.reshape(-1, 3)


def _unchecked(site_fit: SiteFit, links: Links, frame: Datum) -> Bools:
    """Mark anchors with no clear link to spare, and too few places of tags to make up for it."""
    size, tags = len(frame.ids), site_fit.seen.tags
    clear = np.tile(np.abs(site_fit.excess_m[: len(links)]) < MIN_EXCESS_M, 2)
    count = group_sum(np.append(links.one, links.other), clear, size)
    visits = np.unique(site_fit.cell[tags.epoch] * size + tags.anchor)
    count += np.bincount(visits % size, minlength=size) // _PLACES_A_LINK
    return np.asarray(count <= (~frame.held).sum(axis=1))
