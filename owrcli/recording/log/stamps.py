"""Check that the counters have the width and the rate that the radio settings say."""

from dataclasses import dataclass

import numpy as np

from owrcli.common.arrays import Floats, Ints, changes, group_mean, order_by
from owrcli.common.limits import MAX_LAG_S
from owrcli.common.radio import RADIOS, RATE_TOLERANCE, Radio
from owrcli.errors import OwrError
from owrcli.formats.columns.units import TIME_UNITS, UNIT_NAMES
from owrcli.recording.log.rows import Rows

# Fewer stamps than this, or fewer steps between them, are not judged.
_FEWEST_STAMPS = 30

# A stamp is held in an int64, so it cannot outgrow a counter this wide.
_INT64_BITS = 63
# Stamps too wide for the counter are strays up to this many, or this share.
_MOST_STRAYS = 3
_STRAY_SHARE = 0.02
# The width of the stamps that are too wide is read at this quantile, under the strays.
_WIDE_QUANTILE = 0.9
# The width of all the stamps is read at this quantile, for the same reason.
_TOP_QUANTILE = 0.99

# A wrap falls from the counter's very top to its very bottom, by over this share of its span.
_WRAP_FALL_SHARE = 0.75
# A restart falls from anywhere. A fall of over this share of the span may be one.
_RESTART_FALL_SHARE = 0.1
# So fewer long falls than this may be restarts.
_FEWEST_WRAPS = 3
# More are wraps if there are over this many for each shorter fall.
_WRAPS_A_RESTART = 2
# More than this many are wraps whatever else there is.
_MANY_WRAPS = 30
# Stamps that are whole wraps apart are in no order, and fall at over this share of their steps.
_DISORDERED_FALLS = 0.25

# A counter that wraps within this may hide whole wraps in the host's lag.
SHORT_WRAP_S = 2 * MAX_LAG_S
# What jitter spread evenly over half a wrap leaves of a unit vector (2 / pi), and a little more.
_LEAST_STEADY = 0.68
# Steps under this share of a wrap are fast, and hide no wraps.
_FAST_STEP_WRAPS = 1 / 8
# Steps over this share of a wrap are slow.
_SLOW_STEP_WRAPS = 1 / 4
# The rate is right if the host's time foretells this share of slow steps to one part in this many
# of a wrap.
_FORETOLD_SHARE = 0.9
_FORETOLD_PARTS = 20
# Usual steps reach this quantile.
_STEP_QUANTILE = 0.95
# A step this many times as long as those spans a restart or a silence.
_UNUSUAL_STEPS = 3
# A logger may stall this long and then catch up, so such a step of its clock counts in the rate.
_LONGEST_STALL_S = 8.0
# Jitter stretches the span of each receiver's host times by up to this many times itself.
_JITTERS = 10


@dataclass(frozen=True)
class _Steps:
    """The steps from each receive stamp to the same receiver's next, by counter and by host."""

    ticks: Ints  # as the stamps differ, with no regard to wraps
    host_s: Floats
    receivers: int  # how many there are

    @classmethod
    def of(cls, rows: Rows, by_time: bool) -> "_Steps":
        """Take each receiver's stamps in order of time, or else in the order of the rows."""
        heard = np.flatnonzero(rows.is_reception)
        heard = heard[order_by(rows.receiver[heard], rows.time[heard] if by_time else heard)]
        first = changes(rows.receiver[heard])
        same_receiver = ~first[1:]
        return cls(
            ticks=np.diff(rows.rx[heard])[same_receiver],
            host_s=np.diff(rows.time[heard])[same_receiver],
            receivers=int(np.count_nonzero(first)),
        )

    def __len__(self) -> int:
        return len(self.ticks)

    def counter_s(self, radio: Radio) -> Floats:
        """Return the steps by the counters, each taken to be within half a wrap."""
        return radio.signed(self.ticks) / radio.tick_hz


def check_width(where: str, rows: Rows, lines: Ints, radio: Radio, anchors: int) -> None:
    """Refuse stamps that do not fit the counter. A stray one is left to the outlier tests.

    A tag's counter may be wider than the anchors'. So if any `anchors` are known, only their stamps
    are checked.
    """
    if radio.counter_bits >= _INT64_BITS:
        return
    limit_ticks = 1 << radio.counter_bits
    for name, ticks, node in (
        ("rx_ticks", rows.rx, rows.receiver),
        ("tx_ticks", rows.tx, rows.sender),
    ):
        if ticks.max() < limit_ticks:
            continue
        if anchors:
            ticks = np.where(node < anchors, ticks, 0)
        wide = np.flatnonzero(ticks >= limit_ticks)
        if len(wide) > max(_MOST_STRAYS, _STRAY_SHARE * np.count_nonzero(ticks > 0)):
            bits = int(np.quantile(ticks[wide], _WIDE_QUANTILE)).bit_length()
            raise OwrError(
                f"{where} {lines[wide[0]]}: {name} is {ticks[wide[0]]}, too large for a "
                f"{radio.counter_bits}-bit counter; stamps reach {bits} bits. Give "
                f"--counter-bits {bits}, or 64 (as in --radio paper) if it never wraps."
            )


def narrower_bits(rows: Rows, radio: Radio) -> int | None:
    """Return the counters' width, if the stamps plainly wrap sooner than the radio's would."""
    steps = _Steps.of(rows, by_time=not np.isnan(rows.time).any())
    if len(steps) < _FEWEST_STAMPS:
        return None
    bits = int(np.quantile(rows.rx[rows.is_reception], _TOP_QUANTILE)).bit_length()
    if bits >= radio.counter_bits:
        return None
    falls = np.count_nonzero(steps.ticks < -_RESTART_FALL_SHARE * 2.0**bits)
    wraps = np.count_nonzero(steps.ticks < -_WRAP_FALL_SHARE * 2.0**bits)
    restarts = falls - wraps
    mostly_wraps = wraps >= _FEWEST_WRAPS and wraps > _WRAPS_A_RESTART * restarts
    disordered = falls > _DISORDERED_FALLS * len(steps)
    return bits if mostly_wraps or wraps > _MANY_WRAPS or disordered else None


def outruns_host(rows: Rows, radio: Radio) -> bool:
    """Return whether a counter wraps too fast for the host's jittery time to count its wraps."""
    heard = np.flatnonzero(rows.is_reception & ~np.isnan(rows.time))
    if radio.wrap_s > SHORT_WRAP_S or len(heard) < _FEWEST_STAMPS:
        return False
    # Counter minus host time, as an angle, holds still while the jitter is well within a wrap.
    lead_s = rows.rx[heard] / radio.tick_hz - (rows.time[heard] - rows.time[heard[0]])
    angle = 2 * np.pi * lead_s / radio.wrap_s
    receiver = rows.receiver[heard]
    size = receiver.max() + 1
    mean_cos = group_mean(receiver, np.cos(angle), size)
    mean_sin = group_mean(receiver, np.sin(angle), size)
    steadiness = np.hypot(mean_cos, mean_sin)  # the mean resultant length of circular statistics
    return bool(np.median(steadiness[receiver]) < _LEAST_STEADY)


def check_counter(file: str, rows: Rows, given: Radio, radio: Radio, has_time: bool) -> None:
    """Refuse a width that the user chose wrongly, and counters that run at another rate.

    `given` is the radio of the user's options. `radio` is that with the width that the stamps show.
    """
    ratio = _rate_ratio(rows, radio) if has_time else None
    width_differs = radio != given
    if ratio is not None and width_differs:
        raise OwrError(
            f"{file}: the counters wrap at {radio.counter_bits} bits, not {given.counter_bits}, "
            f"and run at another rate. Give --counter-bits {radio.counter_bits} "
            f"--tick-hz {given.spelled_hz(ratio)}."
        )
    if ratio is not None:
        raise _wrong_rate(file, ratio, given)
    usual = RADIOS.get(given.name)
    width_was_chosen = usual is None or given.counter_bits != usual.counter_bits
    if width_differs and width_was_chosen:
        raise OwrError(
            f"{file}: the counters wrap at {radio.counter_bits} bits, not {given.counter_bits}. "
            f"Give --counter-bits {radio.counter_bits}."
        )


def _rate_ratio(rows: Rows, radio: Radio) -> float | None:
    """Return the counters' rate over the radio's, if the host's time shows that they differ."""
    steps = _Steps.of(rows, by_time=True)
    if len(steps) < _FEWEST_STAMPS:
        return None
    if _may_hide_wraps(steps, rows, radio) or _host_foretells_slow_steps(steps, radio):
        return None

    # Steps across a restart or a silence say nothing of the rate.
    counter_s = steps.counter_s(radio)
    counter_ran_on = np.abs(counter_s) <= _UNUSUAL_STEPS * _usual_step_s(np.abs(counter_s))
    host_waited = steps.host_s > _UNUSUAL_STEPS * _usual_step_s(steps.host_s)
    may_be_stall = steps.host_s <= min(_LONGEST_STALL_S, radio.wrap_s / 2)
    usual = counter_ran_on & (~host_waited | may_be_stall)
    counter_s = counter_s[usual]
    host_s = steps.host_s[usual]
    if host_s.sum() <= 0 or counter_s.sum() <= 0:
        return None
    ratio = float(counter_s.sum() / host_s.sum())

    # The host's jitter enters the sums at the ends of each unbroken series of steps.
    jitter_s = np.std(counter_s - ratio * host_s) * np.sqrt(1 + np.count_nonzero(~usual))
    uncertainty = _JITTERS * jitter_s * steps.receivers / counter_s.sum()
    # The rows may end before the logger has caught up with a stall.
    longest_stall_s = steps.host_s[usual & host_waited].max(initial=0)
    uncertainty += longest_stall_s * steps.receivers / host_s.sum()
    return ratio if abs(np.log(ratio)) >= RATE_TOLERANCE + uncertainty else None


def _usual_step_s(step_s: Floats) -> float:
    return float(np.quantile(step_s, _STEP_QUANTILE))


def _may_hide_wraps(steps: _Steps, rows: Rows, radio: Radio) -> bool:
    """Return whether the steps of a short counter may hold whole wraps, and so show no rate.

    Such steps are of any size by the counter, or are long by a host whose time can be trusted.
    """
    if radio.wrap_s > SHORT_WRAP_S:
        return False
    fast_s = radio.wrap_s * _FAST_STEP_WRAPS
    if _usual_step_s(np.abs(steps.counter_s(radio))) >= fast_s:
        return True
    fast_by_host = _usual_step_s(steps.host_s) < fast_s
    return not fast_by_host and not outruns_host(rows, radio)


def _host_foretells_slow_steps(steps: _Steps, radio: Radio) -> bool:
    """Return whether stamps that may be whole wraps apart land where the host's time says."""
    slow = steps.host_s > radio.wrap_s * _SLOW_STEP_WRAPS
    miss_s = radio.signed(steps.ticks - radio.to_ticks(steps.host_s))[slow] / radio.tick_hz
    if len(miss_s) < _FEWEST_STAMPS:
        return False
    return bool(np.quantile(np.abs(miss_s), _FORETOLD_SHARE) < radio.wrap_s / _FORETOLD_PARTS)


def _wrong_rate(file: str, ratio: float, radio: Radio) -> OwrError:
    """Return the error for counters at `ratio` times the rate. It names time's unit if one fits."""
    remedy = f"Give --tick-hz {radio.spelled_hz(ratio)} (or its exact value), or check time's unit."
    for unit in sorted(TIME_UNITS.keys() - {"s"}):
        name = UNIT_NAMES[unit]
        if abs(np.log(ratio / TIME_UNITS[unit])) < RATE_TOLERANCE:
            remedy = f"The time column seems to be in {name}. Give --unit time={unit}."
        if abs(np.log(ratio * TIME_UNITS[unit])) < RATE_TOLERANCE:
            remedy = f"Seconds seem to have been read as {name}: check the format's time_unit."
    return OwrError(
        f"{file}: the counters gain {radio.tick_hz * ratio:.3g} ticks for each second of time, "
        f"but --tick-hz is {radio.tick_hz:.6g}. {remedy}"
    )
