"""Time each stamp from earlier frames only, as a system must that cannot look ahead.

Each link's filter (`link_filters.py`) foretells how far its receiver's counter leads its sender's.
At a moment, take a stamp of each counter, and let T be the time at which it shows that stamp. Then

    T[receiver] - T[sender] = flight - lead                                              (1)
    log rate[receiver] - log rate[sender] = log(1 + frequency / c)                       (2)

These are solved over all links by weighted least squares, for each moment at which something was
stamped. So no anchor is the reference, and any chain of links will do.

The fitted clocks only keep the books. They put frames and stamps in order and choose the stamps of
equation 1, and no difference of two times depends on them.
"""

from dataclasses import dataclass, replace

import numpy as np
from numpy.polynomial.polynomial import polyval

from owrcli.common.arrays import (
    Bools,
    Floats,
    Ints,
    Records,
    changes,
    group_numbers,
    order_by,
    take,
)
from owrcli.common.graph import RepeatedGraph
from owrcli.common.limits import MAX_LAG_S
from owrcli.common.robust import NOISE_SIGMAS
from owrcli.formats.anchors import Anchors
from owrcli.recording.clocks.levels import BOARDS_DIFFER_M, link_trust
from owrcli.recording.clocks.model import CommonTimes, WindowClocks
from owrcli.recording.clocks.noise import USUAL_NOISE_M
from owrcli.recording.clocks.timing import RadioTiming
from owrcli.recording.log.frames import link_of
from owrcli.recording.log.rows import Rows

# Stamps this close together are of one signal, and a frame must be this much earlier to count.
SAME_SIGNAL_S = 2e-6
# Blinks share a moment for up to this long, in which warm-up bends a clock by under a millimetre.
BLINK_MOMENT_S = 0.02
# Two times that should be one are this far apart only if a stamp is wild or a counter restarted.
_WILD_S = 1e-4
# Links that disagree are reweighted this many times at most.
_MOST_ROUNDS = 4
# Moments are solved in batches of about this many numbers an array, which bounds the memory.
_NUMBERS_AT_ONCE = 60_000
# About this share of a link's error is the wander of its two clocks, which their other links have
# too. The rest is its own frames' noise.
_WANDER_SHARE = 0.5


@dataclass(frozen=True)
class _Solution:
    """The clocks at some moments: a row for each anchor, and a column for each moment."""

    ticks: Ints  # a stamp of its counter
    time_s: Floats  # when it showed that
    rate: Floats  # of its counter, against the island's mean
    variance_m2: Floats
    island: Ints


class LiveClocks:
    """The live filters' states over a stretch of time. Host times count from the fit's window."""

    def __init__(
        self,
        states: Records,
        fit: WindowClocks,
        level_m: Floats,
        timing: RadioTiming,
        anchors: Anchors,
    ) -> None:
        self._fit = fit
        self._level_m = level_m
        self._timing = timing
        self._anchors = anchors

        frames = Rows.from_records(states, fit.window.start)
        sent_s = fit.convert(frames.sender, frames.tx, frames.time, level_m).time_s
        heard_s = fit.convert(frames.receiver, frames.rx, frames.time, level_m).time_s
        kept = np.flatnonzero(np.abs(heard_s - sent_s) < _WILD_S)
        kept = kept[order_by(link_of(frames)[kept], sent_s[kept])]
        self._frames = take(frames, kept)
        self._sent_s = sent_s[kept]
        self._state = states["state"][kept].T.copy()
        self._variance = states["variance"][kept].T.copy()

        new_link = changes(link_of(self._frames))
        self._links = take(self._frames, new_link)
        self._first_frame = np.flatnonzero(new_link)[:, None]
        # Each frame has a key, by its link and then by how many frames were sent before it.
        self._sendings_s, sending = np.unique(self._sent_s, return_inverse=True)
        self._key = group_numbers(new_link) * len(self._sendings_s) + sending

    def retime(
        self,
        fitted: CommonTimes,
        anchor: Ints,
        ticks: Ints,
        host_s: Floats,
        moment_s: float,
        most_sigma_m: float,
    ) -> CommonTimes:
        """Time these stamps, which the fitted clocks have timed already.

        Those within `moment_s` may share a solution. A link is not used once it is less sure than
        `most_sigma_m`.
        """
        variance_m2 = np.full(len(anchor), np.inf)
        times = replace(
            fitted,
            time_s=fitted.time_s.copy(),
            variance_m2=variance_m2,
            island=np.zeros(len(anchor), dtype=int),
        )
        rows = np.flatnonzero(np.abs(fitted.time_s - host_s) <= MAX_LAG_S)
        if len(rows) == 0 or len(self._links) == 0:
            return times
        rows = rows[np.argsort(fitted.time_s[rows], kind="stable")]
        moment, sendings, middle_s = self._moments(fitted.time_s[rows], moment_s)

        radio = self._fit.radio
        graph = RepeatedGraph(self._links.sender, self._links.receiver, len(self._anchors.ids))
        at_once = _NUMBERS_AT_ONCE // max(len(self._links), len(self._anchors.ids)) + 1
        for first in range(0, len(middle_s), at_once):
            batch = slice(first, first + at_once)
            solution = self._solve(graph, sendings[batch], middle_s[batch], most_sigma_m)
            low, high = np.searchsorted(moment, [first, first + at_once])
            own = rows[low:high]
            cell = anchor[own] * solution.ticks.shape[1] + moment[low:high] - first
            shown_s = solution.time_s.take(cell)
            since = radio.unwrap(
                ticks[own] - solution.ticks.take(cell), fitted.time_s[own] - shown_s
            )
            times.time_s[own] = shown_s + since / (radio.tick_hz * solution.rate.take(cell))
            times.variance_m2[own] = solution.variance_m2.take(cell)
            times.island[own] = solution.island.take(cell)
        times.variance_m2[np.abs(times.time_s - fitted.time_s) > _WILD_S] = np.inf
        return times

    def _moments(self, time_s: Floats, moment_s: float) -> tuple[Ints, Ints, Floats]:
        """Cut the time after each frame into moments, and keep those that have these rising times.

        Returns each time's moment; and for each moment, the frames sent before it and its middle.
        """
        new_signal = np.diff(time_s, prepend=-np.inf) > SAME_SIGNAL_S
        signal_s = time_s[new_signal]
        sendings = np.searchsorted(self._sendings_s, signal_s - SAME_SIGNAL_S)
        last_sent_s = self._sendings_s[np.maximum(sendings - 1, 0)]
        place = np.floor((signal_s - last_sent_s) / moment_s)
        new_moment = changes(sendings, place)
        moment = group_numbers(new_moment)[group_numbers(new_signal)]
        middle_s = last_sent_s + (place + 0.5) * moment_s
        return moment, sendings[new_moment], middle_s[new_moment]

    def _solve(
        self, graph: RepeatedGraph, sendings: Ints, middle_s: Floats, most_sigma_m: float
    ) -> _Solution:
        """Solve equations 1 and 2 at these moments."""
        radio = self._fit.radio
        timing = self._timing
        sender = self._links.sender
        receiver = self._links.receiver
        anchor, time_s = np.meshgrid(np.arange(len(self._anchors.ids)), middle_s, indexing="ij")
        ticks = self._fit.stamps_at(anchor.ravel(), time_s.ravel(), self._level_m)
        ticks = ticks.reshape(anchor.shape)

        lead_m, frequency_m_s, variance_m2 = self._foretell(ticks, sendings, middle_s)
        is_usable = (variance_m2 <= most_sigma_m**2) & (np.abs(lead_m) < _WILD_S * radio.light_m_s)
        variance_m2[~is_usable] = np.inf
        flight_m, has_range = timing.flight_m(sender, receiver, self._anchors)
        flight_m += timing.delay_m[sender] - timing.delay_m[receiver]  # T is at the antennas
        flight_sigma_m = np.where(has_range, USUAL_NOISE_M, BOARDS_DIFFER_M)
        weight = 1 / (variance_m2 + flight_sigma_m[:, None] ** 2)
        island = graph.components(is_usable)

        log_ratio = np.log1p(np.where(is_usable, frequency_m_s / radio.light_m_s, 0))
        rate = np.exp(graph.levels(log_ratio, weight, island))  # eq. 2
        rise_m = np.where(is_usable, flight_m[:, None] - lead_m / rate[receiver], 0)  # eq. 1
        level_m = self._robust_levels_m(graph, rise_m, weight, island, has_range)
        return _Solution(
            ticks=ticks,
            time_s=middle_s + level_m / radio.light_m_s,
            rate=rate,
            variance_m2=self._clock_variances_m2(graph, variance_m2),
            island=island,
        )

    def _foretell(
        self, ticks: Ints, sendings: Ints, middle_s: Floats
    ) -> tuple[Floats, Floats, Floats]:
        """Return each link's lead at each moment, its frequency, and the variance of that lead."""
        radio = self._fit.radio
        links = self._links
        first_key = np.arange(len(links))[:, None] * len(self._sendings_s)
        frame = np.searchsorted(self._key, first_key + sendings) - 1
        has_frame = frame >= self._first_frame

        sent_ticks = ticks[links.sender] - self._frames.tx[frame]
        heard_ticks = ticks[links.receiver] - self._frames.rx[frame]
        age_s = radio.unwrap(sent_ticks, middle_s - self._sent_s[frame]) / radio.tick_hz
        phase_m, frequency_m_s, drift_m_s2 = self._state.take(frame, axis=1)
        lead_m = radio.signed(sent_ticks - heard_ticks) * radio.tick_m
        lead_m += phase_m + (frequency_m_s + drift_m_s2 * age_s / 2) * age_s
        variance_m2 = polyval(np.abs(age_s), self._variance.take(frame, axis=1), tensor=False)
        variance_m2[~has_frame] = np.inf
        return lead_m, frequency_m_s + drift_m_s2 * age_s, variance_m2

    def _robust_levels_m(
        self, graph: RepeatedGraph, rise_m: Floats, weight: Floats, island: Ints, has_range: Bools
    ) -> Floats:
        """Solve equation 1, and again with new weights at each moment whose links disagree."""
        level_m = graph.levels(rise_m, weight, island)
        moments = np.arange(level_m.shape[1])
        for _ in range(_MOST_ROUNDS):
            own_m = level_m[:, moments]
            long_m = own_m[self._links.receiver] - own_m[self._links.sender] - rise_m[:, moments]
            long_by_sigmas = long_m * np.sqrt(weight[:, moments])
            disagree = np.abs(long_by_sigmas).max(axis=0) > NOISE_SIGMAS
            if not disagree.any():
                break
            moments = moments[disagree]
            trusted = weight[:, moments] * link_trust(
                long_by_sigmas[:, disagree], has_range[:, None]
            )
            level_m[:, moments] = graph.levels(rise_m[:, moments], trusted, island[:, moments])
        return level_m

    def _clock_variances_m2(self, graph: RepeatedGraph, link_variance_m2: Floats) -> Floats:
        """Return each clock's variance, given its neighbours' clocks.

        Its links' noise averages out over them, and its own share of their wander does not.
        """
        assert self._timing.noise is not None
        wander = self._timing.noise.wander**2
        of_sender = wander[self._links.sender]
        senders_share = (of_sender / (of_sender + wander[self._links.receiver]))[:, None]
        weight = 1 / link_variance_m2
        share = np.where(weight > 0, _WANDER_SHARE, 0)
        own_shares = graph.sum_at_ends(share * senders_share, share * (1 - senders_share))
        with np.errstate(divide="ignore"):
            return (own_shares + 1 - _WANDER_SHARE) / graph.sum_at_ends(weight, weight)
