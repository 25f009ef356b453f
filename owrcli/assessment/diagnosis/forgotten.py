"""Name a tag that is probably an anchor which was left out of the anchors file."""

from collections.abc import Iterator

import numpy as np

from owrcli.common.findings import Finding
from owrcli.common.robust import FEWEST_TO_JUDGE, NEARLY_ALL
from owrcli.estimation.fixes.estimates import plain_fixes_m
from owrcli.estimation.fixes.space import Space
from owrcli.recording.clocks.noise import USUAL_NOISE_M
from owrcli.recording.measurements.model import Measurements
from owrcli.recording.measurements.source import MeasurementSource

# Multipath scatters the fixes of a radio that stands still by less than this.
_STILL_M = 0.6


def forgotten_anchors(
    sample: Measurements, source: MeasurementSource, space: Space
) -> Iterator[Finding]:
    """Yield a finding for each tag that sends as the anchors do, and stands still."""
    measured = sample.select(np.flatnonzero(np.isin(sample.epochs.tag, source.like_anchors)))
    position_m = plain_fixes_m(measured, space, USUAL_NOISE_M)
    for tag in source.like_anchors:
        own_m = position_m[(measured.epochs.tag == tag) & ~np.isnan(position_m[:, 0])]
        if len(own_m) < FEWEST_TO_JUDGE:
            continue
        middle_m = np.median(own_m, axis=0)
        away_m = np.linalg.norm((own_m - middle_m)[:, :2], axis=1)
        if np.quantile(away_m, NEARLY_ALL) < _STILL_M:
            place = ", ".join(f"{axis_m:z.1f}" for axis_m in middle_m)
            yield Finding(
                "stamping_tag",
                f"{source.file}: {source.names[tag]} sends as the anchors do, and stands still "
                f"near ({place}). It is not in {space.anchors.file}, so it is taken for a tag. "
                "If it is an anchor, add its position.",
                tags=[source.names[tag]],
            )
