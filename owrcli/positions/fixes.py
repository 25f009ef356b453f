"""Give each blink its row: a position with its sigmas, or a status that says why not."""

from collections.abc import Iterator
from dataclasses import dataclass
from itertools import combinations
from typing import Any

import numpy as np
import pyarrow as pa

from owrcli.arrays import Bools, Floats, Ints, stable_order, take
from owrcli.arrivals.model import Arrivals, Blinks, Heard, anchor_lists
from owrcli.files.arrow import from_codes, from_floats
from owrcli.positions import algebra
from owrcli.positions.block import Block, blocks, pick
from owrcli.positions.choice import Solution, solve_quickly
from owrcli.positions.neighbours import find_gaps, strayness
from owrcli.positions.noise import Noise
from owrcli.positions.outliers import is_doubtful, misfit, soften, solve_robustly
from owrcli.positions.plane import lift_off_plane
from owrcli.positions.solver import normal_matrix
from owrcli.positions.space import Space

# docs/files.md says what each means.
STATUSES = (
    "ok",
    "insufficient",
    "unsynced",
    "ambiguous",
    "inconsistent",
    "imprecise",
    "outside",
    "outlier",
)
_CODE = {name: code for code, name in enumerate(STATUSES)}

# By default a fix may be this many times as uncertain as an arrival, within these limits.
# That is horizontally; height is the weak axis of most sites, and is allowed more.
MAX_DILUTION = 12.0
MAX_SIGMA_M = (0.3, 0.75)
HEIGHT_ALLOWANCE = 2.5
# Real errors have long tails. Up to this many times the test's limit, a fix only has its sigmas
# widened.
MAX_MISFIT = 2.0
_BEYOND_USUAL_M = 1.0
# Where this share of blinks has a wrong arrival, some wrong ones will also pass the test.
_TROUBLED = 0.01
_LINE_WIDTH = 0.02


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
        status = np.where(enough, _CODE["unsynced"], _CODE["insufficient"])
        figures = np.full((len(_FIGURES), count), np.nan)
        left_out = [np.zeros((2, 0), dtype=int)]
        for blinks, block, found in self._solved(synced):
            found = soften(block, found, space) if self.noise.late_tail else found
            found = lift_off_plane(block, found, space) if space.side else found
            covariance_m2 = self._covariance_m2(block, found)
            status[blinks] = code = self._status(block, found, covariance_m2)
            used[blinks] = found.spare + space.free + 1
            found_figures = self._figures(found, covariance_m2, code == _CODE["ok"])
            for column, values in zip(figures, found_figures, strict=True):
                column[blinks] = values
            arrival, blink = np.divmod(np.flatnonzero(block.weight != found.weight), len(blinks))
            left_out.append(np.stack([blinks[blink], block.anchor[arrival, blink]]))
        out = np.concatenate(left_out, axis=1)
        mended = np.bincount(out[0], minlength=count) > 0
        if np.mean(mended | (status == _CODE["inconsistent"]) if count else 0) > _TROUBLED:
            weak = mended | (used <= space.free + 3)
            wild = _strays(arrivals.blinks, figures, status == _CODE["ok"], weak)
            status[wild], figures[np.array(_OF_POSITION)[:, None], wild] = _CODE["outlier"], np.nan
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

    def _status(self, block: Block, found: Solution, covariance_m2: Floats) -> Ints:
        variance_m2 = algebra.diagonal(covariance_m2)
        worst_m2 = np.maximum(
            variance_m2[:2].sum(axis=0), variance_m2[2:].sum(axis=0) / HEIGHT_ALLOWANCE**2
        )
        vague = ~found.settled | ~(worst_m2 <= self.max_sigma_m**2)
        doubtful = np.flatnonzero(vague | ~found.allowed)
        in_line = np.zeros(len(vague), dtype=bool)
        if len(doubtful):
            in_line[doubtful] = _in_line(pick(block, doubtful), self.space.free)
        wrong = misfit(found) > MAX_MISFIT
        failures = {
            "ambiguous": in_line | (found.rivalled & ~wrong),
            # With nothing to spare, a true solution fits exactly.
            "inconsistent": wrong | ((found.spare == 0) & (found.cost > 9)),
            "outside": ~found.allowed | self._unheard_of(block, found),
            "imprecise": vague,
        }
        return np.select(list(failures.values()), [_CODE[name] for name in failures], _CODE["ok"])

    def _unheard_of(self, block: Block, found: Solution) -> Bools:
        """Mark weakly checked fixes that lie well beyond the anchors and the sound fixes.

        With little to spare, a late arrival can fit perfectly at such a place.
        """
        mended = (block.weight != found.weight).any(axis=0)
        if self.noise.usual_m is None or self.space.bounds_m is not None:
            return np.zeros(len(mended), dtype=bool)
        beyond_m = np.abs(found.position_m - np.clip(found.position_m, *self.noise.usual_m))
        weak = (found.spare == 1) | (mended & (found.spare == 2))
        high = (beyond_m[2] > _BEYOND_USUAL_M) & (self.space.free == 3)
        return np.asarray(weak & (high | (mended & (beyond_m.max(axis=0) > 2 * _BEYOND_USUAL_M))))

    def _figures(self, found: Solution, covariance_m2: Floats, ok: Bools) -> Floats:
        free, used = self.space.free, np.sign(found.weight)
        count, figures = used.sum(axis=0), np.zeros((len(_FIGURES), len(ok)))
        position_m, (residual_m,), sigma_m, correlation, dop = np.split(figures, [3, 4, 7, 10])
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
        for part in (position_m, sigma_m, correlation):
            part[:, np.flatnonzero(~ok)] = np.nan
        dop[dop > 1e4] = np.nan
        return figures


_FIGURES = "x y z residual sigma_x sigma_y sigma_z corr_xy corr_xz corr_yz hdop vdop".split()  # noqa: SIM905
_OF_POSITION = [n for n, name in enumerate(_FIGURES) if name not in ("residual", "hdop", "vdop")]


def _strays(blinks: Blinks, figures: Floats, ok: Bools, weak: Bools) -> Ints:
    """Return the weakly checked fixes that their tags' neighbouring fixes contradict."""
    rows = np.flatnonzero(ok & np.isin(blinks.tag, blinks.tag[ok & weak]))
    if len(rows) == 0:
        return rows
    rows = rows[stable_order(blinks.tag[rows])]
    position_m, sigma_m = (figures[n : n + 3, rows].T for n in (0, _FIGURES.index("sigma_x")))
    first = find_gaps(blinks.tag[rows], blinks.time_s[rows])
    stray = strayness(position_m, np.linalg.norm(sigma_m, axis=1), first)
    return np.asarray(rows[(stray > 1) & weak[rows]])


def default_max_sigma_m(noise_m: Floats, capped: bool) -> float:
    """Without the cap, only poor geometry counts against a fix, and not poor clocks."""
    most_m = MAX_SIGMA_M[1] if capped else np.inf
    return float(np.clip(MAX_DILUTION * np.median(noise_m), MAX_SIGMA_M[0], most_m))


def _in_line(block: Block, free: int) -> Bools:
    used = block.weight > 0
    at_m = block.at_m[:free]
    at_m = (at_m - (at_m * used).sum(axis=1, keepdims=True) / block.used) * used
    spread_m2 = np.linalg.eigvalsh(algebra.gram(at_m, at_m).T)
    return np.asarray(spread_m2[:, -2] <= _LINE_WIDTH**2 * spread_m2[:, -1])
