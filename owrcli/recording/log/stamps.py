"""Checks that stamps are what the radio settings say, before anything is built on them."""

import numpy as np

from owrcli.common.arrays import Floats, Ints, changes, group_mean, order_by, stable_order
from owrcli.common.limits import MAX_LAG_S
from owrcli.common.radio import RADIOS, RATE_TOLERANCE, SEND_STEP_TICKS, Radio, swap_bytes
from owrcli.errors import OwrError
from owrcli.formats.arrow import MISSING
from owrcli.formats.columns.units import TIME_UNIT_NAMES, TIME_UNITS
from owrcli.recording.log.rows import Rows

_ENOUGH_STAMPS = 30
_ROWS_TO_JUDGE = 5_000
# Jitter stretches the span of each receiver's host times by up to this many times itself.
_JITTERS = 10
# What jitter spread evenly over half a wrap leaves of a unit vector, and a little more.
_LEAST_STEADY = 0.68
# Rows a little out of order leave a counter going forwards at this share of its steps.
_LEAST_FORWARDS = 0.75
# Stamps too wide for the counter are strays up to this many, or this share.
_MOST_STRAYS = 3
_STRAY_SHARE = 0.02
# Widths are read at these quantiles, under the strays: of the stamps too wide, and of all.
_WIDE_QUANTILE = 0.9
_TOP_QUANTILE = 0.99
# Stamps were rounded if this share are round. Small ones may have kept every digit.
_ROUNDED_SHARE = 0.9
_LEAST_ROUNDED_TICKS = 1 << 30
# A delayed send is a multiple of 512 ticks, which float32 holds by chance below 2^33.
_LEAST_ROUNDED_SEND_TICKS = 1 << 36
# Fewer stamps than this may share a divisor by chance.
_FEWEST_FOR_DIVISOR = _ENOUGH_STAMPS // 3
# A step under this share of a wrap is a little forwards. Stamps in no order seldom take one.
_SMALL_STEP_WRAPS = 0.25
_DISORDERED_FORWARDS = 0.5
# Each reception has its own stamp, so this few for each send stamp means swapped columns.
_SWAPPED_RATIO = 0.7
# Sends are on a schedule if this share of their steps are equal.
_SCHEDULED_SHARE = 0.8
# A counter that wraps within this may hide whole wraps in the host's lag.
SHORT_WRAP_S = 2 * MAX_LAG_S
# A wrap steps from the counter's very top to its very bottom; a restart comes from anywhere.
_WRAP_FALL_SHARE = 0.75
_RESTART_FALL_SHARE = 0.1
# So a few long falls may be restarts, unless they outnumber the shorter ones by this much.
_FEWEST_WRAPS = 3
_WRAPS_A_RESTART = 2
# Stamps that are whole wraps apart are in no order, and fall at over this share of their steps.
_DISORDERED_FALLS = 0.25
# A logger may stall this long and then catch up, so such a step of its clock counts in the rate.
_LONGEST_STALL_S = 8.0
# Usual steps reach this quantile. One this many times as long spans a restart or a silence.
_STEP_QUANTILE = 0.95
_UNUSUAL_STEPS = 3
# Steps under the first share of a wrap hide no wraps; those over the second are slow.
_FAST_STEP_WRAPS = 1 / 8
_SLOW_STEP_WRAPS = 1 / 4
# The rate is right if the host's time foretells this share of slow steps to one part in this many
# of a wrap.
_FORETOLD_SHARE = 0.9
_FORETOLD_PARTS = 20
# A stamp is held in an int64, so it cannot outgrow a counter this wide.
_INT64_BITS = 63
# Rounded stamps end in this many zeros or more; one zero comes by chance too often.
_FEWEST_ZEROS = 2
# A 64-bit stamp cannot end in more.
_MOST_ZEROS = 18


def check_width(where: str, rows: Rows, lines: Ints, radio: Radio, anchors: int) -> None:
    """Refuse stamps that do not fit the counter. A stray one is left to the outlier tests.

    A tag's counter may be wider than the anchors', where they are known.
    """
    for name, ticks, node in (
        ("rx_ticks", rows.rx, rows.receiver),
        ("tx_ticks", rows.tx, rows.sender),
    ):
        if radio.counter_bits < _INT64_BITS and ticks.max() >> radio.counter_bits > 0:
            ticks = np.where(node < anchors, ticks, 0) if anchors else ticks
            wide = np.flatnonzero(ticks >> radio.counter_bits > 0)
            if len(wide) > max(_MOST_STRAYS, _STRAY_SHARE * np.count_nonzero(ticks > 0)):
                bits = int(np.quantile(ticks[wide], _WIDE_QUANTILE)).bit_length()
                raise OwrError(
                    f"{where} {lines[wide[0]]}: {name} is {ticks[wide[0]]}, too large for a "
                    f"{radio.counter_bits}-bit counter; stamps reach {bits} bits. Give "
                    f"--counter-bits {bits}, or 64 (as in --radio paper) if it never wraps."
                )


def check_rounding(file: str, rows: Rows, radio: Radio) -> None:
    """Refuse stamps that were rounded and then written out in full."""
    for name, ticks in (("rx_ticks", rows.rx), ("tx_ticks", rows.tx)):
        stamps = np.sort(ticks[ticks >= _LEAST_ROUNDED_TICKS])
        stamps = stamps[changes(stamps)]
        if len(stamps) < _ENOUGH_STAMPS:
            continue
        large = stamps[stamps >= _LEAST_ROUNDED_SEND_TICKS] if name == "tx_ticks" else stamps
        exact = (
            len(large) >= _ENOUGH_STAMPS
            and np.mean(large.astype(np.float32) == large) > _ROUNDED_SHARE
        )
        if exact and (name == "rx_ticks" or _coarser_when_larger(stamps)):
            culprit, step = "Storing them as float32", float(np.spacing(np.float32(stamps[-1])))
        elif _ending_in(stamps, _FEWEST_ZEROS) > _ROUNDED_SHARE and not _is_schedule(name, stamps):
            zeros = max(n for n in range(_MOST_ZEROS + 1) if _ending_in(stamps, n) > 0.5)
            culprit, step = "A spreadsheet or float32", 10.0**zeros
        else:
            continue
        raise OwrError(
            f"{file}: the values of {name}, such as {stamps[-1]}, have lost their last digits "
            f"(up to {step / 2 * radio.tick_m:,.1f} m). {culprit} probably rounded them. Use the "
            "original log, or import the column as text or 64-bit integers."
        )


def _coarser_when_larger(stamps: Ints) -> bool:
    """A float's step doubles with its size. That of a schedule does not."""
    top = stamps >= 1 << int(stamps[-1]).bit_length() - 1
    if min(top.sum(), (~top).sum()) < _FEWEST_FOR_DIVISOR:
        return False
    return bool(np.gcd.reduce(stamps[top]) > np.gcd.reduce(stamps[~top]))


def coarse_receivers(rows: Rows) -> Ints:
    """Return the receivers whose stamps lack their low nine bits."""
    heard = (rows.rx > 0) & (rows.receiver != MISSING)
    receiver = rows.receiver[heard]
    coarse = group_mean(receiver, rows.rx[heard] % SEND_STEP_TICKS == 0, 0) > _ROUNDED_SHARE
    return np.flatnonzero(coarse & (np.bincount(receiver) >= _ENOUGH_STAMPS))


def check_bytes(file: str, rows: Rows, radio: Radio) -> None:
    """Refuse stamps that count steadily only with their bytes the other way round."""
    heard = np.flatnonzero((rows.rx > 0) & (rows.receiver != MISSING))[:_ROWS_TO_JUDGE]
    heard = heard[stable_order(rows.receiver[heard])]
    if len(heard) < _ENOUGH_STAMPS:
        return
    count, same = (
        -(-int(rows.rx[heard].max()).bit_length() // 8),
        ~changes(rows.receiver[heard])[1:],
    )

    def forwards(ticks: Ints) -> float:
        """The share of steps that go a little forwards: a quarter if the stamps are in no order."""
        step = np.diff(ticks)[same] / 256.0**count % 1
        return float(np.mean((step > 0) & (step < _SMALL_STEP_WRAPS)))

    if same.any() and forwards(rows.rx[heard]) < _DISORDERED_FORWARDS < _LEAST_FORWARDS < forwards(
        swap_bytes(rows.rx[heard], count)
    ):
        raise OwrError(
            f"{file}: the stamps count steadily only with their {count} bytes the other way round, "
            'so the byte order is wrong. Read it through owr ingest, with byte_order = "little" '
            "in a format description if the low byte comes first."
        )


def check_swap(file: str, rows: Rows) -> None:
    """All who hear a frame share its transmit stamp, and each has a receive stamp of its own."""
    frames = np.flatnonzero((rows.tx > 0) & (rows.rx > 0))
    sent, heard = (len(np.unique(ticks[frames])) for ticks in (rows.tx, rows.rx))
    if sent > _ENOUGH_STAMPS and heard < _SWAPPED_RATIO * sent:
        raise OwrError(
            f"{file}: receivers of one frame share its rx_ticks and differ in tx_ticks, so the two "
            "columns seem to be swapped. Swap them back."
        )


def _ending_in(stamps: Ints, zeros: int) -> float:
    """Return the share of stamps that end in that many decimal zeros."""
    return float(np.mean(stamps % 10**zeros == 0))


def _is_schedule(name: str, stamps: Ints) -> bool:
    """Sends may be timed for round numbers; then they are evenly spaced too."""
    steps = np.diff(stamps)
    return name == "tx_ticks" and bool(np.mean(steps == np.median(steps)) > _SCHEDULED_SHARE)


def _steps(rows: Rows, by_time: bool) -> tuple[Ints, Ints, Floats]:
    """Return the receive stamps, and each receiver's steps between them in ticks and host time."""
    heard = np.flatnonzero((rows.rx > 0) & (rows.receiver != MISSING))
    heard = heard[order_by(rows.receiver[heard], rows.time[heard] if by_time else heard)]
    same = ~changes(rows.receiver[heard])[1:]
    return rows.rx[heard], np.diff(rows.rx[heard])[same], np.diff(rows.time[heard])[same]


def outruns_host(rows: Rows, radio: Radio) -> bool:
    """Say whether a counter wraps too fast for the host's jittery time to count its wraps."""
    heard = np.flatnonzero((rows.rx > 0) & (rows.receiver != MISSING) & ~np.isnan(rows.time))
    if radio.wrap_s > SHORT_WRAP_S or len(heard) < _ENOUGH_STAMPS:
        return False
    # Counter minus host time, as an angle, holds still while the jitter is well within a wrap.
    lead_s = rows.rx[heard] / radio.tick_hz - (rows.time[heard] - rows.time[heard[0]])
    turn, receiver = 2 * np.pi * lead_s / radio.wrap_s, rows.receiver[heard]
    steady = np.hypot(
        *(group_mean(receiver, part(turn), receiver.max() + 1) for part in (np.cos, np.sin))
    )
    return bool(np.median(steady[receiver]) < _LEAST_STEADY)


def narrower_bits(rows: Rows, radio: Radio) -> int | None:
    """Return the counters' width, if the stamps plainly wrap sooner than the radio's would."""
    ticks, step, _ = _steps(rows, not np.isnan(rows.time).any())
    if len(step) < _ENOUGH_STAMPS:
        return None
    bits = int(np.quantile(ticks, _TOP_QUANTILE)).bit_length()
    falls = np.count_nonzero(step < -_RESTART_FALL_SHARE * 2.0**bits)
    wraps = np.count_nonzero(step < -_WRAP_FALL_SHARE * 2.0**bits)
    often = wraps > _WRAPS_A_RESTART * (falls - wraps) or wraps > _ENOUGH_STAMPS
    plain = (wraps >= _FEWEST_WRAPS and often) or falls > _DISORDERED_FALLS * len(step)
    return bits if plain and bits < radio.counter_bits else None


def check_counter(file: str, rows: Rows, given: Radio, radio: Radio, has_time: bool) -> None:
    """Refuse a width that the user chose wrongly, and counters that run at another rate."""
    ratio = _rate_ratio(rows, radio) if has_time else None
    chosen = given.name not in RADIOS or given.counter_bits != RADIOS[given.name].counter_bits
    if radio != given and (ratio or chosen):
        rate = ", and run at another rate" if ratio else ""
        option = f" --tick-hz {given.spelled_hz(ratio)}" if ratio else ""
        raise OwrError(
            f"{file}: the counters wrap at {radio.counter_bits} bits, not {given.counter_bits}"
            f"{rate}. Give --counter-bits {radio.counter_bits}{option}."
        )
    if ratio:
        _refuse_rate(file, ratio, given)


def _rate_ratio(rows: Rows, radio: Radio) -> float | None:
    """Return the counters' rate over the radio's, if the host's time shows that they differ."""
    ticks, step, host_s = _steps(rows, True)
    if len(step) < _ENOUGH_STAMPS:
        return None
    counter_s = radio.signed(step) / radio.tick_hz
    # A step of a short counter may hold whole wraps. Then it is of any size, or is the host's.
    if radio.wrap_s <= SHORT_WRAP_S and not (
        np.quantile(np.abs(counter_s), _STEP_QUANTILE) < radio.wrap_s * _FAST_STEP_WRAPS
        and (
            np.quantile(host_s, _STEP_QUANTILE) < radio.wrap_s * _FAST_STEP_WRAPS
            or outruns_host(rows, radio)
        )
    ):
        return None
    # Slow frames are whole wraps apart. If the host's time foretells where they land, all is well.
    off_s = (
        radio.signed(step - radio.to_ticks(host_s))[host_s > radio.wrap_s * _SLOW_STEP_WRAPS]
        / radio.tick_hz
    )
    if (
        len(off_s) >= _ENOUGH_STAMPS
        and np.quantile(np.abs(off_s), _FORETOLD_SHARE) < radio.wrap_s / _FORETOLD_PARTS
    ):
        return None
    # Steps across a restart or a silence say nothing of the rate.
    stall_s = min(_LONGEST_STALL_S, radio.wrap_s / 2)
    usual = np.abs(counter_s) <= _UNUSUAL_STEPS * np.quantile(np.abs(counter_s), _STEP_QUANTILE)
    waited = host_s > _UNUSUAL_STEPS * np.quantile(host_s, _STEP_QUANTILE)
    usual &= ~waited | (host_s <= stall_s)
    # The rows may end before the logger has caught up with a stall.
    behind_s = host_s[usual & waited].max(initial=0)
    counter_s, host_s = counter_s[usual], host_s[usual]
    if host_s.sum() <= 0 or counter_s.sum() <= 0:
        return None
    ratio = float(counter_s.sum() / host_s.sum())
    jitter_s = np.std(counter_s - ratio * host_s) * np.sqrt(1 + np.count_nonzero(~usual))
    uncertainty = _JITTERS * jitter_s * (len(ticks) - len(step)) / counter_s.sum()
    uncertainty += behind_s * (len(ticks) - len(step)) / host_s.sum()
    return ratio if abs(np.log(ratio)) >= RATE_TOLERANCE + uncertainty else None


def _refuse_rate(file: str, ratio: float, radio: Radio) -> None:
    remedy = f"Give --tick-hz {radio.spelled_hz(ratio)} (or its exact value), or check time's unit."
    for unit, name in TIME_UNIT_NAMES.items():
        if abs(np.log(ratio / TIME_UNITS[unit])) < RATE_TOLERANCE:
            remedy = f"The time column seems to be in {name}. Give --unit time={unit}."
        if abs(np.log(ratio * TIME_UNITS[unit])) < RATE_TOLERANCE:
            remedy = f"Seconds seem to have been read as {name}: check the format's time_unit."
    raise OwrError(
        f"{file}: the counters gain {radio.tick_hz * ratio:.3g} ticks for each second of time, "
        f"but --tick-hz is {radio.tick_hz:.6g}. {remedy}"
    )
