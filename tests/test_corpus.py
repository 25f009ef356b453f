"""The gate on real recordings: the corpus's own script scores `owr track`, pooled by site."""

import runpy
import sys
from pathlib import Path

import pytest

from tests.support import shared

# The least and the most of each figure. docs/results.md says what they mean.
LIMITS = {
    "plain": {
        "placed": (0.97, 1),
        "ok": (0.76, 1),
        "misleading": (0, 0.005),
        "cover": (0.90, 1),
        "slack": (0, 1.6),
        "h_rms": (0, 0.93),
        "v_rms": (0, 0.79),
    },
    "calibrated": {
        "placed": (0.95, 1),
        "misleading": (0, 0.006),
        "cover": (0.93, 1),
        "slack": (0, 1.7),
        "h_rms": (0, 0.86),
        "v_rms": (0, 0.75),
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
