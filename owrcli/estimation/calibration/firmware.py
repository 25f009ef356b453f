"""Each radio's delay as a correction to its antenna-delay registers.

A DW1000 or DW3000 adds its transmit register to each send stamp, and takes its receive register off
each receive stamp (DW1000 User Manual 2.12, registers 0x18 and 0x2E:1804). A range is half a round
trip, so one tick more in both of a radio's registers shortens its ranges by one tick of light:

    correction of each register = the radio's share of a range / 4.69 mm

Ranging sees only the sum of the two registers, and the manual shares that equally between them.
"""

from dataclasses import replace

from owrcli.common.radio import RADIOS
from owrcli.formats.calibration import Calibration, Correction, Firmware

# The unit of the registers.
_TICK_M = RADIOS["dw1000"].tick_m


def with_firmware(calibration: Calibration) -> Calibration:
    """Return the calibration with a correction for each radio whose delay is known.

    The biases of blinks are left out: they show how anchors differ, and not what each adds.
    """
    has_ranges = bool(calibration.tags) or calibration.made_from == "ranges"
    anchors = {}
    for name, anchor in calibration.anchors.items():
        if has_ranges and anchor.bias is not None:
            anchors[name] = _correction((anchor.delay or 0) + anchor.bias, anchor.bias_sigma)
        elif anchor.delay is not None:
            anchors[name] = _correction(anchor.delay, anchor.delay_sigma)
    if not anchors or calibration.radio.name == "paper":
        return calibration
    tags = {name: _correction(tag.delay, tag.delay_sigma) for name, tag in calibration.tags.items()}
    links_show_delays = any(anchor.delay is not None for anchor in calibration.anchors.values())
    firmware = Firmware(anchors=anchors, tags=tags, only_sums=has_ranges and not links_show_delays)
    return replace(calibration, firmware=firmware)


def _correction(delay_m: float, sigma_m: float | None) -> Correction:
    sigma_ticks = None if sigma_m is None else sigma_m / _TICK_M
    return Correction(ticks=round(delay_m / _TICK_M), sigma=sigma_ticks)
