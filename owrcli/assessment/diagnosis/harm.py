"""How much a fault of one anchor adds to the fixes' errors, as an RMS over the whole recording.

A fix moves by a gain K for each metre on a measurement. So an error e on a share s of the time has

    harm = sqrt(s mean(|K|^2)) e,

with the mean over all epochs, also those that the anchor does not hear. Losing a measurement of
noise sigma and redundancy r is as bad as an error of sigma / sqrt(r).
"""

import numpy as np

from owrcli.estimation.fixes.exclusion import LEAST_REDUNDANCY
from owrcli.estimation.site.posterior import SiteFit

# With no tags to go by, or an anchor that the fit gave no weight, a metre moves a fix this far.
_USUAL_GAIN = 0.5


def harm_of_error_m(fit: SiteFit, anchor: int, error_m: float, share: float = 1.0) -> float:
    """Return the harm of an error that lasts for this share of the recording."""
    tags = fit.seen.tags
    clear = fit.of_tags.clear > 0.5
    rows = tags.anchor == anchor
    gain = _USUAL_GAIN
    if (rows & clear).any():
        squared = np.sum(fit.reduced.gain[:3, rows & clear] ** 2, axis=0)
        gain = np.sqrt(np.median(squared) * np.count_nonzero(rows) / len(tags.epochs))
    return round(float(gain * abs(error_m) * np.sqrt(share)), 3)


def harm_of_loss_m(fit: SiteFit, anchor: int, share: float) -> float:
    """Return the harm of losing this share of an anchor's measurements."""
    redundancy = fit.reduced.redundancy[fit.seen.tags.anchor == anchor]
    usual = float(np.median(redundancy)) if len(redundancy) else 1.0
    noise_m = float(np.median(fit.state.tag_errors.noise_m))
    return harm_of_error_m(fit, anchor, noise_m / np.sqrt(max(usual, LEAST_REDUNDANCY)), share)
