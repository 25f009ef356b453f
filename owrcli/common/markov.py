"""The forward-backward algorithm for hidden Markov chains of two states."""

import numpy as np

from owrcli.common.arrays import Floats


def forwards_backwards(steps: Floats) -> tuple[Floats, Floats]:
    """Return the forward and the backward variables, each of shape (2, rows).

    `steps[i, j, n]` is P(state j and what row n shows | state i before). The forward variable is a
    state's probability given the rows up to that one. The backward variable is the likelihood of
    the rows after it, up to a factor.
    """
    backwards = np.ones(steps.shape[1:])
    reversed_steps = steps.swapaxes(0, 1)[..., :0:-1]  # transposed, from the last to the second
    backwards[:, :-1] = _scan(reversed_steps)[:, ::-1]
    return _scan(steps), backwards


def _scan(steps: Floats) -> Floats:
    """Return the running products (1, 1) M[0] M[1] ... M[n], each scaled to sum to 1.

    Multiplying neighbours in pairs halves the problem, so it takes log n passes and no loop.
    """
    states = np.empty(steps.shape[1:])
    even = steps[..., ::2]
    odd = steps[..., 1::2]
    states[:, :1] = even[..., :1].sum(axis=0)
    pairs = odd.shape[-1]
    if pairs:
        # The products M[2k] M[2k+1] give the odd rows. Each even row is one step on from those.
        product = even[:, :1, :pairs] * odd[0] + even[:, 1:, :pairs] * odd[1]
        states[:, 1::2] = _scan(product / product.sum(axis=(0, 1)))
        states[:, 2::2] = (states[:, None, 1:-1:2] * even[..., 1:]).sum(axis=0)
    states[:, ::2] /= states[:, ::2].sum(axis=0)
    return states
