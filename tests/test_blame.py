"""The gate on the diagnosis: the corpus's own script plants faults and scores `owr run`."""

import runpy
import sys
from pathlib import Path

import pytest

from tests.support import shared

# The least and the most of each figure, on the script's first seed. docs/results.md says what they
# mean. A seed has 72 trials, so one of them is worth 0.014 of a share.
LIMITS = {
    "named": (0.78, 1),
    "exact": (0.68, 1),
    "first": (0.75, 1),
    "framed": (0, 0.03),
    "placed": (0.95, 1),
    "misleading": (0, 0.006),
    "h_ratio": (0, 1.25),
    "false_alarms": (0, 1),
}


@pytest.mark.slow
@pytest.mark.blame
def test_the_pooled_figures_of_the_planted_faults_are_within_their_limits(monkeypatch):
    folder = shared("field-logs")
    monkeypatch.syspath_prepend(folder)  # the script imports its neighbour
    pooled = runpy.run_path(str(folder / "blame.py"))["run"](Path(sys.executable).with_name("owr"))
    missed = {
        name: pooled[name]
        for name, (least, most) in LIMITS.items()
        if not least <= pooled[name] <= most
    }
    assert missed == {}
