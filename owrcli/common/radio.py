"""A radio's counter, and exact arithmetic on its wrapping ticks."""

import math
from dataclasses import dataclass, replace

import numpy as np

from owrcli.common import allowed
from owrcli.common.arrays import Floats, Ints
from owrcli.errors import OwrError

# Crystals are sold to 20 or 40 ppm, so two clocks further apart than this are not both sound.
MAX_RELATIVE_OFFSET = 250e-6
# DW1000 and DW3000 radios ignore the low nine bits of a delayed send's time.
SEND_STEP_TICKS = 512
# A host's clock and a crystal agree far better than this.
RATE_TOLERANCE = 0.02
# Stamps are held in this many bits. A counter as wide never wraps within a log.
_WIDEST_BITS = 64


@dataclass(frozen=True)
class Radio:
    """A counter's rate and width (64 bits: it never wraps), and the speed of light."""

    name: str
    tick_hz: float
    counter_bits: int
    light_m_s: float

    @property
    def tick_m(self) -> float:
        return self.light_m_s / self.tick_hz

    @property
    def wraps(self) -> bool:
        return self.counter_bits < _WIDEST_BITS

    @property
    def wrap_s(self) -> float:
        return math.ldexp(1.0, self.counter_bits) / self.tick_hz

    def signed(self, ticks: Ints) -> Ints:
        """Reduce a difference of stamps to within half a wrap of zero."""
        spare_bits = _WIDEST_BITS - self.counter_bits
        ticks = ticks << spare_bits
        ticks >>= spare_bits
        return ticks

    def wrapped(self, ticks: Ints) -> Ints:
        """Return what the counter shows after this many ticks."""
        bits = min(self.counter_bits, _WIDEST_BITS - 1)  # the top bit is the sign
        return ticks & ((1 << bits) - 1)

    def to_ticks(self, time_s: Floats) -> Ints:
        return (time_s * self.tick_hz).astype(np.int64)

    def unwrap(self, ticks: Ints, about_s: Floats) -> Ints:
        """Add the whole wraps that bring `ticks` closest to `about_s` seconds."""
        expected = self.to_ticks(about_s)
        unwrapped = self.signed(ticks - expected)
        unwrapped += expected
        return unwrapped

    def spelled_hz(self, ratio: float) -> str:
        """Spell this rate times `ratio`: exactly, if it is a DW1000's with low bits dropped."""
        found_hz = self.tick_hz * ratio
        known_hz = RADIOS["dw1000"].tick_hz
        exact_hz = known_hz * 2.0 ** np.rint(np.log2(found_hz / known_hz))
        near = abs(found_hz / exact_hz - 1) < RATE_TOLERANCE
        return f"{exact_hz:.0f}" if near else f"{found_hz:.4g}"


_DW_TICK_HZ = 128 * 499.2e6
_LIGHT_IN_AIR_M_S = 299_702_547.0

RADIOS = {
    "dw1000": Radio("dw1000", tick_hz=_DW_TICK_HZ, counter_bits=40, light_m_s=_LIGHT_IN_AIR_M_S),
    "dw3000": Radio("dw3000", tick_hz=_DW_TICK_HZ, counter_bits=40, light_m_s=_LIGHT_IN_AIR_M_S),
    "paper": Radio("paper", tick_hz=64e9, counter_bits=64, light_m_s=3e8),
}


def choose_radio(
    name: str = "dw1000", tick_hz: float | None = None, counter_bits: int | None = None
) -> Radio:
    """Return a known radio, with its tick rate or counter width replaced where given."""
    if name not in RADIOS:
        raise OwrError(f'There is no radio "{name}". Choose one of {", ".join(RADIOS)}.')
    allowed.TICK_HZ.check_optional("tick_hz", tick_hz)
    allowed.COUNTER_BITS.check_optional("counter_bits", counter_bits)
    radio = RADIOS[name]
    return replace(
        radio, tick_hz=tick_hz or radio.tick_hz, counter_bits=counter_bits or radio.counter_bits
    )


def swap_bytes(ticks: Ints, count: int) -> Ints:
    """Reverse the order of each stamp's low `count` bytes."""
    spare_bits = np.uint64(_WIDEST_BITS - 8 * count)
    return np.asarray((ticks.astype(np.uint64).byteswap() >> spare_bits).astype(np.int64))
