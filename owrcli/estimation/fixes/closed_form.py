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
    """Return the two positions that solve the squared equations."""
    axes, free = space.axes, block.clock == Clock.FREE
    rows = np.concatenate([block.anchor_m[:axes], block.value_m[None]])
    origin_m = np.einsum("ikn,kn->in", rows, block.weight) / block.weight.sum(axis=0)
    askew = np.append(space.normal + _ASKEW[:axes], _ASKEW[3])[:, None]
    origin_m += space.radius_m * askew
    origin_m[axes] *= free
    rows -= origin_m[:, None]
    square_m2 = np.einsum("ikn,ikn->kn", rows[:axes], rows[:axes]) - rows[axes] ** 2
    if axes == 2:  # the height is known
        square_m2 += (block.anchor_m[2] - float(space.height_m)) ** 2
    if not free.all():
        rows[axes] *= free
    weighted = rows * block.weight
    right = [np.einsum("ikn,kn->in", weighted, square_m2) / 2, weighted.sum(axis=1)]
    factor = algebra.cholesky(algebra.gram(weighted, rows))
    base, along = (algebra.solve(factor, side) for side in right)  # eq. 1

    def lorentz(one: Floats, other: Floats) -> Floats:
        product: Floats = np.einsum("in,in->n", one[:axes], other[:axes]) - one[axes] * other[axes]
        return product

    a, b, c = lorentz(along, along), lorentz(base, along) - 1, lorentz(base, base)  # eq. 2
    # Noise can leave no real root. The same distance either side of the vertex then starts well.
    root = np.sqrt(np.abs(b * b - a * c))
    starts_m = np.full((2, 3, len(a)), space.height_m, a.dtype)
    for start_m, sign in zip(starts_m, (1, -1), strict=True):
        multiplier = (sign * root - b) / np.where(a == 0, 1e-30, a)
        found_m = np.clip(base[:axes] + multiplier * along[:axes], -MAX_RANGE_M, MAX_RANGE_M)
        start_m[:axes] = found_m + origin_m[:axes]
    return starts_m[0], starts_m[1]
