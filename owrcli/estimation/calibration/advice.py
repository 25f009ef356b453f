"""Say what a recording adds to the delays that were known, or where it disagrees with them."""

from collections.abc import Iterator

import numpy as np

from owrcli.common.arrays import Floats
from owrcli.common.findings import Finding
from owrcli.common.reporter import Reporter
from owrcli.common.text import listing
from owrcli.estimation.calibration.saved import SavedCalibration
from owrcli.estimation.site.posterior import SiteFit
from owrcli.formats.calibration import Calibration, column

# A delay is named from this size; a saved one that has changed, from half of it.
_NOTABLE_M = 0.2


def _listed(ids: list[str], delay_m: Floats, least_m: float) -> str:
    rows = np.flatnonzero(np.abs(delay_m) > least_m)
    return listing(f"{ids[n]} ({delay_m[n]:+.2f} m)" for n in rows) if len(rows) else ""


def on_delays(
    fit: SiteFit, before: Calibration, after: Calibration, saved: SavedCalibration | None
) -> Iterator[Finding]:
    """Say what the tags' measurements added to the calibration that they were corrected by."""
    ids, ranges = list(after.anchors), fit.seen.is_range.any()
    added_m = column(after, ids, "bias") - np.nan_to_num(column(before, ids, "bias"))
    if ranges:
        added_m += np.median(fit.state.delay_m[len(ids) :])
        added_m *= np.isnan(column(after, ids, "delay")) | bool(saved)
    added_m[fit.model.blocked | (np.abs(added_m) < 2 * column(after, ids, "bias_sigma"))] = 0
    if saved and (shown := _listed(ids, added_m, _NOTABLE_M / 2)):
        yield Finding(
            "stale_calibration",
            f"This recording disagrees with {saved.file} at {shown}, so that is corrected. The "
            "site has changed, or the calibration covered another part of it. Calibrate again.",
        )
    elif not saved and (shown := _listed(ids, added_m, _NOTABLE_M)):
        kind = "ranges" if ranges else "blinks"
        yield Finding(
            f"bias_from_{kind}",
            f"The {kind} show a delay at {shown}, which is taken off. The firmware may lack its "
            "antenna delays, but a wrong survey can look the same. owr calibrate --truth checks.",
        )


def on_a_changed_room(saved: SavedCalibration, how: str, reporter: Reporter) -> None:
    text = f"This recording disagrees with the biases that {saved.file} learnt from truth"
    reporter.warn("stale_calibration", f"{text}, {how} Calibrate again.")
