"""Find the coordinates that are not known, each with a sigma, and say which anchors to trust."""

from collections.abc import Callable
from dataclasses import replace

import numpy as np

from owrcli.common import rigid
from owrcli.common.arrays import Bools, Floats, group_sum
from owrcli.common.context import Finding
from owrcli.common.graph import components
from owrcli.common.text import listing
from owrcli.errors import OwrError
from owrcli.estimation.calibration.findings import MIN_EXCESS_M
from owrcli.estimation.site.adjustment import (
    DOUBTS_M,
    Layout,
    Prior,
    adjust,
    doubts_from,
    with_offsets,
)
from owrcli.estimation.site.noise import cells
from owrcli.estimation.site.observations import Links, Observations
from owrcli.estimation.survey.document import Survey
from owrcli.estimation.survey.frame import Frame
from owrcli.estimation.survey.search import SAME_M, ranked, starts
from owrcli.measurements.model import Clock

# Gives the observations, with one-way links timed by these positions.
Observer = Callable[[Floats], Observations]

# A layout is a rival unless its chi-squared is this much worse.
_RIVAL_CHI2 = 12.0
# An anchor is imprecise beyond these sigmas: on the floor, and in height.
_MOST_SIGMA_M = (0.3, 0.5)
_UNBOUNDED_M = 30.0
# Anchors are not mounted this far under z = 0, where known heights count from the floor.
_UNDER_THE_FLOOR_M = -0.3
# Tags in this many cells check an anchor as well as a link does.
_PLACES_A_LINK = 4
_FEWEST_KNOWN = 4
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
# With this many links at each anchor the start is near. With fewer, the search begins wider.
_ENOUGH_LINKS = 3
_WIDE_DOUBTS_M = (2.0,) * 4 + DOUBTS_M
_NEAR_DOUBTS_M = doubts_from(0.35)
# A layout that was only moved into its frame is nearer still, and exact if its tags moved with it.
_PLACED_DOUBTS_M = doubts_from(0.18)
_NO_DOUBTS_M = doubts_from(0.0)
# A rival's place for an anchor is another place only beyond this, and beyond this many sigmas.
_AMBIGUOUS_M = 2 * SAME_M
_AMBIGUOUS_SIGMAS = 3


def joined(seen: Observations, size: int) -> Bools:
    """Mark the largest set of anchors that measurements join."""
    one, other = seen.links.one, seen.links.other
    if tags := seen.tags:
        same = np.flatnonzero(np.diff(tags.epoch) == 0)
        one, other = np.append(one, tags.anchor[same]), np.append(other, tags.anchor[same + 1])
    part = components(one, other, size)
    return np.asarray(part == np.bincount(part).argmax())


def find(
    observer: Observer, links: Links, frame: Frame, height_m: float | None, file: str
) -> Survey:
    size, prior = len(frame.ids), Prior(frame.held, height_m=height_m)
    first_m = np.nan_to_num(frame.known_m)
    if len(links.one):  # so that one-way links beside these are timed nearly right
        alone = Observations.of_links(links, size)
        first_m = starts(alone, frame, joined(alone, size), True)[0].position_m
    seen = observer(first_m)
    if (sound := joined(seen, size)).sum() < 3 or not (len(links.one) or seen.tags):
        raise OwrError(
            f"{file} has no frames both ways between three anchors, and no tag that five of them "
            "heard, so it cannot show where they are. Let them hear each other, or walk a tag."
        )
    found = starts(seen, frame, sound, len(links.one) > 0)
    if seen.tags:
        doubts_m = (
            _NEAR_DOUBTS_M if links.counts(size)[sound].min() >= _ENOUGH_LINKS else _WIDE_DOUBTS_M
        )
        found = [adjust(with_offsets(one, seen), seen, prior, doubts_m) for one in found]
    tried = [
        (cost + _RIVAL_CHI2 * _is_buried(one, frame, sound), one)
        for cost, one in ranked(found, seen)
    ]
    least, best = min(tried, key=lambda pair: pair[0])
    if not frame.is_handed:
        placed = Layout(
            frame.placed(best.position_m, sound),
            best.delay_m,
            None,
            best.link_sigma_m,
            best.tag_sigma_m,
        )
        if frame.is_level and best.tags_m is not None:
            placed = replace(placed, tags_m=_carried(best, placed.position_m))
        best = adjust(
            placed, seen, prior, _NO_DOUBTS_M if placed.tags_m is not None else _PLACED_DOUBTS_M
        )

        if frame.is_level:  # the adjustment has let it drift
            best = replace(best, position_m=frame.placed(best.position_m, sound))

    variance_m2, rival_m = _variance_m2(best, frame, sound), np.zeros((size, 3))
    near = 1.0 * sound / (variance_m2.sum(axis=1) + SAME_M**2)
    for cost, other in tried:
        if cost < least + _RIVAL_CHI2:
            apart_m = frame.onto(other.position_m, best.position_m, near) - best.position_m
            rival_m = np.maximum(rival_m, np.abs(apart_m) * ~frame.held)
    allowed_m = np.maximum(_AMBIGUOUS_M, _AMBIGUOUS_SIGMAS * np.sqrt(variance_m2))
    ambiguous = (rival_m > allowed_m).any(axis=1)
    sigma_m = np.sqrt(variance_m2 + (rival_m / 2) ** 2)
    # Differences alone fit a shrunken site nearly as well, and the fit cannot be trusted to say so.
    ranged = seen.tags is not None and (seen.tags.clock == Clock.NONE).any()
    unscaled = not (len(links.one) or ranged or frame.held.all(axis=1).sum() >= _FEWEST_KNOWN)
    if unscaled:
        sigma_m = np.maximum(sigma_m, _UNSCALED_M) * ~frame.held
    failures = {
        "unheard": ~sound,
        "ambiguous": ambiguous,
        "imprecise": (np.hypot(*sigma_m.T[:2]) > _MOST_SIGMA_M[0])
        | (sigma_m[:, 2] > _MOST_SIGMA_M[1]),
        "unchecked": _unchecked(best, seen, links, frame),
    }
    status = np.select(
        [f & ~frame.held.all(axis=1) for f in failures.values()], list(failures), "ok"
    )
    said = [Finding("frame", text)] if (text := frame.describe(best.position_m, sound)) else []
    if unscaled:
        text = (
            "With no frames both ways between anchors and no ranges, this layout is only a guess. "
            f"Let the anchors hear each other, or give {_FEWEST_KNOWN} whole positions."
        )
        said.append(Finding("no_ranges", text))
    for name, remedy in () if unscaled else _REMEDIES.items():
        if names := [frame.ids[n] for n in np.flatnonzero(status == name)]:
            said.append(Finding(name, remedy.format(listing(names))))
    assert best.excess_m is not None
    excess_m = best.excess_m[: len(links.one)]
    said += link_findings(frame.ids, links, excess_m)
    blank = np.where(sound[:, None] | frame.held, 0, np.nan)
    return Survey(
        frame.ids,
        best.position_m + blank,
        sigma_m + blank,
        status.tolist(),
        links,
        excess_m,
        best.tags_m,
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


def _carried(layout: Layout, position_m: Floats) -> Floats:
    """Return the tags' places, moved over the floor as the anchors were."""
    assert layout.tags_m is not None
    turn, shift_m = rigid.fit(layout.position_m[:, :2], position_m[:, :2], mirror=True)
    return np.vstack([turn @ layout.tags_m[:2] + shift_m[:, None], layout.tags_m[2]])


def _is_buried(layout: Layout, frame: Frame, sound: Bools) -> bool:
    heights_m = frame.known_m[frame.held[:, 2], 2]
    from_floor = frame.is_level and heights_m.min() >= 0
    return bool(from_floor and layout.position_m[sound, 2].min() < _UNDER_THE_FLOOR_M)


def place_information(layout: Layout) -> Floats:
    """Return the normal matrix of the coordinates alone, with the delays eliminated."""
    assert layout.normal is not None
    normal, size = layout.normal, len(layout.position_m)
    delay = np.append(
        np.tile([False, False, False, True], size), np.ones(len(normal) - 4 * size, bool)
    )
    mixed = normal[~delay][:, delay]
    return np.asarray(
        normal[~delay][:, ~delay] - mixed @ np.linalg.solve(normal[delay][:, delay], mixed.T)
    )


def _variance_m2(layout: Layout, frame: Frame, sound: Bools) -> Floats:
    """As in a free network: what is left after the best rigid motion that the frame allows."""
    free, motions = ~frame.held.ravel(), frame.open_motions(layout.position_m)
    information = place_information(layout)[free][:, free] + np.eye(free.sum()) / _UNBOUNDED_M**2
    covariance_m2, motions = np.linalg.inv(information), motions[free]
    weight = np.repeat(1.0 * sound, 3)[free]
    for _ in range(3):  # an anchor that is far from determined must not define the frame
        fitted = motions @ np.linalg.pinv(motions.T * weight @ motions) @ (motions.T * weight)
        left = np.eye(len(weight)) - fitted
        variance_m2 = np.zeros(len(free))
        variance_m2[free] = np.abs(np.einsum("ij,ij->i", left @ covariance_m2, left))
        own_m2 = variance_m2.reshape(-1, 3).sum(axis=1)
        weight = np.repeat(sound / (own_m2 + np.median(own_m2) + 1e-6), 3)[free]
    return variance_m2.reshape(-1, 3)


def _unchecked(layout: Layout, seen: Observations, links: Links, frame: Frame) -> Bools:
    """Mark anchors with no clear link to spare, and too few places of tags to make up for it."""
    assert layout.excess_m is not None
    size = len(frame.ids)
    clear = np.tile(np.abs(layout.excess_m[: len(links.one)]) < MIN_EXCESS_M, 2)
    count = group_sum(np.append(links.one, links.other), clear, size)
    if seen.tags and layout.tags_m is not None:
        visits = np.unique(cells(layout.tags_m)[seen.tags.epoch] * size + seen.tags.anchor)
        count += np.bincount(visits % size, minlength=size) // _PLACES_A_LINK
    return np.asarray(count <= (~frame.held).sum(axis=1))
