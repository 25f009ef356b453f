"""Judge the links between anchors."""

import numpy as np

from owrcli.common.arrays import Floats
from owrcli.common.robust import FEWEST_TO_JUDGE, NOISE_SIGMAS, OUTLIER_SIGMAS
from owrcli.recording.clocks.pairs import Pairs

# Signal strength alone moves a DW1000's range by a few decimetres.
MIN_EXCESS_M = 0.3
# A direct link between two nodes that stand still jitters less than this.
STEADY_JITTER_M = 0.15
# On a sound link, no more than this share of the frames are outliers, and then a few by chance.
_MOST_OUTLIER_SHARE = 0.1
_CHANCE_OUTLIERS = 2
# A sound link carries at least this share of the frames that were sent.
_LEAST_HEARD_SHARE = 0.5


def link_faults(pairs: Pairs, excess_m: Floats, misfit_m: float) -> list[list[str]]:
    """Return the names of each link's faults. A link with few frames is not judged.

    `excess_m` is each range less the distance and both delays. `misfit_m` is the noise that the
    fit of those delays left. A fault must be large in itself, and also stand out from the noise.
    """
    sigma_m = np.hypot(misfit_m, pairs.sigma_m)
    most_excess_m = np.maximum(MIN_EXCESS_M, OUTLIER_SIGMAS * sigma_m)
    most_jitter_m = max(STEADY_JITTER_M, NOISE_SIGMAS * float(np.median(pairs.jitter_m)))
    has_fault = {
        "long": excess_m > most_excess_m,
        "short": excess_m < -most_excess_m,
        "tx_rounding": pairs.uneven_sends,
        "jitter": pairs.jitter_m > most_jitter_m,
        "flips": pairs.outliers > _MOST_OUTLIER_SHARE * pairs.frames + _CHANCE_OUTLIERS,
        "loss": pairs.frames < _LEAST_HEARD_SHARE * pairs.sent,
    }
    return [
        [fault for fault, failed in has_fault.items() if failed[n] and frames >= FEWEST_TO_JUDGE]
        for n, frames in enumerate(pairs.frames)
    ]
