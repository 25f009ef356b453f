"""Find a layout with no survey to start from, and the others that fit nearly as well.

Reflected links make many local optima. Each start is classical multidimensional scaling on a random
share of the links, with the rest filled in by shortest paths.
"""

from dataclasses import replace

import numpy as np

from owrcli.common.arrays import Bools, Floats, group_quantile
from owrcli.common.robust import FEWEST_TO_JUDGE
from owrcli.estimation.fixes.choice import SAME_PLACE_M
from owrcli.estimation.fixes.space import STOREY_M, Space
from owrcli.estimation.site.fit import fit
from owrcli.estimation.site.observations import Observations
from owrcli.estimation.site.posterior import SiteFit
from owrcli.estimation.site.priors import DelayPrior, SiteModel
from owrcli.estimation.site.start import initial_state, rough_delays_m
from owrcli.estimation.survey.datum import Datum
from owrcli.formats.anchors import Anchors
from owrcli.recording.measurements.model import Measurements

# A site gets this many starts over its number of anchors, since on a large one each costs more and
# the many links leave fewer optima. But no site gets fewer than the second.
_STARTS_TIMES_ANCHORS = 500
_FEWEST_STARTS = 10
# For speed, only the best share of the starts go on to be fitted with the tags, up to this many.
_FOLLOWED_SHARE = 0.2
_MOST_FOLLOWED = 10
# Each start but the first drops this share of the links, so that some are free of reflections.
_DROPPED_SHARE = 0.2
# The first start is shaken by this much, and the others by more, so that they differ.
_FIRST_JITTER_M = 0.08
_JITTER_M = 0.3
# A height that is not known is drawn with this sigma about the mean of those that are.
_HEIGHT_SPREAD_M = STOREY_M / 3
# A link keeps this length whatever its delay, since the graph takes zero for no link.
_SHORTEST_LINK_M = 0.08
# A start is about this far off, so its fit anneals from this much noise.
_START_ERROR_M = 0.35
# A baseline is read between these quantiles of the differences, which leave out wild ones.
_SPAN_QUANTILES = np.array([[0.02], [0.98]])
# An anchor that is being surveyed is about this near its start.
ANYWHERE_M = 10.0


def starting_layouts_m(seen: Observations, datum: Datum, connected: Bools) -> list[Floats]:
    """Return the different layouts that the links allow, best first, or guesses if none do."""
    anchors = len(datum.ids)
    links_alone = Observations(seen.links)
    delays = DelayPrior.of(links_alone, anchors)
    lengths_m = _lengths_m(seen, anchors, delay_m=delays.mean_m[0])
    count = max(_STARTS_TIMES_ANCHORS // anchors, _FEWEST_STARTS)
    rng = np.random.default_rng(0)
    layouts_m = [
        _random_layout_m(lengths_m, datum, connected, rng, is_first=n == 0) for n in range(count)
    ]
    if seen.links.are_measured:
        fits = [adjust(links_alone, delays, datum, layout_m) for layout_m in layouts_m]
        fits.sort(key=lambda one: one.cost)
        layouts_m = _distinct([one.state.position_m for one in fits], datum, connected)
    return layouts_m[: min(round(_FOLLOWED_SHARE * count), _MOST_FOLLOWED)]


def adjust(
    seen: Observations,
    delays: DelayPrior,
    datum: Datum,
    layout_m: Floats,
    height_m: float | None = None,
    crowd: Floats | None = None,
) -> SiteFit:
    """Fit the site from a layout, with every coordinate free that is not known.

    `height_m` is that of the tags. Fits whose costs are to be compared must share one `crowd`.
    """
    model = SiteModel.as_surveyed(Space(Anchors(datum.ids, layout_m), height_m), delays)
    model = replace(model, position_sigma_m=np.where(datum.held, 0.0, ANYWHERE_M))
    # Delays that may be of any size start where the tags show them, and the rest at their mean.
    delay_m = np.where(delays.fixed_m > 0, rough_delays_m(seen, model), delays.mean_m)
    return fit(seen, initial_state(seen, model, delay_m, crowd=crowd), _START_ERROR_M)


def _lengths_m(seen: Observations, anchors: int, delay_m: float) -> Floats:
    """Return a rough distance between each two anchors, or 0 where nothing shows it.

    Between anchors that have links, only those count. `delay_m` is each radio's.
    """
    lengths_m = _baselines_m(seen.tags, anchors)
    links = seen.links
    if links.are_measured:
        linked = links.counts(anchors) > 0
        lengths_m[np.ix_(linked, linked)] = 0
        link_m = np.maximum(links.range_m - 2 * delay_m, _SHORTEST_LINK_M)
        lengths_m[links.one, links.other] = link_m
        lengths_m[links.other, links.one] = link_m
    return lengths_m


def _baselines_m(tags: Measurements, anchors: int) -> Floats:
    """Return the distance between each two anchors as the tags show it, or 0 if they do not.

    A difference of two distances lies within plus and minus the baseline, and may reach both.
    """
    value_m = np.full((anchors, len(tags.epochs)), np.nan)
    value_m[tags.anchor, tags.epoch] = tags.value_m
    baseline_m = np.zeros((anchors, anchors))
    for anchor in range(anchors):
        difference_m = value_m - value_m[anchor]
        other, epoch = np.nonzero(~np.isnan(difference_m))
        low_m, high_m = group_quantile(other, difference_m[other, epoch], anchors, _SPAN_QUANTILES)
        enough = np.bincount(other, minlength=anchors) >= FEWEST_TO_JUDGE
        baseline_m[anchor] = np.where(enough, (high_m - low_m) / 2, 0)
    return baseline_m


def _random_layout_m(
    lengths_m: Floats, datum: Datum, connected: Bools, rng: np.random.Generator, is_first: bool
) -> Floats:
    """Return one start. The first uses every length, and is the likelier way up."""
    dropped_share = 0.0 if is_first else _DROPPED_SHARE
    kept = np.triu(rng.random(lengths_m.shape) >= dropped_share)
    square_m2 = _all_distances_m(lengths_m, kept) ** 2
    jitter_m = _FIRST_JITTER_M if is_first else _JITTER_M
    if datum.is_level:
        height_m = _random_heights_m(datum, rng)
        on_floor_m2 = np.maximum(square_m2 - (height_m[:, None] - height_m) ** 2, 0)
        layout_m = rng.normal(_classical_scaling_m(on_floor_m2), jitter_m)
        layout_m[:, 2] = height_m
    else:
        layout_m = rng.normal(_classical_scaling_m(square_m2), jitter_m)
    is_heads = rng.random() < 0.5
    return datum.align(layout_m, connected, upside_down=is_heads and not is_first)


def _all_distances_m(lengths_m: Floats, kept: Bools) -> Floats:
    """Return the shortest path between each two anchors over the `kept` lengths.

    Failing that it is over all the lengths, and failing that it is the longest of them.
    """
    from scipy.sparse.csgraph import shortest_path  # 20 ms, which only a survey should pay

    distance_m = shortest_path(np.where(kept, lengths_m, 0.0), directed=False)
    over_all_m = shortest_path(lengths_m, directed=False)
    distance_m = np.where(np.isfinite(distance_m), distance_m, over_all_m)
    return np.asarray(np.where(np.isfinite(distance_m), distance_m, lengths_m.max()))


def _random_heights_m(datum: Datum, rng: np.random.Generator) -> Floats:
    """Return the known heights, with a guess for each of the others."""
    given = datum.held[:, 2]
    known_m = datum.known_m[:, 2]
    guess_m = rng.normal(known_m[given].mean(), _HEIGHT_SPREAD_M, len(given))
    return np.where(given, known_m, guess_m)


def _classical_scaling_m(square_m2: Floats) -> Floats:
    """Return the layout X whose squared distances are nearest to D (Torgerson, 1952).

    With H the matrix that takes out a mean, -H D H / 2 = X X', so X is the leading eigenvectors.
    """
    centring = np.eye(len(square_m2)) - 1 / len(square_m2)
    spread_m2, directions = np.linalg.eigh(-centring @ square_m2 @ centring / 2)
    widest_first_m = (directions * np.sqrt(np.maximum(spread_m2, 0)))[:, ::-1]
    return np.asarray(widest_first_m[:, :3])


def _distinct(layouts_m: list[Floats], datum: Datum, connected: Bools) -> list[Floats]:
    """Leave out each layout that a rigid motion takes to an earlier one."""

    def differ(one_m: Floats, other_m: Floats) -> bool:
        move_m = datum.onto(one_m, other_m, connected.astype(float)) - other_m
        return bool(np.linalg.norm(move_m[connected], axis=1).max() > SAME_PLACE_M)

    kept: list[Floats] = []
    for layout_m in layouts_m:
        if all(differ(layout_m, earlier_m) for earlier_m in kept):
            kept.append(layout_m)
    return kept
