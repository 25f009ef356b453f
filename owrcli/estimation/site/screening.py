"""Keep blocked paths out of a sample that biases are to be estimated from."""

import numpy as np

from owrcli.common.arrays import Bools, Floats, group_quantile
from owrcli.estimation.fixes.block import blocks
from owrcli.estimation.fixes.choice import solve
from owrcli.estimation.fixes.space import Space
from owrcli.estimation.site.adjustment import mixture, unmoved
from owrcli.estimation.site.evidence import FEWEST_EPOCHS
from owrcli.estimation.site.observations import Observations, to_spare
from owrcli.measurements.model import Measurements

# Blocked paths spoil most epochs on some sites, but not this share.
_BEST_SHARE = 0.25
_EPOCHS = 800
# A fix that failed counts as fitting worse than any other.
_FAILED_M = 1e3


@np.errstate(all="ignore")
def misfits_m(found: Measurements, space: Space) -> Floats:
    """Return, for each anchor, the RMS residual of the better fixes that it has a part in."""
    size, anchor, misfit_m = len(space.anchors_m), [np.zeros(0, int)], [np.zeros(0)]
    for block in blocks(found.synced(), space.anchors_m, np.ones(size), 1, space.axes):
        solved, heard = solve(block, space), block.weight > 0
        anchor.append(found.synced().anchor[block.row[heard]])
        misfit_m.append(np.sqrt(np.abs(solved.chi2) / solved.dof)[np.nonzero(heard)[1]])
    every = np.concatenate(anchor)
    each_m = group_quantile(
        every, np.nan_to_num(np.concatenate(misfit_m), nan=_FAILED_M), size, _BEST_SHARE
    )
    each_m[np.bincount(every, minlength=size) < FEWEST_EPOCHS] = 0
    return each_m


def clear_only(found: Measurements, space: Space, any_size: Bools) -> Measurements:
    """Where most epochs have a blocked path, only a fit of all the biases at once shows which."""
    tags = to_spare(found, _EPOCHS)
    if len(tags.epochs) < FEWEST_EPOCHS:
        return found
    seen = Observations.of_tags(tags, any_size)
    layout = unmoved(seen, space.anchors.position_m, space.given_height_m)
    assert layout.left_m is not None
    return tags.where(mixture(layout.left_m, layout.tag_sigma_m)[0] > 0.5)
