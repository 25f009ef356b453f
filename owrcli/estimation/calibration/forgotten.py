"""Name a tag that is probably an anchor which was left out of the anchors file."""

import numpy as np

from owrcli.common.arrays import Ints
from owrcli.common.context import Context
from owrcli.common.robust import FEWEST_TO_JUDGE, NEARLY_ALL
from owrcli.estimation.fixes.choice import ELSEWHERE_M
from owrcli.estimation.fixes.estimates import plain_fixes_m
from owrcli.estimation.fixes.space import Space
from owrcli.recording.clocks.noise import USUAL_NOISE_M
from owrcli.recording.measurements.model import Measurements
from owrcli.recording.measurements.source import MeasurementSource


def name_forgotten_anchors(
    sample: Measurements, suspects: Ints, source: MeasurementSource, space: Space, context: Context
) -> None:
    """`suspects` are the tags that send as the anchors do."""
    measured = sample.select(np.flatnonzero(np.isin(sample.epochs.tag, suspects)))
    position_m = plain_fixes_m(measured, space, USUAL_NOISE_M)
    for tag in suspects:
        own_m = position_m[(measured.epochs.tag == tag) & ~np.isnan(position_m[:, 0])]
        if len(own_m) < FEWEST_TO_JUDGE:
            continue
        middle_m = np.median(own_m, axis=0)
        if np.quantile(np.linalg.norm((own_m - middle_m)[:, :2], axis=1), NEARLY_ALL) < ELSEWHERE_M:
            context.warn(
                "stamping_tag",
                f"{source.file}: {source.names[tag]} sends as the anchors do, and stands still "
                f"near ({', '.join(f'{v:z.1f}' for v in middle_m)}). It is not in "
                f"{space.anchors.file}, so it is taken for a tag. "
                "If it is an anchor, add its position.",
            )
