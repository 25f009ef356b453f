"""Checks that stamps are what the radio settings say, before anything is built on them."""

import numpy as np

from owrcli.arrays import Ints, changes, order_by
from owrcli.errors import OwrError
from owrcli.files.arrow import MISSING
from owrcli.log.rows import Rows
from owrcli.radio import Radio

_ENOUGH_STAMPS = 30
# A host's clock and a crystal agree far better than this.
_RATE_TOLERANCE = 0.02
# Host jitter averages out of a rate once the steps add up to this many times that jitter.
_SPAN_OVER_JITTER = 200


def check_width(where: str, rows: Rows, lines: Ints, radio: Radio) -> None:
    """Refuse stamps that do not fit the counter. A stray one is left to the outlier tests."""
    for name, ticks in (("rx_ticks", rows.rx), ("tx_ticks", rows.tx)):
        if radio.counter_bits < 63 and ticks.max() >> radio.counter_bits > 0:
            wide = np.flatnonzero(ticks >> radio.counter_bits > 0)
            if len(wide) > max(3, 0.02 * np.count_nonzero(ticks > 0)):
                bits = int(np.quantile(ticks[wide], 0.9)).bit_length()
                raise OwrError(
                    f"{where} {lines[wide[0]]}: {name} is {ticks[wide[0]]}, too large for a "
                    f"{radio.counter_bits}-bit counter; stamps reach {bits} bits. Give "
                    f"--counter-bits {bits}, or 64 (as in --radio paper) if it never wraps."
                )


def check_rounding(file: str, rows: Rows, radio: Radio) -> None:
    """Refuse stamps that were rounded and then written out in full."""
    for name, ticks in (("rx_ticks", rows.rx), ("tx_ticks", rows.tx)):
        stamps = np.unique(ticks[:4096])
        stamps = stamps[stamps >= 1 << 30]
        if len(stamps) < _ENOUGH_STAMPS:
            continue
        # A delayed send is a multiple of 512 ticks, which float32 holds by chance below 2^33.
        large = stamps[stamps >= 1 << 36] if name == "tx_ticks" else stamps
        if len(large) >= _ENOUGH_STAMPS and np.mean(large.astype(np.float32) == large) > 0.9:
            culprit, step = "Storing them as float32", float(np.spacing(np.float32(stamps[-1])))
        elif np.mean(stamps % 100 == 0) > 0.9 and not _is_schedule(name, stamps):
            zeros = max(n for n in range(2, 19) if np.mean(stamps % 10**n == 0) > 0.5)
            culprit, step = "A spreadsheet or float32", 10.0**zeros
        else:
            continue
        raise OwrError(
            f"{file}: the values of {name}, such as {stamps[-1]}, have lost their last digits "
            f"(up to {step / 2 * radio.tick_m:,.1f} m). {culprit} probably rounded them. Use the "
            "original log, or import the column as text or 64-bit integers."
        )


def check_swap(file: str, rows: Rows) -> None:
    """All who hear a frame share its transmit stamp, and each has a receive stamp of its own."""
    frames = np.flatnonzero((rows.tx > 0) & (rows.rx > 0))
    sent, heard = (len(np.unique(ticks[frames])) for ticks in (rows.tx, rows.rx))
    if sent > _ENOUGH_STAMPS and heard < 0.7 * sent:
        raise OwrError(
            f"{file}: receivers of one frame share its rx_ticks and differ in tx_ticks, so the two "
            "columns seem to be swapped. Swap them back."
        )


def _is_schedule(name: str, stamps: Ints) -> bool:
    """Sends may be timed for round numbers; then they are evenly spaced too."""
    steps = np.diff(stamps)
    return name == "tx_ticks" and bool(np.mean(steps == np.median(steps)) > 0.8)


def check_counter(file: str, rows: Rows, radio: Radio, has_time: bool) -> None:
    """Compare the counters' width and rate with the settings, on a stretch of the log."""
    heard = np.flatnonzero((rows.rx > 0) & (rows.receiver != MISSING))
    heard = heard[order_by(rows.receiver[heard], rows.time[heard] if has_time else heard)]
    same = ~changes(rows.receiver[heard])[1:]
    if same.sum() < _ENOUGH_STAMPS:
        return
    ticks = rows.rx[heard]
    step = np.diff(ticks)[same]
    bits = int(np.quantile(ticks, 0.99)).bit_length()
    # A wrap steps from the counter's very top to its very bottom; a restart comes from anywhere.
    wraps = np.count_nonzero(step < -0.75 * 2.0**bits)
    resets = np.count_nonzero((step < -0.1 * 2.0**bits) & (step >= -0.75 * 2.0**bits))
    if bits < radio.counter_bits and wraps >= 3 and (wraps > 2 * resets or wraps > _ENOUGH_STAMPS):
        raise OwrError(
            f"{file}: the counters wrap at {bits} bits, not {radio.counter_bits}. "
            f"Give --counter-bits {bits}."
        )
    if has_time:
        _check_rate(
            file, radio.signed(step) / radio.tick_hz, np.diff(rows.time[heard])[same], radio
        )


def _check_rate(file: str, counter_s: Ints, host_s: Ints, radio: Radio) -> None:
    # Steps across a restart or a silence say nothing of the rate.
    usual = (np.abs(counter_s) <= 3 * np.quantile(np.abs(counter_s), 0.95)) & (
        host_s <= 3 * np.quantile(host_s, 0.95)
    )
    counter_s, host_s = counter_s[usual], host_s[usual]
    if host_s.sum() <= 0 or counter_s.sum() <= 0:
        return
    ratio = float(counter_s.sum() / host_s.sum())
    jitter_s = np.std(counter_s - ratio * host_s) * np.sqrt(1 + np.count_nonzero(~usual))
    if counter_s.sum() < _SPAN_OVER_JITTER * jitter_s or abs(ratio - 1) < _RATE_TOLERANCE:
        return
    remedy = f"Give --tick-hz {radio.tick_hz * ratio:.3g} (its exact value), or check time's unit."
    for unit, per_second in (("milliseconds", 1e3), ("microseconds", 1e6)):
        if abs(ratio * per_second - 1) < _RATE_TOLERANCE:
            remedy = f"The time column seems to be in {unit}: convert it to seconds."
        if abs(ratio / per_second - 1) < _RATE_TOLERANCE:
            remedy = f"Seconds seem to have been read as {unit}: check the format's time_unit."
    raise OwrError(
        f"{file}: the counters gain {radio.tick_hz * ratio:.3g} ticks for each second of time, "
        f"but --tick-hz is {radio.tick_hz:.6g}. {remedy}"
    )
