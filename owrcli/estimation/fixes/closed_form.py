"""Starting positions, from the squared range equations (Bancroft, IEEE Trans. AES 21(1), 1985).

With x = (p, b), each measurement's row m = (anchor, value), and the Lorentz product
<x, y> = x1 y1 + x2 y2 + x3 y3 - x4 y4, squaring value - b = |p - anchor| gives

    <m, x> = <m, m> / 2 + L,    L = <x, x> / 2                                          (1)

That is linear in x, so least squares gives x = base + L along. Putting this into L's own
definition leaves a quadratic, whose two roots are the two solutions:

    <along, along> L^2 + 2 (<base, along> - 1) L + <base, base> = 0                     (2)

For two-way ranges b is zero, and the last column drops out of the least squares.
"""

import numpy as np

from owrcli.common import algebra
from owrcli.common.arrays import Floats
from owrcli.common.limits import MAX_RANGE_M
from owrcli.estimation.fixes.block import Block
from owrcli.estimation.fixes.space import Space
from owrcli.recording.measurements.model import Clock

# The least squares is singular if the rows lie in a plane through the origin. So the origin is put
# off the anchors' own plane, and askew from any that people build, in units of half the site.
_ASKEW = np.array([0.31, 0.17, 0.07, -0.83])


def bancroft(block: Block, space: Space) -> tuple[Floats, Floats]:
    """Return each epoch's two positions that solve the squared equations."""
    axes = space.axes
    is_range = block.clock != Clock.FREE
    rows = np.concatenate([block.anchor_m[:axes], block.value_m[None]])
    origin_m = np.einsum("ikn,kn->in", rows, block.weight) / block.weight.sum(axis=0)
    askew = np.append(space.normal + _ASKEW[:axes], _ASKEW[3])[:, None]
    origin_m += space.radius_m * askew
    np.copyto(origin_m[axes], 0, where=is_range)  # no clock term could take up a shift of those
    rows -= origin_m[:, None]

    square_m2 = np.einsum("ikn,ikn->kn", rows[:axes], rows[:axes]) - rows[axes] ** 2  # <m, m>
    if axes == 2:  # the height is known
        square_m2 += (block.anchor_m[2] - float(space.height_m)) ** 2
    if is_range.any():
        np.copyto(rows[axes], 0, where=is_range)
    weighted = rows * block.weight
    factor = algebra.cholesky(algebra.gram(weighted, rows))
    base = algebra.solve(factor, np.einsum("ikn,kn->in", weighted, square_m2) / 2)  # eq. 1
    along = algebra.solve(factor, weighted.sum(axis=1))

    # Equation 2, as a L^2 + 2 b L + c = 0.
    a = _lorentz(along, along)
    b = _lorentz(base, along) - 1
    c = _lorentz(base, base)
    # Noise can leave no real root. The same distance either side of the vertex then starts well.
    root = np.sqrt(np.abs(b * b - a * c))

    def position_m(signed_root: Floats) -> Floats:
        multiplier = (signed_root - b) / np.where(a == 0, 1e-30, a)  # L
        offset_m = np.clip(base[:axes] + multiplier * along[:axes], -MAX_RANGE_M, MAX_RANGE_M)
        found_m = np.full((3, len(a)), space.height_m, a.dtype)
        found_m[:axes] = offset_m + origin_m[:axes]
        return found_m

    return position_m(root), position_m(-root)


def _lorentz(one: Floats, other: Floats) -> Floats:
    """Return <one, other> for each epoch. The last row of each is the clock term's."""
    product: Floats = np.einsum("in,in->n", one[:-1], other[:-1]) - one[-1] * other[-1]
    return product
