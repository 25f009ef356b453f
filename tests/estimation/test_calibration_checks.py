"""What a calibration reports or refuses, and the near misses that it must let pass."""

from dataclasses import replace
from types import SimpleNamespace

import numpy as np
import pytest

import owrcli
from owrcli.common.radio import RADIOS
from owrcli.common.reporter import Reporter
from owrcli.estimation.calibration import links, saved
from owrcli.formats.calibration import blank_calibration
from tests.estimation.test_solvers import SITE
from tests.walks import HIGH_AND_LOW, walk

DW1000 = RADIOS["dw1000"]


def test_a_link_is_not_unsteady_only_because_the_others_are_very_quiet():
    pairs = SimpleNamespace(
        sigma_m=np.full(4, 0.01),
        jitter_m=np.array([0.01, 0.01, 0.01, 0.08]),
        frames=np.full(4, 100.0),
        sent=np.full(4, 100.0),
        outliers=np.zeros(4),
        uneven_sends=np.zeros(4, dtype=bool),
    )
    assert links.link_faults(pairs, np.zeros(4), 0.02) == [[]] * 4


def test_a_calibration_made_at_another_tick_rate_is_refused():
    radio = replace(DW1000, tick_hz=DW1000.tick_hz * 1.001)
    with pytest.raises(owrcli.OwrError, match="Give the same --radio"):
        saved.check_site(blank_calibration(SITE.ids, DW1000), "c.json", SITE, radio, Reporter())


def test_ranges_that_a_delay_misfits_show_no_spacing_in_time():
    site = walk(HIGH_AND_LOW, 2, span_s=30, spacing_s=1e-9)
    site = replace(site, time_s=np.round(site.time_s, 2))
    assert "share one time" not in site.plus(np.where(site.anchor < 2, 0.3, 0.0)).solved()[1]
