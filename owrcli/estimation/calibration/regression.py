"""Ridge regression of errors on constants and radial bases, with each fold held out in turn.

With Z the bases, W the weights, and S summing each epoch that has a free clock term,

    N = Z' W Z - (S W Z)' (S W 1)^-1 (S W Z)                                            (1)
    weights = (N + prior^-2)^-1 Z' W (error less its epoch's weighted mean)             (2)

Both sides are sums over the folds, so holding one out is a subtraction.
"""

from collections.abc import Sequence
from dataclasses import dataclass
from functools import cached_property

import numpy as np
from scipy.linalg import cho_factor, cho_solve

from owrcli.common.arrays import Floats, Ints, group_mean, group_sum
from owrcli.estimation.calibration.truth_fit import less_clock_m
from owrcli.estimation.calibration.truth_sample import Sample
from owrcli.estimation.error_model import ANY_SIZE_M
from owrcli.estimation.site.bias_map import bases, inputs
from owrcli.estimation.site.observations import MOST_TAGS
from owrcli.formats.calibration import Inputs, Surface
from owrcli.recording.measurements.model import Clock


@dataclass(frozen=True)
class Term:
    """A kind of surface: one that all anchors share, or one for each."""

    of: Inputs
    width: float
    own: bool = False


@dataclass(frozen=True)
class _Part:
    term: Term
    anchor: int | None
    centres: Floats
    columns: Ints


class Design:
    """The columns are the anchors' constants, the ranging tags' delays, and then the surfaces.

    Beside surfaces, the constants stay near `constants_m`, which is what they were alone. Otherwise
    the two could cancel, and leave a wrong constant where the surfaces fade.
    """

    def __init__(
        self, sample: Sample, terms: Sequence[Term], constants_m: Floats | None = None
    ) -> None:
        self._constants_m = constants_m
        self.sample, measured, self.anchors = sample, sample.measured, len(sample.space.anchors_m)
        self._rows = {
            int(n): np.flatnonzero(measured.anchor == n) for n in np.unique(measured.anchor)
        }
        self._tag = np.where(measured.clock == Clock.NONE, measured.epochs.tag, -1)[measured.epoch]
        tags, count = np.unique(self._tag[self._tag >= 0], return_counts=True)
        self.tags = tags[np.argsort(-count)[:MOST_TAGS]]
        self.constants = self.size = self.anchors + len(self.tags)
        self._scaled = {
            t: inputs(t.of, sample.towards_m, sample.power_dbm) / t.width for t in terms
        }
        self._parts: list[_Part] = []
        for term, scaled in self._scaled.items():
            for anchor in self._rows if term.own else [None]:
                centres = _centres(scaled if anchor is None else scaled[self._rows[anchor]])
                self._parts.append(
                    _Part(term, anchor, centres, self.size + np.arange(len(centres)))
                )
                self.size += len(centres)

    @cached_property
    def blocks(self) -> list[tuple[Ints, Ints, Floats]]:
        """For each anchor: its rows, the columns that they use, and that part of Z."""
        blocks: list[tuple[Ints, Ints, Floats]] = []
        for anchor, rows in self._rows.items():
            parts = [part for part in self._parts if part.anchor in (None, anchor)]
            columns = np.r_[anchor, self.anchors : self.constants, *(p.columns for p in parts)]
            values = [np.ones((len(rows), 1)), self._tag[rows, None] == self.tags]
            values += [bases(self._scaled[part.term][rows], part.centres) for part in parts]
            blocks.append((rows, columns, np.hstack(values)))
        return blocks

    def predict_m(self, weights_m: Floats) -> Floats:
        """Return Z times the weights, which may have several columns."""
        found_m = np.zeros((len(self._tag), *weights_m.shape[1:]))
        for rows, columns, values in self.blocks:
            found_m[rows] = values @ weights_m[columns]
        return found_m

    def normal(self, weight: Floats) -> tuple[Floats, Floats]:
        """Return N and the right side of equation 2, for each fold."""
        sample, measured, folds = self.sample, self.sample.measured, self.sample.fold.max() + 1
        pull = weight * less_clock_m(measured, sample.error_m, weight)
        matrix, right = np.zeros((folds, self.size, self.size)), np.zeros((folds, self.size))
        share = np.sqrt((measured.clock == Clock.FREE) / group_sum(measured.epoch, weight, 0))
        for fold in range(folds):
            epochs = np.unique(measured.epoch[sample.fold == fold])
            summed = np.zeros((len(epochs), self.size))
            for rows, columns, values in self.blocks:
                rows, values = rows[own := sample.fold[rows] == fold], values[own]
                weighted, epoch = values * weight[rows, None], measured.epoch[rows]
                matrix[fold][np.ix_(columns, columns)] += weighted.T @ values
                right[fold, columns] += pull[rows] @ values
                summed[np.ix_(np.searchsorted(epochs, epoch), columns)] += (
                    weighted * share[epoch, None]
                )
            matrix[fold] -= summed.T @ summed  # eq. 1
        return matrix, right

    def solve(self, matrix: Floats, right: Floats, size_m: float) -> Floats:
        """Equation 2. `size_m` is the prior of the surfaces' weights."""
        prior_m = np.full(self.size, ANY_SIZE_M if self._constants_m is None else size_m)
        ridge = np.diag(prior_m**-2.0 + 1e-12 * np.diag(matrix).max())
        if self._constants_m is not None:
            right = right + ridge[:, : self.constants] @ self._constants_m
        return np.asarray(cho_solve(cho_factor(matrix + ridge, check_finite=False), right))

    def surfaces(self, weights_m: Floats) -> list[Surface]:
        found = []
        for part in self._parts:
            rows = slice(None) if part.anchor is None else self._rows[part.anchor]
            own_m = weights_m[part.columns]
            bias_m = bases(self._scaled[part.term][rows], part.centres) @ own_m
            surface = Surface(
                anchor=None if part.anchor is None else self.sample.space.anchors.ids[part.anchor],
                of=part.term.of,
                width=part.term.width,
                size=round(float(np.sqrt(np.mean(bias_m**2))), 5),
                centres=part.centres.ravel().tolist(),
                weights=own_m.round(5).tolist(),
            )
            found.append(surface)
        return found


def _centres(scaled: Floats) -> Floats:
    """Return the mean of the rows in each cube, one width across, that has any."""
    scaled = scaled[~np.isnan(scaled[:, 0])]
    cube = np.rint(scaled - scaled.min(axis=0)).astype(int)
    key = np.ravel_multi_index(tuple(cube.T), cube.max(axis=0) + 1)
    cube = np.unique(key, return_inverse=True)[1]
    return np.stack([group_mean(cube, column, 0) for column in scaled.T], axis=1).round(2)
