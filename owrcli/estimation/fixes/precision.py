"""How large a row's sigma may be before the row is `imprecise`."""

from dataclasses import dataclass

import numpy as np

from owrcli.common.arrays import Floats
from owrcli.estimation.fixes.space import Space

# By default a fix may be this many times as uncertain as a measurement, within these limits.
_MAX_DILUTION = 12.0
_TIGHTEST_LIMIT_M = 0.3
_LOOSEST_LIMIT_M = 0.75
# That limit grows to this share of the anchors' spacing. With ranges it also grows by this share of
# the way out of them. Arrival times give no distance out there, however small their sigma looks.
_SPACING_SHARE = 0.05
_OUTSIDE_SHARE = 0.15


@dataclass(frozen=True)
class Precision:
    """The limit on a horizontal sigma: `sigma_m`, plus `growth` for each metre outside the site."""

    sigma_m: float = np.inf
    growth: float = 0.0

    @classmethod
    def usual(cls, noise_m: Floats, spacing_m: float, ranges: bool, uncapped: bool) -> "Precision":
        """Return the default limit, given each anchor's noise and the anchors' spacing.

        If it is `uncapped`, only poor geometry counts against a fix, and not poor clocks.
        """
        loosest_m = np.inf if uncapped else _LOOSEST_LIMIT_M
        by_noise_m = float(
            np.clip(_MAX_DILUTION * np.median(noise_m), _TIGHTEST_LIMIT_M, loosest_m)
        )
        return cls(
            sigma_m=max(by_noise_m, _SPACING_SHARE * spacing_m),
            growth=_OUTSIDE_SHARE if ranges else 0.0,
        )

    def at(self, position_m: Floats, space: Space) -> Floats:
        """Return the limit at each position, in metres."""
        return self.sigma_m + self.growth * space.beyond_m(position_m, axes=2)
