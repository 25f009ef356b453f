"""Give each blink its row: a position with its sigmas, or a status that says why not."""

from collections.abc import Iterator
from dataclasses import dataclass
from itertools import combinations
from typing import Any

import numpy as np
import pyarrow as pa

from owrcli.arrays import Floats, Ints, take
from owrcli.arrivals.model import Arrivals, Heard, anchor_lists
from owrcli.files.arrow import from_codes, from_floats
from owrcli.positions import algebra
from owrcli.positions.block import Block, blocks
from owrcli.positions.choice import Solution, solve_quickly
from owrcli.positions.noise import Noise
from owrcli.positions.outliers import is_doubtful, misfit, soften, solve_robustly
from owrcli.positions.plane import lift_off_plane
from owrcli.positions.solver import normal_matrix
from owrcli.positions.space import Space
from owrcli.positions.status import CODE, STATUSES, find_strays, judge

_FIGURES = "x y z residual sigma_x sigma_y sigma_z corr_xy corr_xz corr_yz hdop vdop".split()  # noqa: SIM905
_MOST_DOP = 1e4


def _parts(figures: Floats) -> list[Floats]:
    """Return views of the position, residual, sigmas, correlations and dilutions."""
    return np.split(figures, [3, 4, 7, 10])


@dataclass(frozen=True)
class Locator:
    """`shared_m` is each anchor's error that all blinks have in common: it widens sigmas only."""

    space: Space
    ids: list[str]
    names: list[str]
    noise: Noise
    shared_m: Floats
    max_sigma_m: float

    @np.errstate(all="ignore")  # a wild stamp can overflow float32; the second pass replaces it
    def fixes(self, arrivals: Arrivals) -> Any:
        space, count, synced = self.space, len(arrivals.blinks), arrivals.heard.synced()
        used = np.bincount(synced.blink, minlength=count)
        enough = np.bincount(arrivals.heard.blink, minlength=count) > space.free
        status = np.where(enough, CODE["unsynced"], CODE["insufficient"])
        figures = np.full((len(_FIGURES), count), np.nan)
        usual_m = self.noise.usual_m if space.bounds_m is None else None
        left_out = [np.zeros((2, 0), dtype=int)]
        for blinks, block, found in self._solved(synced):
            found = soften(block, found, space) if self.noise.late_tail else found
            found = lift_off_plane(block, found, space) if space.side else found
            covariance_m2 = self._covariance_m2(block, found)
            status[blinks] = judge(block, found, covariance_m2, self.max_sigma_m, usual_m)
            used[blinks] = found.spare + space.free + 1
            for column, values in zip(figures, self._figures(found, covariance_m2), strict=True):
                column[blinks] = values
            arrival, blink = np.divmod(np.flatnonzero(block.weight != found.weight), len(blinks))
            left_out.append(np.stack([blinks[blink], block.anchor[arrival, blink]]))
        out = np.concatenate(left_out, axis=1)
        mended, spare = np.bincount(out[0], minlength=count) > 0, used - space.free - 1
        position_m, _, sigma_m, correlation, _ = _parts(figures)
        status[find_strays(arrivals.blinks, status, position_m, sigma_m, mended, spare)] = CODE[
            "outlier"
        ]
        for part in (position_m, sigma_m, correlation):
            part[:, np.flatnonzero(status != CODE["ok"])] = np.nan
        blind = np.flatnonzero(~np.isfinite(arrivals.heard.variance_m2))
        columns = {name: from_floats(row) for name, row in zip(_FIGURES, figures, strict=True)}
        return pa.table(
            arrivals.blinks.columns(self.names)
            | {axis: columns.pop(axis) for axis in "xyz"}
            | {"status": from_codes(status, STATUSES), "anchors": used}
            | columns
            | {
                "left_out": self._list(out[0], out[1], count),
                "unsynced": self._list(
                    arrivals.heard.blink[blind], arrivals.heard.anchor[blind], count
                ),
            }
        )

    def _solved(self, heard: Heard) -> Iterator[tuple[Ints, Block, Solution]]:
        """Yield every blink's quick solution, then better ones for the doubtful, all together."""
        space, doubtful = self.space, np.zeros(heard.blink.max(initial=0) + 1, dtype=bool)
        layout = (space.anchors_m, self.noise.sigma_m, space.free + 1)
        for blinks, block in blocks(heard, *layout, single=True):
            found, final = solve_quickly(block, space)
            doubtful[blinks] = ~final | is_doubtful(found)
            yield blinks, block, found
        heard = take(heard, np.flatnonzero(doubtful.take(heard.blink)))
        for blinks, block in blocks(heard, *layout):
            yield blinks, block, solve_robustly(block, space)

    def _list(self, blink: Ints, anchor: Ints, count: int) -> Any:
        order = np.lexsort((anchor, blink))
        return anchor_lists(blink[order], anchor[order], count, self.ids)

    def _covariance_m2(self, block: Block, found: Solution) -> Floats:
        covariance_m2: Floats = found.covariance_m2 * np.where(
            misfit(found) > 1, found.cost / np.maximum(found.spare, 1), 1
        )
        if self.shared_m.any():
            unit = found.levers() * found.weight * self.shared_m[block.anchor]
            moves_m = np.einsum("ijn,jkn->ikn", found.covariance_m2, unit)
            covariance_m2 += algebra.gram(moves_m, moves_m)
        return covariance_m2

    def _figures(self, found: Solution, covariance_m2: Floats) -> Floats:
        free, used = self.space.free, np.sign(found.weight)
        count, figures = used.sum(axis=0), np.zeros((len(_FIGURES), len(found.cost)))
        position_m, (residual_m,), sigma_m, correlation, dop = _parts(figures)
        position_m[:] = self.space.clipped(found.position_m) + self.space.origin_m[:, None]
        if free == 2:
            position_m[2] = self.space.given_height_m
        residual_m[:] = np.sqrt(
            np.einsum("kn,kn->n", used * found.residual_m, found.residual_m) / count
        )
        sigma_m[:free] = np.sqrt(np.maximum(algebra.diagonal(covariance_m2), 1e-30))
        for row, (i, j) in enumerate(combinations(range(free), 2)):
            correlation[row] = covariance_m2[i, j] / (sigma_m[i] * sigma_m[j])
        dilution = algebra.diagonal(algebra.inverse(normal_matrix(found.unit, used, count)))
        dop[:] = np.sqrt(np.abs([dilution[:2].sum(axis=0), dilution[2:].sum(axis=0)]))
        dop[dop > _MOST_DOP] = np.nan
        return figures
