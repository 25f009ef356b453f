"""Test every anchor for a mistake, and say how large a one could have gone unseen (Baarda, 1968).

A hypothesis adds a few unknowns, of prior covariance D, to normal equations S and g from which the
ordinary errors of delays and survey are out. No fit is needed for its Bayes factor B:

    2 log B = g' (S + D^-1)^-1 g - log det(I + S D)                                       (1)

The minimal detectable bias along a direction u is the mistake that would usually be found:

    bias = 6 / sqrt(u' S u)                                                              (2)
"""

from dataclasses import dataclass, replace
from typing import Literal

import numpy as np

from owrcli.common.arrays import Bools, Floats, Ints, group_mean
from owrcli.estimation.fixes.choice import TIE
from owrcli.estimation.site.loose import NormalEquations, fit_loosely
from owrcli.estimation.site.posterior import SiteFit
from owrcli.estimation.site.priors import (
    MISTAKE_M,
    SCALE_SIGMA,
    BlockKind,
    Columns,
)

Cause = Literal["late", "misplaced", "suspect"]

# A sound survey, and the part of an antenna's pattern that looks like a move, are off by this much.
_SURVEY_M = 0.03
# Errors that last change smoothly along a walk, and so look like a move of this many times their
# size. Obstacles look like one of this much, times the share of paths that they block.
_SEEMING_MOVE_RATIO = 1.5
_CLUTTER_M = 0.7
# A fit lets delays differ widely where it can measure them. Most sound radios differ by this.
_MOST_OWN_DELAY_M = 0.08
# On some sites all delays, or all entries, are further off than usual. Each row has a factor on
# the delays' sigma, one on the survey's, and -2 log of the prior probability of such a site.
_KINDS_OF_SITE = (
    (1.2, 1.0, 0.0),
    (0.5, 1.0, 1.0),
    (2.4, 1.0, 3.0),
    (5.0, 1.0, 3.0),
    (40.0, 1.0, 20.0),
    (1.2, 2.5, 6.0),
)
# Each kind of mistake: the sigmas of the anchor's delay, x, y and z, and its share of all mistakes.
_MISTAKES = (
    (MISTAKE_M * np.array([1, 0, 0, 0]), 0.35),
    (MISTAKE_M * np.array([0, 1, 1, 0]), 0.3),
    (MISTAKE_M * np.array([0, 0, 0, 1.5]), 0.15),
    (MISTAKE_M * np.array([0, 1, 1, 1]), 0.2),
)
# A sound statement of the tags' height is off by the first of these, and a wrong one by the second.
_STATED_HEIGHT_M = 0.05
_WRONG_HEIGHT_M = 0.75
# A smaller mistake than this is not worth a ladder, and an antenna's pattern can pass for it.
LEAST_MISTAKE_M = 0.25
# A false accusation sends someone up a ladder, so a mistake must be three times as likely as
# none. This is 2 log of those odds.
ACCUSING_MARGIN = 2.2
# An accusation names the fewest anchors that hold the wrong one with the first probability. But
# none is named alone, and mended, with less than the second.
_SURE_SHARE = 0.85
_ALONE_SHARE = 0.95
# A hypothesis is ruled out if 2 log B is under this.
_RULED_OUT = -2.0
# Baarda's 4.1 finds four mistakes in five under normal errors. Real recordings take this many.
_DETECTABLE_SIGMAS = 6.0


@dataclass(frozen=True)
class Accusation:
    """One of these anchors is wrong. There are several if the recording cannot tell them apart."""

    anchors: tuple[int, ...]  # the likeliest first
    cause: Cause  # suspect, if either cause fits


@dataclass(frozen=True)
class AnchorTests:
    """The outcome of equations 1 and 2. Each array has a row for each anchor."""

    late: Floats  # 2 log of B times the cause's share of all mistakes
    misplaced: Floats
    offset_m: Floats  # its delay, x, y and z less their entries, if it is the wrong one
    detectable_m: Floats  # the least mistake that would show: on the floor, and in height
    scale: float  # 2 log B of an error of scale
    height: float  # 2 log B that the tags are not at their stated height
    rise_m: float  # how far above it they then are

    @property
    def evidence(self) -> Floats:
        """2 log B that each anchor is wrong, whatever the cause."""
        return np.asarray(2 * np.logaddexp(self.late / 2, self.misplaced / 2))

    @property
    def uncleared(self) -> Bools:
        """Marks the anchors that may be wrong."""
        return self.evidence > _RULED_OUT

    @property
    def scale_is_open(self) -> bool:
        return self.scale > _RULED_OUT

    @property
    def log_odds(self) -> Floats:
        """2 log of the odds that each anchor is the wrong one, against that all are right.

        Beforehand it is as likely as not that one is wrong, so each has odds of 1 in their number.
        """
        is_notable = np.linalg.norm(self.offset_m, axis=1) >= LEAST_MISTAKE_M
        return np.where(is_notable, self.evidence - 2 * np.log(len(self.late)), -np.inf)

    @property
    def blame_the_height(self) -> bool:
        """Whether a wrong stated height is likely, and likelier than any one wrong anchor."""
        return self.height >= max(ACCUSING_MARGIN, self.log_odds.max())

    def probability(self, trust: float = 1.0) -> Floats:
        """Return the probability that each anchor is the wrong one, with odds raised to `trust`."""
        log_odds = trust * self.log_odds / 2
        return np.asarray(np.exp(log_odds - np.logaddexp.reduce(np.append(log_odds, 0))))

    def accusation(self, among: Bools, margin: float) -> Accusation | None:
        """Return the likeliest of the anchors `among`, if its `log_odds` reach the margin.

        No anchor is accused of what a wrong height explains better.
        """
        log_odds = np.where(among, self.log_odds, -np.inf)
        ranking = np.argsort(-log_odds)
        worst = ranking[0]
        if log_odds[worst] < max(margin, self.height):
            return None
        odds = np.exp((log_odds[ranking] - log_odds[worst]) / 2)
        count = 1 + int(np.searchsorted(np.cumsum(odds), _SURE_SHARE * odds.sum()))
        if odds[0] < _ALONE_SHARE * odds.sum():
            count = max(count, 2)
        tied = tuple(ranking[:count].tolist())
        lead = self.late[worst] - self.misplaced[worst]
        if len(tied) > 1 or abs(lead) < TIE:
            return Accusation(tied, "suspect")
        return Accusation(tied, "late" if lead > 0 else "misplaced")


def snoop(site_fit: SiteFit) -> AnchorTests:
    """Test each anchor of a fit for one more mistake."""
    model = site_fit.model
    others = [kind for kind in BlockKind if kind != BlockKind.OWN_DELAYS]
    known_m2 = model.covariance(site_fit.state.sizes, others)
    known_m2 += model.columns.of_tags_m2(MISTAKE_M)  # so that no tag's delay frames an anchor
    loose = fit_loosely(site_fit)
    seeming_m = 0.0
    if len(site_fit.residual_m):
        seeming_m = np.hypot(clutter_m(site_fit), _SEEMING_MOVE_RATIO * loose.lasting_m)
    known_m2[model.columns.position, model.columns.position] += seeming_m**2
    rise = np.zeros(model.columns.size)
    if model.space.height_may_be_wrong:  # tags that rise are the same as anchors that all sink
        rise[model.columns.position[:, 2]] = -1
    known_m2 += (_STATED_HEIGHT_M**2 + seeming_m**2) * np.outer(rise, rise)
    own_m = np.minimum(model.delays.own_m, _MOST_OWN_DELAY_M)
    tests = anchor_tests(loose.normal, model.columns, known_m2, own_m, rise=rise)
    on_floor_m, in_height_m = tests.detectable_m.T
    in_height_m = _towards_the_tags_m(site_fit, in_height_m)
    return replace(tests, detectable_m=np.column_stack([on_floor_m, in_height_m]))


@np.errstate(invalid="ignore")
def _towards_the_tags_m(site_fit: SiteFit, linear_m: Floats) -> Floats:
    """Return the move h towards the tags' level that shows as much as a linear test's bias b.

    A range grows with the square of the anchor's height a above the tag, so a^2 - (a - h)^2 must
    reach 2 a b. If no move does that, the height cannot be checked, and h is infinite.
    """
    tags = site_fit.seen.tags
    state = site_fit.state
    above_m = state.position_m[tags.anchor, 2] - state.epochs_m[2, tags.epoch]
    a = np.sqrt(group_mean(tags.anchor, above_m**2, len(linear_m)))
    return np.where(2 * linear_m < a, a - np.sqrt(a**2 - 2 * a * linear_m), np.inf)


def clutter_m(site_fit: SiteFit) -> float:
    """Return how far the obstacles of a site make its anchors seem to be from their places."""
    return float(_CLUTTER_M * np.median(site_fit.state.tag_errors.blocked_share))


def anchor_tests(
    normal: NormalEquations,
    columns: Columns,
    known_m2: Floats,
    delay_sigma_m: Floats | float,
    survey_sigma_m: float = _SURVEY_M,
    rise: Floats | None = None,
) -> AnchorTests:
    """Test each anchor, on every kind of site, and weigh those by how well they fit.

    Without any mistake, the unknowns have the covariance `known_m2`, plus the usual errors of the
    survey, plus each radio's own delay. `rise` is how they seem to change if the tags are a metre
    above their stated height.
    """
    own = np.column_stack([np.arange(columns.anchors), columns.position])
    if rise is None:
        rise = np.zeros(columns.size)
    rests = []
    height_blocks = []
    costs = []
    for delay_factor, survey_factor, prior_cost in _KINDS_OF_SITE:
        sigma_m = np.zeros(columns.size)
        sigma_m[columns.delay] = delay_factor * delay_sigma_m
        sigma_m[columns.position] = survey_factor * survey_sigma_m
        rest, cost = normal.marginal(known_m2 + np.diag(sigma_m**2))
        rests.append((_blocks(rest, own), _blocks(rest, np.array([[columns.scale]]))))
        height_blocks.append(_along(rest, rise))
        costs.append(cost + prior_cost)
    log_chance = -np.array(costs) / 2
    log_chance -= np.logaddexp.reduce(log_chance)

    # These are by kind of site, kind of mistake, and anchor.
    log_factor = np.array(
        [
            [_evidence(of_anchors, sigma_m) / 2 + np.log(share) for sigma_m, share in _MISTAKES]
            for of_anchors, _ in rests
        ]
    )
    log_joint = log_chance[:, None, None] + log_factor
    by_mistake = np.logaddexp.reduce(log_joint)
    of_scale = [_evidence(one, np.array([SCALE_SIGMA]))[0] / 2 for _, one in rests]

    height_sigma_m = np.array([_WRONG_HEIGHT_M])
    of_height = [_evidence(one, height_sigma_m)[0] / 2 for one in height_blocks]
    height_log_joint = log_chance + of_height  # by kind of site
    rise_m = _offsets_m(height_blocks[height_log_joint.argmax()], height_sigma_m).item()

    offsets_m = np.array(
        [_offsets_m(of_anchors, sigma_m) for of_anchors, _ in rests for sigma_m, _ in _MISTAKES]
    )
    best = log_joint.reshape(-1, columns.anchors).argmax(axis=0)
    usual, _ = rests[0]
    likeliest, _ = rests[int(log_chance.argmax())]
    return AnchorTests(
        late=2 * by_mistake[0],
        misplaced=2 * np.logaddexp.reduce(by_mistake[1:]),
        offset_m=offsets_m[best, np.arange(columns.anchors)],
        detectable_m=np.maximum(*(_detectable_m(one.information) for one in (usual, likeliest))),
        scale=2 * float(np.logaddexp.reduce(log_chance + of_scale)),
        height=2 * float(np.logaddexp.reduce(height_log_joint)),
        rise_m=rise_m,
    )


def _blocks(normal: NormalEquations, unknowns: Ints) -> NormalEquations:
    """Return a stack of small systems: one for the unknowns in each row."""
    information = normal.information[unknowns[:, :, None], unknowns[:, None, :]]
    return NormalEquations(information, normal.gradient[unknowns])


def _along(normal: NormalEquations, direction: Floats) -> NormalEquations:
    """Return a stack of one system, whose one unknown moves all the others in this direction."""
    information = direction @ normal.information @ direction
    gradient = direction @ normal.gradient
    return NormalEquations(np.reshape(information, (1, 1, 1)), np.reshape(gradient, (1, 1)))


def _narrowing(blocks: NormalEquations, sigma: Floats) -> Floats:
    """Return I + S D for each block, in its symmetric form."""
    return np.asarray(np.eye(len(sigma)) + sigma[:, None] * blocks.information * sigma)


def _offsets_m(blocks: NormalEquations, sigma: Floats) -> Floats:
    """Return each block's posterior mean, (S + D^-1)^-1 g."""
    scaled = np.linalg.solve(_narrowing(blocks, sigma), (sigma * blocks.gradient)[..., None])
    return np.asarray(sigma * scaled[..., 0])


def _evidence(blocks: NormalEquations, sigma: Floats) -> Floats:
    """Return 2 log B for each block (eq. 1)."""
    gain = np.sum(blocks.gradient * _offsets_m(blocks, sigma), axis=1)
    return np.asarray(gain - np.linalg.slogdet(_narrowing(blocks, sigma)).logabsdet)


def _detectable_m(information: Floats) -> Floats:
    """Return equation 2 for the worst direction on the floor, and for the vertical."""
    on_floor = np.linalg.eigvalsh(information[:, 1:3, 1:3])[:, 0]
    in_height = information[:, 3, 3]
    with np.errstate(divide="ignore"):
        bias_m = _DETECTABLE_SIGMAS / np.sqrt(np.maximum([on_floor, in_height], 0))
    return np.asarray(np.maximum(bias_m.T, LEAST_MISTAKE_M))
