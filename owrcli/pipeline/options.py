"""What the user may ask of the stages. Each value is checked as it is made."""

from collections.abc import Sequence
from dataclasses import dataclass, replace

import numpy as np

from owrcli.common import allowed
from owrcli.common.radio import Radio, choose_radio
from owrcli.estimation.tracks.trajectory import TrackOptions
from owrcli.formats.calibration import Calibration
from owrcli.formats.containers.typed import TableInput
from owrcli.formats.files.source import PathName
from owrcli.formats.selection import Moment
from owrcli.formats.writing.writer import TableOutput
from owrcli.recording.clocks.methods import Sync


@dataclass(frozen=True)
class LogOptions:
    """How to read and synchronise a log. Without `radio`, it is the calibration's, or dw1000."""

    radio: str | None = None
    tick_hz: float | None = None
    counter_bits: int | None = None
    reference: str | None = None
    calibration: PathName | Calibration | None = None
    sync: Sync = "smooth"
    sync_interval: float | None = None

    def __post_init__(self) -> None:
        allowed.check_choice("sync", self.sync, allowed.SYNC_METHODS)
        allowed.SYNC_INTERVAL_S.check_optional("sync_interval", self.sync_interval)

    def for_the_site(self) -> "LogOptions":
        """The paper's method and the live one only time blinks. A site is judged as a whole."""
        if self.sync in ("paper", "live"):
            return replace(self, sync="smooth")
        return self

    def choose_radio(self, calibrated: Radio | None = None) -> Radio:
        """`calibrated` is the radio of a saved calibration, which stands in for the default."""
        if calibrated is None or self.radio is not None:
            return choose_radio(self.radio or "dw1000", self.tick_hz, self.counter_bits)
        tick_hz = self.tick_hz or calibrated.tick_hz
        counter_bits = self.counter_bits or calibrated.counter_bits
        return choose_radio(calibrated.name, tick_hz, counter_bits)


@dataclass(frozen=True)
class FixOptions:
    """Where tags may be, how sure a fix must be, which rows are wanted, and where residuals go."""

    height_m: float | None = None
    bounds_m: Sequence[float] | None = None
    max_sigma_m: float | None = None
    tags: Sequence[str] = ()
    start: Moment = None
    end: Moment = None
    residuals: PathName | None = None

    @classmethod
    def of(
        cls,
        height: float | None = None,
        bounds: Sequence[float] | None = None,
        max_sigma: float | None = None,
        tags: Sequence[str] = (),
        start: Moment = None,
        end: Moment = None,
        residuals: PathName | None = None,
    ) -> "FixOptions":
        """Check the options of these names, as a user gave them."""
        if bounds is not None:
            corners = np.array(bounds, dtype=object).ravel()  # two corners may come as two lists
            bounds = allowed.BOUND_M.check_each("bounds", corners, allowed.BOUNDS_EXAMPLE)
        return cls(
            height_m=allowed.COORDINATE_M.check_optional("height", height),
            bounds_m=bounds,
            max_sigma_m=allowed.UPPER_LIMIT.check_optional("max_sigma", max_sigma),
            tags=allowed.names(tags),
            start=start,
            end=end,
            residuals=residuals,
        )


@dataclass(frozen=True)
class BodyOptions:
    """The files of --bodies and --odometry."""

    bodies: TableInput | None = None
    odometry: TableInput | None = None

    @property
    def are_given(self) -> bool:
        return self.bodies is not None or self.odometry is not None


@dataclass(frozen=True)
class Request:
    """All that is asked of `locate` or `track`."""

    log: LogOptions
    fixes: FixOptions
    tracks: TrackOptions | None = None  # None asks for a fix from each epoch instead
    bodies: BodyOptions = BodyOptions()
    output: TableOutput | None = None  # for the rows, if they are to be written
    keeps_residuals: bool = False  # even if no file is to hold them
