"""The calibration, as it is saved."""

from dataclasses import dataclass, field
from typing import Annotated

import numpy as np

from owrcli.arrays import Floats
from owrcli.context import Finding
from owrcli.radio import Radio

VERSION = 2

Number = float | None


@dataclass(frozen=True, kw_only=True)
class AnchorCalibration:
    """One anchor. A figure that the log cannot determine is null."""

    state: Annotated[str, "reference, ok, misplaced, apart (from the reference) or silent."] = "ok"
    offset_ppm: Annotated[Number, "Positive when it runs faster than the reference."] = None
    offset_sigma_ppm: Annotated[Number, "Includes how far it wandered during the log."] = None
    drift_ppm_min: Annotated[Number, "The offset's trend, in ppm a minute."] = None
    delay: Annotated[Number, "Its share of a two-way range (m)."] = None
    delay_sigma: Annotated[Number, "The delay's standard deviation (m)."] = None
    bias: Annotated[Number, "How late blinks still arrive after the delay (m)."] = None
    bias_sigma: Annotated[Number, "The standard deviation of what is left after that (m)."] = None
    bias_from: Annotated[str | None, "truth; or blinks or ranges, from their misfits."] = None
    residual: Annotated[Number, "The scatter of its frames about the fitted clocks (m)."] = None
    frames: Annotated[int, "Frames that it sent or heard and that were used."] = 0
    restarts: Annotated[int, "How often its counter restarted."] = 0
    position: Annotated[list[float] | None, "Where the anchors file put it (m)."] = None
    suggested_position: Annotated[list[float] | None, "Where its ranges put it instead."] = None


@dataclass(frozen=True)
class TagCalibration:
    """A tag that ranges."""

    delay: Annotated[float, "Its share of a two-way range (m)."]
    delay_sigma: Annotated[float, "The delay's standard deviation (m)."]


@dataclass(frozen=True, kw_only=True)
class LinkCalibration:
    """Two anchors, of which at least one heard the other."""

    a: str
    b: str
    range: Annotated[Number, "The two-way range with both delays (m); null if one-way."] = None
    distance: Annotated[Number, "The surveyed distance (m)."] = None
    excess: Annotated[Number, "range - distance - both delays (m)."] = None
    jitter: Annotated[Number, "The scatter of its frames about the fitted clocks (m)."] = None
    loss: Annotated[Number, "The share of frames lost, if they keep a steady beat."] = None
    outliers: Annotated[Number, "The share of frames far from the rest."] = None
    frames: int = 0
    suspect: Annotated[bool, "Whether it has a fault."] = False
    faults: Annotated[list[str], "long, short, jitter, flips, loss, tx_rounding."] = field(
        default_factory=list
    )


@dataclass(frozen=True)
class AbsoluteOffset:
    """The reference's own offset, by the paper's equations 4 to 6."""

    offset_ppm: float
    sigma_ppm: float
    used: Annotated[bool, "Only where the sigma beats the crystals' tolerance."]


@dataclass(frozen=True, kw_only=True)
class Calibration:
    """What owr calibrate found out about a site."""

    version: int
    radio: Radio
    reference: Annotated[str, "The anchor that offsets are measured against."]
    anchors: dict[str, AnchorCalibration]
    links: list[LinkCalibration] = field(default_factory=list)
    tags: dict[str, TagCalibration] = field(default_factory=dict)
    made_from: Annotated[str, "log, differences or ranges: what its biases apply to."] = "log"
    exchanges: Annotated[int, "Double-sided exchanges found in the log."] = 0
    absolute: AbsoluteOffset | None = None
    findings: list[Finding] = field(default_factory=list)


def blank_calibration(ids: list[str], radio: Radio, made_from: str = "log") -> Calibration:
    anchors = dict.fromkeys(ids, AnchorCalibration())
    reference = ids[0] if ids else ""
    return Calibration(
        version=VERSION, radio=radio, reference=reference, anchors=anchors, made_from=made_from
    )


def column(calibration: Calibration, ids: list[str], name: str) -> Floats:
    """Return one figure for each of these anchors, NaN where it is unknown."""
    blank = AnchorCalibration()
    return np.array([getattr(calibration.anchors.get(n, blank), name) for n in ids], dtype=float)
