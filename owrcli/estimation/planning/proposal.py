"""Choose where more anchors should go, among some candidate places.

A layout's cost is a mean over the floor's cells. With h and v the horizontal and vertical sigmas,
t the horizontal sigma that is aimed at, and n the anchors that a cell lacks for one to spare:

    cost = log(1 + h^2 / t^2) + 0.3 log(1 + v^2 / t^2) + 2 n

The logarithm keeps a hopeless cell from outweighing the rest, and a good one from mattering.
Anchors are added one by one where they lower the cost most. Then each in turn is moved to the best
place given the others, until none moves (Fedorov's exchange algorithm).
"""

import numpy as np

from owrcli.common.arrays import Bools, Floats, Ints
from owrcli.estimation.planning.floor import Floor
from owrcli.estimation.planning.prediction import FixModel, Prediction, Variances, jacobian_rows
from owrcli.estimation.planning.senders import islands

# Height matters less than the place on the floor to most sites.
_VERTICAL_WEIGHT = 0.3
# Without this, the first few anchors of a cell would gain nothing, since they give no position.
_LACKING_WEIGHT = 2.0
# For speed, layouts are compared on at most this many cells, and moved in this many passes.
_MOST_CELLS = 600
_MOST_PASSES = 4
# Anchors that stand together share their errors. They keep a metre apart, or less on a small floor.
_APART_SHARE = 0.1
_APART_M = 1.0


def cost(variances: Variances, model: FixModel, aim_m: float) -> Floats:
    """Return the cost of one layout, or of each of several."""
    lacking = np.maximum(model.fewest_anchors + 1 - variances.anchors, 0)
    by_cell = np.log1p(variances.horizontal_m2 / aim_m**2)
    by_cell += _VERTICAL_WEIGHT * np.log1p(variances.vertical_m2 / aim_m**2)
    by_cell += _LACKING_WEIGHT * lacking
    return np.asarray(by_cell.mean(axis=-1))


def propose(
    floor: Floor, anchors_m: Floats, candidates_m: Floats, count: int, model: FixModel, aim_m: float
) -> list[int]:
    """Return the best `count` candidates, or as many as have room. The most useful is first."""
    search = _Search(floor, anchors_m, candidates_m, model, aim_m)
    chosen = search.one_by_one(count, among=np.ones(len(candidates_m), dtype=bool))
    for _ in range(_MOST_PASSES):
        before = list(chosen)
        for turn in range(len(chosen)):
            others = chosen[:turn] + chosen[turn + 1 :]
            chosen[turn] = search.best_beside(others, search.have_room(others))
        if chosen == before:
            break
    return search.one_by_one(len(chosen), among=np.isin(np.arange(len(candidates_m)), chosen))


class _Search:
    """The anchors that stand and the candidates, with all that each of them sees."""

    def __init__(
        self, floor: Floor, anchors_m: Floats, candidates_m: Floats, model: FixModel, aim_m: float
    ) -> None:
        self._model = model
        self._aim_m = aim_m
        self._standing = len(anchors_m)  # which come first among all the places
        places_m = np.vstack([anchors_m, candidates_m])
        cells_m = floor.cells_m(_MOST_CELLS)
        self._rows = jacobian_rows(cells_m, places_m, floor.in_view(cells_m, places_m))
        self._linked = floor.in_view(places_m, places_m) if model.has_clock else None
        least_m = min(_APART_M, _APART_SHARE * np.max(floor.high_m - floor.low_m))
        self._is_near = np.linalg.norm(candidates_m[:, None] - places_m, axis=2) < least_m

    def one_by_one(self, count: int, among: Bools) -> list[int]:
        """Add the best of the marked candidates, again and again."""
        chosen: list[int] = []
        while len(chosen) < count and (is_open := among & self.have_room(chosen)).any():
            chosen.append(self.best_beside(chosen, is_open))
        return chosen

    def have_room(self, chosen: list[int]) -> Bools:
        """Mark the candidates that are not too near an anchor."""
        return np.asarray(~self._is_near[:, self._layout(chosen)].any(axis=1))

    def best_beside(self, chosen: list[int], is_open: Bools) -> int:
        """Return the open candidate that lowers the cost most, of those that join most clocks."""
        layout = self._layout(chosen)
        open_places = self._standing + np.flatnonzero(is_open)
        if self._linked is not None:
            island = islands(self._linked[np.ix_(layout, layout)])
            members = island[:, None] == np.unique(island)
            sees = self._linked[np.ix_(open_places, layout)].astype(float) @ members > 0
            joined = np.count_nonzero(sees, axis=1)
            open_places = open_places[joined == joined.max()]
        prediction = Prediction(self._model, self._rows[:, layout])
        costs = cost(prediction.with_each(self._rows[:, open_places]), self._model, self._aim_m)
        return int(open_places[np.argmin(costs)]) - self._standing

    def _layout(self, chosen: list[int]) -> Ints:
        return np.append(np.arange(self._standing), self._standing + np.array(chosen, dtype=int))
