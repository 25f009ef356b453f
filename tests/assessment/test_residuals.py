"""What planted residuals say of an anchor."""

import numpy as np
import pytest

from owrcli.assessment.reporting.residuals import reflections, summarise_residuals
from owrcli.estimation.residuals import Residuals, StoredResiduals
from owrcli.formats.anchors import Anchors

# A tag stands at three places along x: long at the first two, and briefly at the third.
X_M = np.repeat([0.0, 4.0, 8.0], [100, 100, 3])


def summed(residual_m, x_m=X_M):
    kept = StoredResiduals(["T"], Anchors(["A"], np.zeros((1, 3))))
    first = np.zeros(len(x_m), dtype=int)
    place_m = np.column_stack([x_m, 0 * x_m])
    kept.extend([Residuals(first, np.arange(len(x_m)) / 10, first, residual_m, first > 0, place_m)])
    return summarise_residuals(kept)


def test_one_wild_residual_does_not_decide_where_an_anchor_reads_long():
    residual_m = 0.5 * (X_M == 4)
    residual_m[0] = 1000
    assert summed(residual_m).figures["A"].longest_at[0] == pytest.approx(4, abs=0.3)


def test_nor_does_a_place_with_few_measurements():
    residual_m = 0.5 * (X_M == 4) + 0.8 * (X_M == 8)
    assert summed(residual_m).figures["A"].longest_at[0] == pytest.approx(4, abs=0.3)


def test_a_place_with_one_measurement_is_blank():
    found = summed(np.zeros(202), np.append(X_M[:200], [2.0, 3.0]))
    assert np.isfinite(found.over_floor_m).sum() == 2


def test_wide_noise_is_called_reflections_only_if_it_reads_long():
    noise_m = np.random.default_rng(0).normal(0, 0.4, len(X_M))
    assert list(reflections(summed(noise_m))) == []
    assert len(list(reflections(summed(np.maximum(noise_m, -0.05))))) == 1
