"""Open the truth, in the anchors' frame and at the antenna."""

from collections.abc import Sequence
from dataclasses import dataclass
from typing import Literal

import numpy as np

from owrcli.assessment.reporting.alignment import Align
from owrcli.assessment.reporting.fixes import TimeOffset
from owrcli.common import allowed
from owrcli.errors import OwrError
from owrcli.formats.batches import Reader
from owrcli.formats.columns.layout import TableRequest
from owrcli.formats.containers.typed import TableInput
from owrcli.formats.opening import open_table
from owrcli.formats.options import Reading
from owrcli.formats.tables import TRUTH
from owrcli.recording.truth.frame import TruthAxes
from owrcli.recording.truth.stored import StoredTruth

Arm = Sequence[float] | Literal["auto"] | None


@dataclass(frozen=True, kw_only=True)
class TruthOptions:
    """Each is the option of that name."""

    truth: TableInput | None = None
    truth_unit: str = "m"
    truth_axes: str = "x,y,z"
    lever_arm: Arm = None
    align: Align | None = None
    time_offset: TimeOffset = 0.0
    max_gap: float | None = None

    def __post_init__(self) -> None:
        TruthAxes(self.truth_unit, self.truth_axes)
        allowed.UPPER_LIMIT.check_optional("max_gap", self.max_gap)
        if self.time_offset != "auto":
            allowed.TIME_OFFSET_S.check("time_offset", self.time_offset)
        if self.lever_arm is not None and not self.fits_arm:
            allowed.COORDINATE_M.check_each("lever_arm", self.lever_arm, allowed.ARM_EXAMPLE)
        is_given = {
            "--align": bool(self.align),
            "--time-offset": self.time_offset != 0,
            "--lever-arm": self.lever_arm is not None,
        }
        for option, given in is_given.items():
            if given and self.truth is None:
                raise OwrError(f"{option} moves the fixes against the truth. Give --truth too.")

    @property
    def fits_arm(self) -> bool:
        return isinstance(self.lever_arm, str) and self.lever_arm == "auto"


def read_truth(wanted: TruthOptions, reading: Reading) -> StoredTruth | None:
    return store_truth(open_truth(wanted, reading), wanted, reading)


def open_truth(wanted: TruthOptions, reading: Reading) -> Reader | None:
    return (
        None if wanted.truth is None else open_table(wanted.truth, TableRequest([TRUTH]), reading)
    )


def store_truth(
    reader: Reader | None, wanted: TruthOptions, reading: Reading
) -> StoredTruth | None:
    if reader is None:
        return None
    if reader.in_degrees and reading.origin is None and wanted.align is None:
        reader.close()
        raise OwrError(
            f"{reader.name} is in degrees, and the site is in metres. Say where x = 0, y = 0 is "
            "with --origin LAT,LON (x east, y north), or give --align rigid."
        )
    # What a file states of itself stands in for the defaults.
    unit = "m" if reader.states_units else wanted.truth_unit
    axes = wanted.truth_axes
    if axes == TruthAxes().axes and reader.up != "z":
        axes = f"{reader.up}-up"
    truth = StoredTruth(reader, reading.reporter, wanted.max_gap, TruthAxes(unit, axes))
    if wanted.lever_arm is None or wanted.fits_arm:
        return truth
    return truth.with_arm(np.array(wanted.lever_arm, dtype=float))
