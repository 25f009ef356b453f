"""Bundle adjustment: anchors' positions and delays, fitted to links and tags' measurements at once.

    link:  range = |a_i - a_j| + d_i + d_j + late + noise                               (1)
    tag:   value = |p - a_k| + d_k + (clock term, or the tag's delay) + late + noise    (2)

Each epoch's own unknowns are eliminated by the Schur complement. Each observation is weighed by
its chance of being clear, and the fit is annealed from much doubt to none.
"""

from dataclasses import dataclass, replace

import numpy as np

from owrcli.common import algebra
from owrcli.common.arrays import Bools, Floats, Ints, group_mean, group_quantile, group_sum
from owrcli.estimation.error_model import late_density, normal_density
from owrcli.estimation.fixes.block import Block, dense
from owrcli.estimation.fixes.choice import solve
from owrcli.estimation.fixes.least_squares import Linearisation, linearise, reduced_jacobian
from owrcli.estimation.fixes.space import Space
from owrcli.estimation.site.noise import cells
from owrcli.estimation.site.observations import Observations, tag_slots
from owrcli.files.anchors import Anchors
from owrcli.measurements.model import Clock, Measurements

# Annealing: no sigma is under the doubt, which shrinks, so that the fit can leave poor optima.
DOUBTS_M = (1.0, 0.7, 0.5, 0.35, 0.25, 0.18, 0.12, 0.09, 0.06, 0.04, 0.0, 0.0, 0.0)
_STEPS_A_DOUBT = 3
_LONGEST_STEP_M = 1.0
_BLOCKED_SHARE = 0.25
_WILD_DENSITY = 1e-4
# A clear path's error, antennas included; that counts as this many observations of it.
_USUAL_ERROR_M = 0.08
_USUAL_DOF = 3.0
# Antenna patterns are wider than a cell, so a whole walk is worth this many places an anchor.
_PLACES_AN_ANCHOR = 4.0
# Tags stay about this near their usual height, and anchors this near their start.
_HEIGHT_SPREAD_M = 0.5
_ANYWHERE_M = 10.0
# A first guess at a delay, from tags that may be anywhere, is this far off.
_ROUGH_M = 3.0
# A surveyed anchor is this near its entry, by Student's t with one degree of freedom.
SURVEYED_M = 0.05
# That density falls as the distance to this power: the degree of freedom plus three axes.
SURVEYED_POWER = 4
# A path this many sigmas too short has half its weight in leading the fit back.
_SHORT_SIGMAS = 3
# A tag that is solved this share of the site's size outside it restarts among its anchors.
_LOST_SHARE = 0.25


@dataclass(frozen=True)
class Prior:
    """`held` marks known coordinates. With `surveyed_m`, anchors are probably there."""

    held: Bools
    surveyed_m: Floats | None = None
    height_m: float | None = None  # of the tags


@dataclass(frozen=True)
class Layout:
    """`normal` has four unknowns for each anchor (x, y, z, delay), and then the tags' delays."""

    position_m: Floats
    delay_m: Floats
    tags_m: Floats | None = None
    link_sigma_m: float = _USUAL_ERROR_M
    tag_sigma_m: float = _USUAL_ERROR_M
    excess_m: Floats | None = None
    left_m: Floats | None = None  # the tags' residuals
    share: Floats | None = None  # how much each of those counts
    normal: Floats | None = None


def mixture(left_m: Floats, sigma_m: float) -> tuple[Floats, Floats]:
    """Return each residual's chance of being clear, and its -2 log likelihood."""
    variance_m2 = np.array(sigma_m**2)
    clear = (1 - _BLOCKED_SHARE) * normal_density(left_m, variance_m2)
    # A path that is far too short is likelier a little less so, which leads the fit back to it.
    short = _WILD_DENSITY / (1 + left_m**2)
    total = clear + _BLOCKED_SHARE * late_density(left_m, variance_m2) + short
    pull = np.where(left_m < 0, short / total / (1 + (left_m / (_SHORT_SIGMAS * sigma_m)) ** 2), 0)
    return clear / total + pull + 1e-9, -2 * np.log(total)


def cost(layout: Layout, seen: Observations, like: Layout) -> float:
    """Return -2 log posterior, with the noise that `like` has."""
    apart_m = layout.delay_m - seen.delay_m
    found = float(apart_m @ seen.delay_precision @ apart_m)
    if layout.excess_m is not None:
        found += mixture(layout.excess_m, like.link_sigma_m)[1].sum()
    if layout.left_m is not None and layout.share is not None and like.share is not None:
        found += float(like.share @ mixture(layout.left_m, like.tag_sigma_m)[1])
    return found


def adjust(
    start: Layout, seen: Observations, prior: Prior, doubts_m: tuple[float, ...] = DOUBTS_M
) -> Layout:
    layout, count = start, len(start.position_m)
    bundle = _Bundle(seen.tags, start, prior.height_m) if seen.tags else None
    free = np.append(
        np.column_stack([~prior.held, np.ones(count, bool)]),
        np.ones(len(seen.delay_m) - count, bool),
    )
    delays = np.append(np.arange(count) * 4 + 3, np.arange(4 * count, len(free)))
    places = np.setdiff1d(np.arange(len(free)), delays)
    for doubt_m in np.repeat(doubts_m, _STEPS_A_DOUBT):
        normal, right = np.zeros((len(free), len(free))), np.zeros(len(free))
        layout = _add_links(layout, seen, doubt_m, normal, right)
        learns_noise = doubt_m == 0 and len(seen.links.one) > 0
        of_links = normal[np.ix_(free, free)] if learns_noise else None
        if bundle:
            layout = bundle.add(layout, doubt_m, normal, right)
        normal[np.ix_(delays, delays)] += seen.delay_precision
        right[delays] += seen.delay_precision @ (seen.delay_m - layout.delay_m)
        layout = replace(layout, normal=normal.copy())
        normal[places, places] += _ANYWHERE_M**-2
        if prior.surveyed_m is not None:
            back_m = prior.surveyed_m - layout.position_m
            weight = surveyed_weight(back_m, doubt_m)
            normal[places, places] += np.repeat(weight, 3)
            right[places] += (back_m * weight[:, None]).ravel()
        step, of_all = np.zeros(len(free)), normal[np.ix_(free, free)]
        step[free] = np.linalg.solve(of_all, right[free])
        if of_links is not None:
            layout = replace(layout, link_sigma_m=_link_sigma_m(layout, of_links, of_all))
        step *= min(1, _LONGEST_STEP_M / (np.abs(step[places]).max() + 1e-9))
        layout = replace(
            layout,
            position_m=layout.position_m + step[places].reshape(-1, 3),
            delay_m=layout.delay_m + step[delays],
        )
    return layout


def with_offsets(start: Layout, seen: Observations) -> Layout:
    """Delays that may be of any size start as if the tags were, on the whole, in the middle."""
    assert seen.tags
    size, tags = len(start.position_m), seen.tags
    left_m = (
        tags.value_m
        - np.linalg.norm(start.position_m - start.position_m.mean(axis=0), axis=1)[tags.anchor]
    )
    left_m -= group_mean(tags.epoch, left_m, 0)[tags.epoch]
    rough_m = np.nan_to_num(group_quantile(tags.anchor, left_m, len(seen.delay_m)))
    prior_m2 = np.linalg.inv(seen.delay_precision)
    centring = np.pad(np.eye(size) - 1 / size, (0, len(rough_m) - size))
    gain = (
        prior_m2
        @ centring
        @ np.linalg.inv(centring @ prior_m2 @ centring + _ROUGH_M**2 * np.eye(len(rough_m)))
    )
    delay_m, links = start.delay_m + gain @ (rough_m - centring @ start.delay_m), seen.links
    if len(links.one) and np.diag(prior_m2)[links.one].min() > _ROUGH_M**2:
        over_m = links.range_m - delay_m[links.one] - delay_m[links.other]
        over_m -= np.linalg.norm(
            start.position_m[links.one] - start.position_m[links.other], axis=1
        )
        delay_m[:size] += np.median(over_m) / 2
    return replace(start, delay_m=delay_m)


def doubts_from(first_m: float) -> tuple[float, ...]:
    """Return the rest of the annealing, for a start that is good to `first_m`."""
    return tuple(doubt_m for doubt_m in DOUBTS_M if doubt_m <= first_m)


def unmoved(seen: Observations, position_m: Floats, height_m: float | None) -> Layout:
    """Adjust the delays alone."""
    start = Layout(position_m, seen.delay_m)
    held = Prior(np.ones(position_m.shape, dtype=bool), height_m=height_m)
    return adjust(with_offsets(start, seen) if seen.tags else start, seen, held)


def surveyed_weight(move_m: Floats, doubt_m: float = 0.0) -> Floats:
    return np.asarray(SURVEYED_POWER / (max(SURVEYED_M, doubt_m) ** 2 + np.sum(move_m**2, axis=1)))


def _sigma_m(left_m: Floats, chance: Floats, unknowns: float) -> float:
    dof = max(chance.sum() - unknowns, 0) + _USUAL_DOF
    return float(np.sqrt((chance @ left_m**2 + _USUAL_DOF * _USUAL_ERROR_M**2) / dof))


def _link_sigma_m(layout: Layout, of_links: Floats, of_all: Floats) -> float:
    """Helmert's variance component: the links pay for trace(N^-1 N_links) of the unknowns.

    Charged for those that the tags fix too, their noise would grow until it took in reflections.
    """
    assert layout.excess_m is not None
    chance = mixture(layout.excess_m, layout.link_sigma_m)[0]
    return _sigma_m(layout.excess_m, chance, float(np.trace(np.linalg.solve(of_all, of_links))))


def _add(normal: Floats, row: Ints, column: Ints, values: Floats) -> None:
    row, column, values = np.broadcast_arrays(row, column, values)
    size = len(normal)
    normal += group_sum((row * size + column).ravel(), values.ravel(), size**2).reshape(size, size)


def _add_links(
    layout: Layout, seen: Observations, doubt_m: float, normal: Floats, right: Floats
) -> Layout:
    """Equation 1."""
    one, other = seen.links.one, seen.links.other
    along_m = layout.position_m[one] - layout.position_m[other]
    length_m = np.linalg.norm(along_m, axis=1) + 1e-9
    left_m = seen.links.range_m - length_m - layout.delay_m[one] - layout.delay_m[other]
    sigma_m = max(layout.link_sigma_m, doubt_m)
    chance, unit, ones = mixture(left_m, sigma_m)[0], along_m.T / length_m, np.ones(len(one))
    slope = np.vstack([unit, ones, -unit, ones])
    column = np.vstack([4 * end + np.arange(4)[:, None] for end in (one, other)])
    _add(normal, column[:, None], column, slope[:, None] * slope * chance / sigma_m**2)
    right += group_sum(column.ravel(), (slope * chance * left_m).ravel(), len(right)) / sigma_m**2
    return replace(layout, excess_m=left_m)


class _Bundle:
    """The tags' epochs, and where each is thought to be."""

    def __init__(self, tags: Measurements, start: Layout, height_m: float | None) -> None:
        self._tags, self._axes = tags, 3 if height_m is None else 2
        self._block = dense(
            tags, np.arange(len(tags.epochs)), start.position_m, np.ones(len(tags.anchor))
        )
        self._anchor, self._heard = tags.anchor[self._block.row], self._block.weight > 0
        self._ranged, self._slot = self._block.clock == Clock.NONE, tag_slots(tags)
        self._chance, self._height_m = self._block.weight, height_m
        self._place_m = self._solved_m(start) if start.tags_m is None else start.tags_m.copy()

    def _at(self, layout: Layout, origin_m: Floats | float = 0.0) -> Block:
        value_m = (
            self._block.value_m
            - layout.delay_m[self._anchor]
            - layout.delay_m[len(layout.position_m) + self._slot] * self._ranged
        )
        anchor_m = (layout.position_m - origin_m).T[:, self._anchor]
        return replace(self._block, anchor_m=anchor_m, value_m=value_m)

    @np.errstate(all="ignore")
    def _solved_m(self, layout: Layout) -> Floats:
        ids = [str(n) for n in range(len(layout.position_m))]
        space = Space(Anchors(ids, layout.position_m), self._height_m)
        block = self._at(layout, space.origin_m)
        found_m = solve(replace(block, weight=block.weight / DOUBTS_M[0] ** 2), space).position_m
        lost = ~(space.beyond_m(found_m) < space.size_m * _LOST_SHARE)
        middle_m = space.folded(np.einsum("ikn,kn->in", block.anchor_m, block.weight) / block.used)
        middle_m[space.axes :] = space.height_m
        return np.asarray(np.where(lost, middle_m, found_m) + space.origin_m[:, None])

    def _linearised(
        self, block: Block, sigma_m: float
    ) -> tuple[Block, Linearisation, Floats, Floats]:
        """Also returns each epoch's covariance and step, under the prior on height."""
        block = replace(block, weight=self._chance / sigma_m**2)
        at = linearise(block, self._place_m, self._axes)
        matrix, gradient = (
            at.information + np.eye(self._axes)[:, :, None] / _ANYWHERE_M**2,
            at.gradient.copy(),
        )
        if self._axes == 3:
            matrix[2, 2] += _HEIGHT_SPREAD_M**-2
            gradient[2] += (np.median(self._place_m[2]) - self._place_m[2]) / _HEIGHT_SPREAD_M**2
        covariance_m2 = algebra.inverse(matrix)
        return block, at, covariance_m2, np.einsum("ijn,jn->in", covariance_m2, gradient)

    def add(self, layout: Layout, doubt_m: float, normal: Floats, right: Floats) -> Layout:
        """Equation 2: move the tags to suit the layout, and add what is left over."""
        sigma_m, plain, axes = max(layout.tag_sigma_m, doubt_m), self._at(layout), self._axes
        for _ in range(2):
            step_m = self._linearised(plain, sigma_m)[3]
            self._place_m[:axes] += step_m / np.maximum(
                np.linalg.norm(step_m, axis=0) / _LONGEST_STEP_M, 1
            )
        left_m = self._linearised(plain, sigma_m)[1].residual_m
        self._chance = mixture(left_m, sigma_m)[0] * self._heard
        block, at, covariance_m2, step_m = self._linearised(plain, sigma_m)
        cell = cells(self._place_m)
        share = (
            min(1, _PLACES_AN_ANCHOR * len(layout.position_m) / (cell.max() + 1))
            / np.bincount(cell)[cell]
        )

        weighted = block.weight * reduced_jacobian(at.jacobian, block)
        kept = np.eye(len(left_m))[:, :, None] * block.weight
        kept -= block.weight[:, None] * block.weight * block.clock_variance_m2
        kept -= np.einsum(
            "ikn,iln->kln", weighted, np.einsum("ijn,jkn->ikn", covariance_m2, weighted)
        )
        pull = (block.weight * at.residual_m - np.einsum("ikn,in->kn", weighted, step_m)) * share
        towards_m = block.anchor_m - self._place_m[:, None]
        ones = np.ones((1, *left_m.shape))
        slope = np.vstack(
            [towards_m / (np.linalg.norm(towards_m, axis=0) + 1e-9), ones, ones * self._ranged]
        )
        column = 4 * self._anchor + np.arange(5)[:, None, None]
        column[4] = 4 * len(layout.position_m) + self._slot
        used = 4 + bool(self._ranged.any())
        slope, column = slope[:used], column[:used]
        right += group_sum(column.ravel(), (slope * pull).ravel(), len(right))
        for own, own_column in zip(slope, column, strict=True):
            values = (kept * share * own[:, None])[None] * slope[:, None]
            _add(normal, own_column[None, :, None], column[:, None], values)

        left_m, each = at.residual_m.T[self._heard.T], share[self._tags.epoch]
        if doubt_m == 0:
            unknowns = share @ np.minimum(axes + ~self._ranged, self._chance.sum(axis=0))
            sigma_m = _sigma_m(left_m, self._chance.T[self._heard.T] * each, unknowns)
            layout = replace(layout, tag_sigma_m=sigma_m)
        return replace(layout, tags_m=self._place_m.copy(), left_m=left_m, share=each)
