"""Delays that drift, as when radios warm up. Over a recording's span, an anchor's delay is

    d(t) = d + sum over j of c_j P_j(t)

with the Legendre polynomials P_1 to P_4. Those have mean zero, so d stays the mean delay.
"""

from dataclasses import dataclass

import numpy as np
from numpy.polynomial import legendre

from owrcli.common.arrays import Floats, Ints

# The usual size of each c_j. Four terms follow a warm-up, or a day's swing of temperature.
DRIFT_SIGMAS_M = 0.1 / np.arange(1, 5) ** 1.5
# The mean square of each polynomial.
MEAN_SQUARES = 1 / (2 * np.arange(1, len(DRIFT_SIGMAS_M) + 1) + 1)
# A drift's range is read off at this many times.
_POINTS = 50

Span = tuple[float, float]


def drift_terms(time_s: Floats, span_s: Span) -> Floats:
    """Return a row of each polynomial's values. Outside the span, they stay as at its ends."""
    return np.asarray(
        legendre.legvander(np.interp(time_s, span_s, (-1, 1)), len(MEAN_SQUARES)).T[1:]
    )


@dataclass(frozen=True)
class Drift:
    """How the anchors' delays changed over a span of time."""

    span_s: Span
    coefficients_m: Floats  # a row for each anchor

    def at(self, anchor: Ints, time_s: Floats) -> Floats:
        """Return how much more than its mean each of these anchors' delays then was."""
        terms = drift_terms(time_s, self.span_s)
        return np.asarray(np.einsum("nj,jn->n", self.coefficients_m[anchor], terms))

    @property
    def at_end_m(self) -> Floats:
        """Each anchor's drift at the end, where every polynomial is 1."""
        return np.asarray(self.coefficients_m.sum(axis=1))

    @property
    def swing_m(self) -> Floats:
        """From each anchor's least delay to its greatest."""
        terms = drift_terms(np.linspace(*self.span_s, _POINTS), self.span_s)
        return np.asarray(np.ptp(self.coefficients_m @ terms, axis=1))
