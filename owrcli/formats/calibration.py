"""The calibration, as it is saved.

The first line of each class's docstring, and each `Annotated` text, are published in its schema.
"""

from dataclasses import dataclass, field
from os import PathLike
from typing import Annotated, Literal

import numpy as np

from owrcli.common.arrays import Floats, Ints
from owrcli.common.findings import Finding
from owrcli.common.radio import Radio
from owrcli.formats.documents import NotebookView
from owrcli.formats.files.guard import FileGuard
from owrcli.formats.writing.writer import write_json

# The version of the saved file that this owr writes.
VERSION = 4

Number = float | None
# What a surface of the bias may depend on, and how many coordinates each of its centres then has.
SurfaceInputs = Literal["path", "direction", "distance", "power"]
SURFACE_DIMENSIONS = {"path": 4, "direction": 3, "distance": 1, "power": 1}


@dataclass(frozen=True, kw_only=True)
class AnchorCalibration:
    """One anchor. A figure that the log cannot determine is null."""

    state: Annotated[str, "reference, ok, misplaced, suspect, apart (unlinked) or silent."] = "ok"
    offset_ppm: Annotated[Number, "Positive when it runs faster than the reference."] = None
    offset_sigma_ppm: Annotated[Number, "Includes how far it wandered during the log."] = None
    drift_ppm_min: Annotated[Number, "The offset's trend, in ppm a minute."] = None
    delay: Annotated[Number, "Its share of a two-way range (m)."] = None
    delay_sigma: Annotated[Number, "The delay's standard deviation (m)."] = None
    bias: Annotated[Number, "How late blinks still arrive after the delay (m)."] = None
    bias_sigma: Annotated[Number, "The standard deviation of what is left after that (m)."] = None
    bias_from: Annotated[str | None, "truth; or blinks or ranges, from their misfits."] = None
    noise: Annotated[Number, "The scatter of its clear measurements about the truth (m)."] = None
    residual: Annotated[Number, "The scatter of its frames about the fitted clocks (m)."] = None
    wander: Annotated[Number, "The random walk of its clock's frequency (m/s^1.5)."] = None
    frames: Annotated[int, "Frames that it sent or heard and that were used."] = 0
    restarts: Annotated[int, "How often its counter restarted."] = 0
    position: Annotated[list[float] | None, "Where the anchors file put it (m)."] = None
    suggested_position: Annotated[list[float] | None, "Where its ranges put it instead."] = None


@dataclass(frozen=True)
class Detectable:
    """The least mistake in an anchor's entry that would have shown. Null if it is unchecked."""

    floor: Annotated[Number, "Sideways, in the direction that shows least (m)."] = None
    height: Annotated[Number, "Up or down (m)."] = None


@dataclass(frozen=True, kw_only=True)
class Conditions:
    """How the site treated the tags' signals, which owr plan --like takes to another."""

    noise: Annotated[float, "The error that is new in each measurement (m)."]
    lasting: Annotated[float, "The error that lasts, as far as residuals show it (m)."]
    blocked: Annotated[float, "The share of paths that were blocked."]
    reach: Annotated[float, "How far tags were heard (m)."]
    reach_is_limit: Annotated[bool, "If false, the site was too small to show more."]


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

    @property
    def ends(self) -> frozenset[str]:
        """The two anchors, whichever way round they are listed."""
        return frozenset((self.a, self.b))


@dataclass(frozen=True)
class AbsoluteOffset:
    """The reference's own offset, by the paper's equations 4 to 6."""

    offset_ppm: float
    sigma_ppm: float
    used: Annotated[bool, "Only where the sigma beats the crystals' tolerance."]


@dataclass(frozen=True)
class Correction:
    """For one radio."""

    ticks: Annotated[int, "Add this to both the transmit and the receive antenna delay."]
    sigma: Number


@dataclass(frozen=True)
class Firmware:
    """Corrections to the antenna-delay registers, in their own unit of 15.65 ps."""

    anchors: dict[str, Correction]
    tags: dict[str, Correction]
    only_sums: Annotated[bool, "Only each tag's and anchor's sum is known, so apply them all."]


@dataclass(frozen=True, kw_only=True)
class Surface:
    """A smooth part of the bias: the sum of weight * exp(-|inputs / width - centre|^2 / 2)."""

    anchor: Annotated[str | None, "Null if all anchors share it."]
    of: Annotated[
        SurfaceInputs, "The unit vector to the tag, log distance, or dBm; path: the first two."
    ]
    width: Annotated[float, "In a path, log distance counts a quarter as much."]
    size: Annotated[float, "The standard deviation of this part, far from any centre (m)."]
    centres: Annotated[list[float], "One after another, in widths."]
    weights: Annotated[list[float], "One for each centre (m)."]


@dataclass(frozen=True)
class PowerLaw:
    """How weak a blocked path is. Clear ones have level - slope * log10(distance) dBm."""

    levels: Annotated[dict[str, float], "For each anchor (dBm)."]
    slope: float
    even: Annotated[float, "This many dB weaker, the power says nothing either way."]
    odds: Annotated[float, "What each dB more adds to the log odds of a blocked path."]


@dataclass(frozen=True, kw_only=True)
class TruthCalibration:
    """What a run with truth showed, beyond each anchor's constant bias."""

    model: Annotated[str, "The one that was kept, of those in held_out."]
    held_out: Annotated[dict[str, float], "Each model's RMS error in a clear measurement (m)."]
    fixes_before: Annotated[Number, "The median error of fixes without it (m)."] = None
    fixes_after: Annotated[Number, "And with it, on held-out stretches (m)."] = None
    low: Annotated[list[float], "One corner of the box that the truth stayed in (m)."]
    high: list[float]
    covered: Annotated[float, "The share of the floor among the anchors within 1 m of the truth."]
    positions: Annotated[dict[str, list[float]], "The survey that these refer to (m)."]
    blocked: Annotated[float, "The share of the run's measurements that seemed blocked."] = 0.0
    surfaces: list[Surface] = field(default_factory=list)
    power: PowerLaw | None = None


@dataclass(frozen=True, kw_only=True)
class Calibration(NotebookView):
    """What owr calibrate found out about a site."""

    version: int
    radio: Radio
    reference: Annotated[str, "The anchor that offsets are measured against."]
    anchors: dict[str, AnchorCalibration]
    links: list[LinkCalibration] = field(default_factory=list)
    tags: dict[str, TagCalibration] = field(default_factory=dict)
    scale: Annotated[float, "The share by which every distance reads long."] = 0.0
    learnt: TruthCalibration | None = None
    drift_wander: Annotated[Number, "The random walk of the clocks' drift (m/s^2.5)."] = None
    made_from: Annotated[str, "log, differences or ranges: what its biases apply to."] = "log"
    exchanges: Annotated[int, "Double-sided exchanges found in the log."] = 0
    absolute: AbsoluteOffset | None = None
    firmware: Firmware | None = None
    detectable: Annotated[dict[str, Detectable], "By anchor."] = field(default_factory=dict)
    conditions: Conditions | None = None
    findings: list[Finding] = field(default_factory=list)

    def save(self, path: str | PathLike[str]) -> None:
        """Write the file that `owr calibrate -o` would, for `--calibration` to read."""
        FileGuard().writes(path)
        write_json(self, path)


def blank_calibration(ids: list[str], radio: Radio, made_from: str = "log") -> Calibration:
    """Return a calibration that knows nothing of these anchors. The first is its reference."""
    anchors = dict.fromkeys(ids, AnchorCalibration())
    reference = ids[0] if ids else ""
    return Calibration(
        version=VERSION, radio=radio, reference=reference, anchors=anchors, made_from=made_from
    )


def anchor_figures(calibration: Calibration, ids: list[str], name: str) -> Floats:
    """Return one figure for each of these anchors, NaN where it is unknown."""
    blank = AnchorCalibration()
    figures = [getattr(calibration.anchors.get(anchor, blank), name) for anchor in ids]
    return np.array(figures, dtype=float)


def link_table(calibration: Calibration, ids: list[str]) -> tuple[Ints, Ints, Floats]:
    """Return both ends of each link among these anchors, and its range: NaN if it is one-way."""
    code = {name: number for number, name in enumerate(ids)}
    links = [link for link in calibration.links if link.a in code and link.b in code]
    one = np.array([code[link.a] for link in links], dtype=int)
    other = np.array([code[link.b] for link in links], dtype=int)
    range_m = np.array([link.range for link in links], dtype=float)
    return one, other, range_m
