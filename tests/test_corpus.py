"""The gate on real recordings: the corpus's own script scores `owr track`, pooled by site."""

import runpy
import sys
from pathlib import Path

import pytest

from tests.support import shared

# The least and the most of each figure. docs/results.md says what they mean.
LIMITS = {
    "plain": {
        "placed": (0.95, 1),
        "ok": (0.70, 1),
        "misleading": (0, 0.02),
        "cover": (0.88, 1),
        "slack": (0, 1.8),
        "h_rms": (0, 1),
        "v_rms": (0, 0.8),
    },
    "calibrated": {
        "placed": (0.90, 1),
        "misleading": (0, 0.02),
        "cover": (0.88, 1),
        "slack": (0, 2),
        "h_rms": (0, 1.05),
        "v_rms": (0, 1),
    },
}


@pytest.mark.slow
@pytest.mark.corpus
def test_the_pooled_figures_are_within_their_limits():
    folder = shared("field-logs")
    score = runpy.run_path(str(folder / "score.py"))["run"]
    pooled = score(folder / "corpus.csv", Path(sys.executable).with_name("owr"))
    missed = {
        (pool, name): pooled[pool][name]
        for pool, limits in LIMITS.items()
        for name, (least, most) in limits.items()
        if not least <= pooled[pool][name] <= most
    }
    assert missed == {}
