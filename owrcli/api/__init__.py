"""The public API: a function for each command, and a recording that can be asked many things."""

from owrcli.api.functions import (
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
from owrcli.api.objects import Positions, Recording
from owrcli.assessment.inspection.document import Inspection
from owrcli.assessment.planning.document import Plan
from owrcli.assessment.reporting.document import Report
from owrcli.assessment.timing.document import ClockReport
from owrcli.common.findings import Finding
from owrcli.errors import OwrError, OwrNote, OwrWarning
from owrcli.formats.calibration import Calibration
from owrcli.presentation.views import notebook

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

notebook.register()
