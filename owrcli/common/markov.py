"""Two-state Markov chains. `steps[i, j, n]` is P(state j and what row n shows | state i before)."""

import numpy as np

from owrcli.common.arrays import Floats


def forwards_backwards(steps: Floats) -> tuple[Floats, Floats]:
    """Return, for each state and row, its probability given the rows up to that one, and the
    likelihood of the rows after it, up to a factor."""
    backwards = np.ones(steps.shape[1:])
    backwards[:, :-1] = _scan(steps.swapaxes(0, 1)[..., :0:-1])[:, ::-1]
    return _scan(steps), backwards


def _scan(steps: Floats) -> Floats:
    """Return the running products (1, 1) M[0] M[1] ... M[n], each scaled to sum to 1.

    Multiplying neighbours in pairs halves the problem, so it takes log n passes and no loop.
    """
    states = np.empty(steps.shape[1:])
    even, odd = steps[..., ::2], steps[..., 1::2]
    states[:, :1] = even[..., :1].sum(axis=0)
    if pairs := odd.shape[-1]:
        product = even[:, :1, :pairs] * odd[0] + even[:, 1:, :pairs] * odd[1]
        states[:, 1::2] = _scan(product / product.sum(axis=(0, 1)))
        states[:, 2::2] = (states[:, None, 1:-1:2] * even[..., 1:]).sum(axis=0)
    states[:, ::2] /= states[:, ::2].sum(axis=0)
    return states
