"""From recorded UWB anchor timestamps to positions and an error report.

The names in `__all__` are the public API, and nothing else is. They are imported on first use,
so that `owr --help` does not wait for numpy.
"""

from importlib import import_module
from typing import TYPE_CHECKING, Any

if TYPE_CHECKING:
    from owrcli.api import (
        Calibration,
        ClockReport,
        Finding,
        Inspection,
        OwrError,
        OwrNote,
        OwrWarning,
        Plan,
        Positions,
        Recording,
        Report,
        Simulated,
        calibrate,
        clocks,
        ingest,
        inspect,
        locate,
        plan,
        replay,
        report,
        run,
        simulate,
        survey,
        track,
    )

__version__ = "0.4.0"
__all__ = [
    "Calibration",
    "ClockReport",
    "Finding",
    "Inspection",
    "OwrError",
    "OwrNote",
    "OwrWarning",
    "Plan",
    "Positions",
    "Recording",
    "Report",
    "Simulated",
    "calibrate",
    "clocks",
    "ingest",
    "inspect",
    "locate",
    "plan",
    "replay",
    "report",
    "run",
    "simulate",
    "survey",
    "track",
]


def __getattr__(name: str) -> Any:
    if name in __all__:
        return getattr(import_module("owrcli.api"), name)
    raise AttributeError(f"module 'owrcli' has no attribute {name!r}")


def __dir__() -> list[str]:
    return [*__all__, "__version__"]
