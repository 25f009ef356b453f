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
from owrcli.estimation.calibration.truth_sample import TruthSample
from owrcli.estimation.error_model import ANY_SIZE_M
from owrcli.estimation.site.bias_map import bases, surface_inputs
from owrcli.estimation.site.observations import MOST_TAGS
from owrcli.formats.calibration import Surface, SurfaceInputs
from owrcli.recording.measurements.model import Clock

# This share of the largest diagonal element is added to each, so that rounding cannot make N
# indefinite.
_ROUNDING_RIDGE = 1e-12
# Surfaces are saved with this many decimals: for metres, and for the centres, which are in widths.
_METRE_DECIMALS = 5
_CENTRE_DECIMALS = 2
# Stands for the tag in a measurement that holds no tag's delay.
_NO_TAG = -1


@dataclass(frozen=True)
class Term:
    """A kind of surface: what it is a function of, and the width of its bases in that input."""

    of: SurfaceInputs
    width: float
    per_anchor: bool = False  # or else all anchors share one surface


@dataclass(frozen=True)
class _Basis:
    """The radial bases of one surface. Each centre has a column of Z."""

    term: Term
    anchor: int | None  # None if all share it
    centres: Floats  # in widths
    columns: Ints


@dataclass(frozen=True)
class _Block:
    """One anchor's rows of Z, in the columns where they are not all zero."""

    rows: Ints
    columns: Ints
    values: Floats


class Design:
    """The design matrix Z, with a row for each measurement of a sample.

    The columns are the anchors' constants, the delays of the `tags` that range, and then the
    surfaces. Beside surfaces, the constants stay near `constants_m`, which is what they were alone.
    Otherwise the two could cancel, and leave a wrong constant where the surfaces fade.
    """

    def __init__(
        self, sample: TruthSample, terms: Sequence[Term], constants_m: Floats | None = None
    ) -> None:
        measured = sample.measured
        self.sample = sample
        self._constants_m = constants_m
        self._rows_of_anchor = {
            int(anchor): np.flatnonzero(measured.anchor == anchor)
            for anchor in np.unique(measured.anchor)
        }
        tag_of_epoch = np.where(measured.clock == Clock.NONE, measured.epochs.tag, _NO_TAG)
        self._tag = tag_of_epoch[measured.epoch]
        tags, count = np.unique(self._tag[self._tag != _NO_TAG], return_counts=True)
        self.tags = tags[np.argsort(-count)[:MOST_TAGS]]

        self.anchor_count = len(sample.space.anchors_m)
        self.constant_count = self.anchor_count + len(self.tags)
        self.column_count = self.constant_count
        # Each term's input at each measurement, in widths.
        self._inputs = {
            term: surface_inputs(term.of, sample.towards_m, sample.power_dbm) / term.width
            for term in terms
        }
        self._bases: list[_Basis] = []
        for term in terms:
            if term.per_anchor:
                for anchor in self._rows_of_anchor:
                    self._add_basis(term, anchor)
            else:
                self._add_basis(term, None)

    def _inputs_at(self, term: Term, anchor: int | None) -> Floats:
        """Return a term's inputs at one anchor's measurements, or with None at all."""
        if anchor is None:
            return self._inputs[term]
        return self._inputs[term][self._rows_of_anchor[anchor]]

    def _add_basis(self, term: Term, anchor: int | None) -> None:
        centres = _centres(self._inputs_at(term, anchor))
        columns = self.column_count + np.arange(len(centres))
        self._bases.append(_Basis(term, anchor, centres, columns))
        self.column_count += len(centres)

    @cached_property
    def _blocks(self) -> list[_Block]:
        blocks = []
        for anchor, rows in self._rows_of_anchor.items():
            columns: list[Ints] = [
                np.array([anchor]),
                np.arange(self.anchor_count, self.constant_count),
            ]
            is_of_tag = self._tag[rows, None] == self.tags
            values = [np.ones((len(rows), 1)), is_of_tag.astype(float)]
            for basis in self._bases:
                if basis.anchor in (None, anchor):
                    columns.append(basis.columns)
                    values.append(bases(self._inputs_at(basis.term, anchor), basis.centres))
            blocks.append(_Block(rows, np.concatenate(columns), np.hstack(values)))
        return blocks

    def predict_m(self, weights_m: Floats) -> Floats:
        """Return Z times the weights, which may have several columns."""
        bias_m = np.zeros((len(self._tag), *weights_m.shape[1:]))
        for block in self._blocks:
            bias_m[block.rows] = block.values @ weights_m[block.columns]
        return bias_m

    def normal(self, weight: Floats) -> tuple[Floats, Floats]:
        """Return N and the right side of equation 2. The first axis of both is the fold."""
        sample = self.sample
        measured = sample.measured
        weighted_error = weight * less_clock_m(measured, sample.error_m, weight)
        # (S W 1)^-1/2 for each epoch. One of ranges has no clock term to eliminate.
        epoch_weight = group_sum(measured.epoch, weight, 0)
        epoch_scale = np.where(measured.clock == Clock.FREE, np.sqrt(1 / epoch_weight), 0.0)

        folds = sample.fold.max() + 1
        matrices = np.zeros((folds, self.column_count, self.column_count))
        rights = np.zeros((folds, self.column_count))
        for fold in range(folds):
            epochs = np.unique(measured.epoch[sample.fold == fold])
            epoch_sums = np.zeros((len(epochs), self.column_count))  # (S W 1)^-1/2 S W Z
            for block in self._blocks:
                in_fold = sample.fold[block.rows] == fold
                rows = block.rows[in_fold]
                values = block.values[in_fold]
                weighted = values * weight[rows, None]
                matrices[fold][np.ix_(block.columns, block.columns)] += weighted.T @ values
                rights[fold, block.columns] += weighted_error[rows] @ values
                epoch = measured.epoch[rows]
                entries = np.ix_(np.searchsorted(epochs, epoch), block.columns)
                epoch_sums[entries] += weighted * epoch_scale[epoch, None]
            matrices[fold] -= epoch_sums.T @ epoch_sums  # eq. 1
        return matrices, rights

    def solve(self, matrix: Floats, right: Floats, size_m: float) -> Floats:
        """Return the weights, by equation 2.

        `size_m` is their prior sigma. Without `constants_m` to stay near, they may be of any size.
        """
        prior_m = np.full(self.column_count, ANY_SIZE_M if self._constants_m is None else size_m)
        ridge = np.diag(prior_m**-2.0 + _ROUNDING_RIDGE * np.diag(matrix).max())
        if self._constants_m is not None:
            right = right + ridge[:, : self.constant_count] @ self._constants_m
        return np.asarray(cho_solve(cho_factor(matrix + ridge, check_finite=False), right))

    def surfaces(self, weights_m: Floats) -> list[Surface]:
        """Return the surfaces that these weights make, as a calibration saves them."""
        ids = self.sample.space.anchors.ids
        surfaces = []
        for basis in self._bases:
            own_weights_m = weights_m[basis.columns]
            bias_m = bases(self._inputs_at(basis.term, basis.anchor), basis.centres) @ own_weights_m
            surface = Surface(
                anchor=None if basis.anchor is None else ids[basis.anchor],
                of=basis.term.of,
                width=basis.term.width,
                size=round(float(np.sqrt(np.mean(bias_m**2))), _METRE_DECIMALS),
                centres=basis.centres.ravel().tolist(),
                weights=own_weights_m.round(_METRE_DECIMALS).tolist(),
            )
            surfaces.append(surface)
        return surfaces


def _centres(points: Floats) -> Floats:
    """Return the mean of the points in each cube, one width across, that has any."""
    points = points[~np.isnan(points[:, 0])]
    grid_index = np.rint(points - points.min(axis=0)).astype(int)
    key = np.ravel_multi_index(tuple(grid_index.T), grid_index.max(axis=0) + 1)
    _, cube = np.unique(key, return_inverse=True)
    means = [group_mean(cube, coordinate, 0) for coordinate in points.T]
    return np.stack(means, axis=1).round(_CENTRE_DECIMALS)
