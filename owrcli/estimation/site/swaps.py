"""Find the pairs of anchors whose exchange would make the recording fit better.

A swap is too large a change for a linear test. So a few epochs are solved under every swap, all
side by side in one block.
"""

from dataclasses import replace
from itertools import combinations

import numpy as np

from owrcli.common.arrays import Floats, Ints, spread_evenly
from owrcli.common.robust import LOW_QUANTILE
from owrcli.estimation.error_model import USUAL_ERROR_M
from owrcli.estimation.fixes.block import Block, dense, unknowns
from owrcli.estimation.fixes.choice import solve
from owrcli.estimation.site.equations import tag_delays_m
from owrcli.estimation.site.posterior import SiteFit

# A swap leaves errors of metres, which this many epochs show.
_EPOCHS = 24
# On so few, a swap of two anchors that stand close may lessen the loss by this much by chance.
_CHANCE_GAIN = 0.15


def likely_swaps(site_fit: SiteFit, delay_m: Floats, among: list[int]) -> list[tuple[int, int]]:
    """Return the swaps that fit better than the survey does, the best first.

    `delay_m` has the radios' delays without any that may have absorbed the mistake.
    """
    pairs = list(combinations(sorted(among), 2))
    position_m = np.tile(site_fit.state.position_m, (1 + len(pairs), 1, 1))  # the first is as is
    for survey_m, (one, other) in zip(position_m[1:], pairs, strict=True):
        survey_m[[one, other]] = survey_m[[other, one]]
    misfit = _misfit_of_tags(site_fit, delay_m, position_m, among)
    if site_fit.seen.links.are_measured:
        misfit += _misfit_of_links(site_fit, position_m)
    return [pairs[n] for n in np.argsort(misfit[1:]) if misfit[1 + n] < misfit[0] - _CHANCE_GAIN]


def mean_log_square(residual_m: Floats) -> Floats:
    """Return a Cauchy loss along the last axis, in which a few wild residuals count for little."""
    return np.asarray(np.log(residual_m**2 + USUAL_ERROR_M**2).mean(axis=-1))


def _link_lengths_m(site_fit: SiteFit, position_m: Floats) -> Floats:
    """Return a row of the links' lengths for each survey."""
    links = site_fit.seen.links
    return np.asarray(np.linalg.norm(position_m[:, links.one] - position_m[:, links.other], axis=2))


def _misfit_of_links(site_fit: SiteFit, position_m: Floats) -> Floats:
    excess_m = site_fit.seen.links.range_m - _link_lengths_m(site_fit, position_m)
    return mean_log_square(excess_m - np.quantile(excess_m, LOW_QUANTILE, axis=1, keepdims=True))


@np.errstate(all="ignore")  # a fix may run off under a wrong survey
def _misfit_of_tags(
    site_fit: SiteFit, delay_m: Floats, position_m: Floats, among: list[int]
) -> Floats:
    """Return the loss of some epochs' fixes, under each survey."""
    surveys = len(position_m)
    seen = site_fit.seen
    model = site_fit.model
    epochs = _telling_epochs(site_fit, among)
    if len(epochs) == 0:
        return np.zeros(surveys)
    x = site_fit.state.x.copy()
    x[model.columns.delay] = delay_m
    value_m = seen.tags.value_m - tag_delays_m(seen, model, x)
    weight = np.full(len(value_m), USUAL_ERROR_M**-2)
    block = dense(replace(seen.tags, value_m=value_m), epochs, position_m[0], weight)

    anchor_delay_m = np.tile(delay_m[: model.columns.anchors], (surveys, 1))
    if seen.links.master is not None:  # beacons that a wrong survey timed delay their receivers
        lengths_m = _link_lengths_m(site_fit, position_m)
        anchor_delay_m[:, seen.links.other] = seen.links.range_m - lengths_m
    anchor = seen.tags.anchor[block.row]
    from_origin_m = position_m - model.space.origin_m
    stretch = 1 + site_fit.state.scale
    stacked = Block(
        row=np.tile(block.row, surveys),
        anchor_m=np.concatenate(from_origin_m.transpose(0, 2, 1)[:, :, anchor], axis=-1),
        value_m=np.hstack([block.value_m - of_survey_m[anchor] for of_survey_m in anchor_delay_m])
        / stretch,
        weight=np.tile(block.weight, surveys),
        clock=np.tile(block.clock, surveys),
    )
    residual_m = np.nan_to_num(solve(stacked, model.space).residual_m, nan=model.space.size_m)
    by_survey_m = np.stack(np.hsplit(residual_m, surveys))
    return mean_log_square(by_survey_m[:, block.weight > 0])


def _telling_epochs(site_fit: SiteFit, among: list[int]) -> Ints:
    """Return a few of the epochs that these anchors heard, and that have an anchor to spare."""
    tags = site_fit.seen.tags
    has_spare = tags.sizes > unknowns(tags.clock, site_fit.model.space.axes)
    epochs = np.unique(tags.epoch[np.isin(tags.anchor, among) & has_spare[tags.epoch]])
    return np.asarray(epochs[spread_evenly(len(epochs), _EPOCHS)])
