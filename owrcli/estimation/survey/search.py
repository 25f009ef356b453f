"""Find a layout with no survey to start from, and the others that fit nearly as well.

Reflected links make many local optima. Each start is classical multidimensional scaling on a random
share of the links, with the rest filled in by shortest paths.
"""

from dataclasses import replace

import numpy as np

from owrcli.common.arrays import Bools, Floats, group_quantile
from owrcli.common.robust import FEWEST_TO_JUDGE
from owrcli.estimation.error_model import BLOCKED_SHARE, USUAL_ERROR_M
from owrcli.estimation.fixes.choice import SAME_PLACE_M
from owrcli.estimation.fixes.space import STOREY_M, Space
from owrcli.estimation.site.fit import fit
from owrcli.estimation.site.observations import Observations
from owrcli.estimation.site.posterior import SiteFit
from owrcli.estimation.site.priors import DelayPrior, SiteModel
from owrcli.estimation.site.start import rough_delays_m, started
from owrcli.estimation.survey.frame import Datum
from owrcli.formats.anchors import Anchors
from owrcli.recording.measurements.model import Measurements

# A site gets this many starts over its number of anchors, since on a large one each costs more and
# the many links leave fewer optima. The best share of them go on to the tags.
_STARTS_TIMES_ANCHORS = 500
_FOLLOWED_SHARE = 0.2
# A start is about this far off.
_EXTRA_M = 0.35
# A baseline is read between these quantiles of the differences, which leave out wild ones.
_SPAN_QUANTILES = np.array([[0.02], [0.98]])
# An anchor that is being surveyed is about this near its start.
ANYWHERE_M = 10.0


def free_model(
    position_m: Floats, frame: Datum, delays: DelayPrior, height_m: float | None
) -> SiteModel:
    """Return the model in which every coordinate that is not known is free."""
    model = SiteModel.as_surveyed(Space(Anchors(frame.ids, position_m), height_m), delays)
    return replace(model, position_sigma_m=ANYWHERE_M * ~frame.held)


def adjusted(seen: Observations, model: SiteModel, crowd: Floats | None = None) -> SiteFit:
    """Delays that may be of any size start where the tags show them, and the rest at their mean."""
    delay_m = np.where(model.delays.fixed_m > 0, rough_delays_m(seen, model), model.delays.mean_m)
    return fit(seen, started(seen, model, delay_m, crowd=crowd), _EXTRA_M)


def _spans_m(tags: Measurements, size: int) -> Floats:
    """A difference of two distances lies within plus and minus the baseline, and may reach both."""
    value_m = np.full((size, len(tags.epochs)), np.nan)
    value_m[tags.anchor, tags.epoch] = tags.value_m
    span_m = np.zeros((size, size))
    for anchor in range(size):
        other, epoch = np.nonzero(~np.isnan(apart_m := value_m - value_m[anchor]))
        low_m, high_m = group_quantile(other, apart_m[other, epoch], size, _SPAN_QUANTILES)
        enough = np.bincount(other, minlength=size) >= FEWEST_TO_JUDGE
        span_m[anchor] = np.where(enough, (high_m - low_m) / 2, 0)
    return span_m


def _start_m(
    lengths_m: Floats, frame: Datum, sound: Bools, rng: np.random.Generator, first: bool
) -> Floats:
    from scipy.sparse.csgraph import shortest_path  # 20 ms, which only a survey should pay

    size, whole_m = len(lengths_m), shortest_path(lengths_m, directed=False)
    kept = np.triu(rng.random(lengths_m.shape) >= BLOCKED_SHARE * (not first))
    apart_m = shortest_path(lengths_m * kept, directed=False)
    apart_m = np.where(np.isfinite(apart_m), apart_m, whole_m)
    square_m2 = np.where(np.isfinite(apart_m), apart_m, lengths_m.max()) ** 2
    height_m, axes = frame.known_m[:, 2].copy(), 3
    if frame.is_level:
        given, axes = frame.held[:, 2], 2
        height_m[~given] = rng.normal(height_m[given].mean(), STOREY_M / 3, size)[~given]
        square_m2 = np.maximum(square_m2 - (height_m[:, None] - height_m) ** 2, 0)
    centring = np.eye(size) - 1 / size
    spread_m2, directions = np.linalg.eigh(-centring @ square_m2 @ centring / 2)
    position_m = (directions * np.sqrt(np.maximum(spread_m2, 0)))[:, :-4:-1]
    position_m = rng.normal(position_m, USUAL_ERROR_M if first else SAME_PLACE_M)
    position_m[:, axes:] = height_m[:, None]
    return frame.placed(position_m, sound, flip=rng.random() < 0.5 and not first)


def _distinct(layouts_m: list[Floats], frame: Datum, sound: Bools) -> list[Floats]:
    kept: list[Floats] = []
    for one_m in layouts_m:
        moves_m = (frame.onto(one_m, other_m, 1.0 * sound) - other_m for other_m in kept)
        if all(np.linalg.norm(move_m[sound], axis=1).max() > SAME_PLACE_M for move_m in moves_m):
            kept.append(one_m)
    return kept


def starts_m(seen: Observations, frame: Datum, sound: Bools) -> list[Floats]:
    """Return the different layouts that the links allow, best first, or guesses if none do."""
    size, links, rng = len(frame.ids), seen.links, np.random.default_rng(0)
    lengths_m, alone = _spans_m(seen.tags, size), Observations(links)
    delays, real_links = DelayPrior.of(alone, size), len(links) > 0 and links.master is None
    if real_links:
        linked = links.counts(size) > 0
        lengths_m[np.ix_(linked, linked)] = 0
        # A link keeps some length whatever its delay, since the graph takes zero for no link.
        length_m = np.maximum(links.range_m - 2 * delays.mean_m[0], USUAL_ERROR_M)
        lengths_m[links.one, links.other] = lengths_m[links.other, links.one] = length_m
    count = max(_STARTS_TIMES_ANCHORS // size, FEWEST_TO_JUDGE)
    found = [_start_m(lengths_m, frame, sound, rng, n == 0) for n in range(count)]
    if real_links:
        models = (free_model(start_m, frame, delays, None) for start_m in found)
        fits = [adjusted(alone, model) for model in models]
        fits.sort(key=lambda one: one.cost)
        found = _distinct([one.state.position_m for one in fits], frame, sound)
    return found[: min(round(_FOLLOWED_SHARE * count), FEWEST_TO_JUDGE)]
