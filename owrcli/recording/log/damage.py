"""Recognise stamps that were damaged on the way from the radio: rounded, reversed or swapped."""

import math

import numpy as np

from owrcli.common.arrays import Ints, changes, group_mean, stable_order
from owrcli.common.radio import SEND_STEP_TICKS, Radio, swap_bytes
from owrcli.errors import OwrError
from owrcli.recording.log.rows import Rows

# Fewer stamps than this are not judged.
_FEWEST_STAMPS = 30

# Stamps were rounded if this share of them are round.
_ROUNDED_SHARE = 0.9
# Stamps under this may have kept every digit.
_LEAST_ROUNDED_TICKS = 1 << 30
# A delayed send is a multiple of 512 ticks, which float32 holds by chance below 2^33.
_LEAST_ROUNDED_SEND_TICKS = 1 << 36
# Fewer stamps than this may share a divisor by chance.
_FEWEST_FOR_DIVISOR = 10
# Rounded stamps end in this many zeros or more; one zero comes by chance too often.
_FEWEST_ZEROS = 2
# A 64-bit stamp cannot end in more.
_MOST_ZEROS = 18
# Sends are on a schedule if this share of their steps are equal.
_SCHEDULED_SHARE = 0.8

# The order of the bytes is judged on a sample of this many receptions.
_ROWS_FOR_BYTE_ORDER = 5_000
# A step under this share of a wrap is a little forwards.
_SMALL_STEP_WRAPS = 0.25
# Stamps in no order go a little forwards at a quarter of their steps, and so under this share.
_DISORDERED_FORWARDS = 0.5
# Rows a little out of order still leave a counter going forwards at this share of its steps.
_LEAST_FORWARDS = 0.75

# Each reception has its own stamp, so this few for each send stamp means swapped columns.
_SWAPPED_RATIO = 0.7


def check_rounding(file: str, rows: Rows, radio: Radio) -> None:
    """Refuse stamps that were rounded and then written out in full."""
    for name, ticks in (("rx_ticks", rows.rx), ("tx_ticks", rows.tx)):
        stamps = np.sort(ticks[ticks >= _LEAST_ROUNDED_TICKS])
        stamps = stamps[changes(stamps)]
        if len(stamps) < _FEWEST_STAMPS:
            continue
        are_sends = name == "tx_ticks"
        if _went_through_float32(stamps, are_sends):
            culprit = "Storing them as float32"
            step_ticks = float(np.spacing(np.float32(stamps[-1])))
        elif _lost_decimal_digits(stamps, are_sends):
            culprit = "A spreadsheet or float32"
            step_ticks = 10.0 ** _usual_zeros(stamps)
        else:
            continue
        raise OwrError(
            f"{file}: the values of {name}, such as {stamps[-1]}, have lost their last digits "
            f"(up to {step_ticks / 2 * radio.tick_m:,.1f} m). {culprit} probably rounded them. Use "
            "the original log, or import the column as text or 64-bit integers."
        )


def _went_through_float32(stamps: Ints, are_sends: bool) -> bool:
    """Return whether float32 holds these sorted stamps exactly, and no schedule explains that."""
    large = stamps[stamps >= _LEAST_ROUNDED_SEND_TICKS] if are_sends else stamps
    if len(large) < _FEWEST_STAMPS or np.mean(large.astype(np.float32) == large) <= _ROUNDED_SHARE:
        return False
    return not are_sends or _coarser_when_larger(stamps)


def _coarser_when_larger(stamps: Ints) -> bool:
    """Return whether the stamps' step grows with their size, as a float's does and no schedule's.

    The stamps are sorted. Those that have the top bit are compared with the rest.
    """
    top_bit = 1 << (int(stamps[-1]).bit_length() - 1)
    larger = stamps[stamps >= top_bit]
    smaller = stamps[stamps < top_bit]
    if min(len(larger), len(smaller)) < _FEWEST_FOR_DIVISOR:
        return False
    return bool(np.gcd.reduce(larger) > np.gcd.reduce(smaller))


def _lost_decimal_digits(stamps: Ints, are_sends: bool) -> bool:
    """Return whether these sorted stamps end in zeros, and no schedule explains that."""
    if _share_ending_in(stamps, _FEWEST_ZEROS) <= _ROUNDED_SHARE:
        return False
    # Sends may be timed for round numbers, but then they are evenly spaced too.
    steps = np.diff(stamps)
    on_schedule = are_sends and np.mean(steps == np.median(steps)) > _SCHEDULED_SHARE
    return not on_schedule


def _usual_zeros(stamps: Ints) -> int:
    """Return the largest number of decimal zeros that most of the stamps end in."""
    return max(zeros for zeros in range(_MOST_ZEROS + 1) if _share_ending_in(stamps, zeros) > 0.5)


def _share_ending_in(stamps: Ints, zeros: int) -> float:
    return float(np.mean(stamps % 10**zeros == 0))


def coarse_receivers(rows: Rows) -> Ints:
    """Return the receivers whose stamps lack their low nine bits."""
    heard = rows.is_reception
    receiver = rows.receiver[heard]
    coarse = group_mean(receiver, rows.rx[heard] % SEND_STEP_TICKS == 0, 0) > _ROUNDED_SHARE
    return np.flatnonzero(coarse & (np.bincount(receiver) >= _FEWEST_STAMPS))


def check_bytes(file: str, rows: Rows) -> None:
    """Refuse stamps that count steadily only with their bytes the other way round."""
    heard = np.flatnonzero(rows.is_reception)[:_ROWS_FOR_BYTE_ORDER]
    heard = heard[stable_order(rows.receiver[heard])]
    same_receiver = ~changes(rows.receiver[heard])[1:]
    if len(heard) < _FEWEST_STAMPS or not same_receiver.any():
        return
    stamps = rows.rx[heard]
    byte_count = math.ceil(int(stamps.max()).bit_length() / 8)

    def share_forwards(ticks: Ints) -> float:
        step_wraps = (np.diff(ticks)[same_receiver] / 256.0**byte_count) % 1
        return float(np.mean((step_wraps > 0) & (step_wraps < _SMALL_STEP_WRAPS)))

    disordered = share_forwards(stamps) < _DISORDERED_FORWARDS
    if disordered and share_forwards(swap_bytes(stamps, byte_count)) > _LEAST_FORWARDS:
        raise OwrError(
            f"{file}: the stamps count steadily only with their {byte_count} bytes the other way "
            "round, so the byte order is wrong. Read it through owr ingest, with "
            'byte_order = "little" in a format description if the low byte comes first.'
        )


def check_swap(file: str, rows: Rows) -> None:
    """Refuse a log whose tx_ticks and rx_ticks are swapped.

    All who hear a frame share its transmit stamp, and each has a receive stamp of its own.
    """
    frames = np.flatnonzero((rows.tx > 0) & (rows.rx > 0))
    distinct_tx = len(np.unique(rows.tx[frames]))
    distinct_rx = len(np.unique(rows.rx[frames]))
    if distinct_tx > _FEWEST_STAMPS and distinct_rx < _SWAPPED_RATIO * distinct_tx:
        raise OwrError(
            f"{file}: receivers of one frame share its rx_ticks and differ in tx_ticks, so the two "
            "columns seem to be swapped. Swap them back."
        )
