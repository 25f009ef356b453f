"""The tags that are themselves to blame: their own delay is unlike the others', or it changed."""

from collections.abc import Iterator
from dataclasses import replace

import numpy as np

from owrcli.assessment.diagnosis.timeline import when
from owrcli.common.arrays import group_bounds, take
from owrcli.common.findings import Finding
from owrcli.common.robust import NOISE_SIGMAS
from owrcli.common.text import counted, length, listing
from owrcli.estimation.calibration.site_calibration import SiteCalibration
from owrcli.estimation.calibration.tag_delays import LEAST_SHIFT_M
from owrcli.estimation.timeline.history import SiteHistory
from owrcli.recording.measurements.tag_shifts import TagShifts

# Tags of one kind differ by less than this, even if none is calibrated.
_NOTABLE_DELAY_M = 0.3


def tag_findings(history: SiteHistory) -> Iterator[Finding]:
    """Yield a finding for the tags whose delays changed, and one for those that are always odd."""
    source = history.whole.measurements
    shifts = source.tag_shifts or TagShifts.none()
    steady_m = _odd_delays_m(history.main.site_calibration)
    changed = {}
    for tag in np.unique(shifts.tag):
        own = take(shifts, shifts.tag == tag)
        if np.ptp(own.shift_m) > LEAST_SHIFT_M:
            changed[source.names[tag]] = _joined(own)
        else:
            steady_m[source.names[tag]] = float(np.median(own.shift_m))
    if changed:
        yield _of_changes(changed, history)
    if steady_m:
        shown = listing(f"{name} ({size_m:+.2f} m)" for name, size_m in steady_m.items())
        yield Finding(
            "late_tag",
            f"Some tags have a delay that is unlike the others', and it is taken off: {shown}. "
            "Set the antenna delay in each tag's firmware.",
            tags=list(steady_m),
        )


def _odd_delays_m(site: SiteCalibration) -> dict[str, float]:
    """Return what the site's fit added to each tag's delay, where the usual tag's is unlike it."""
    before = site.evidence.calibration.tags
    tags = site.calibration.tags
    if not tags:
        return {}
    added_m = {name: tag.delay for name, tag in tags.items()}
    for name in before:
        added_m[name] -= before[name].delay
    names = [name for name in site.evidence.source.tags if name in tags]
    names = [name for name in names if name in before or not before]
    if len(names) < 2:
        return {}
    # Of two middle ones, that nearer to no delay is taken for the usual.
    middle_m = np.quantile([added_m[name] for name in names], [0.5], method="lower").tolist()
    middle_m += np.quantile([added_m[name] for name in names], [0.5], method="higher").tolist()
    usual_m = min(middle_m, key=abs)
    return {
        name: added_m[name] - usual_m
        for name in names
        if abs(added_m[name] - usual_m)
        > max(_NOTABLE_DELAY_M, NOISE_SIGMAS * tags[name].delay_sigma)
    }


def _joined(own: TagShifts) -> TagShifts:
    """Return one tag's spells with a shift, each made of the runs that follow on and read alike."""
    is_new = np.abs(np.diff(own.shift_m, prepend=np.inf)) > LEAST_SHIFT_M
    heads, tails = group_bounds(is_new)
    spells = replace(take(own, heads), end_s=own.end_s[tails])
    return take(spells, spells.shift_m != 0)


def _of_changes(spells: dict[str, TagShifts], history: SiteHistory) -> Finding:
    """Word the longest spell of the first tag, and list the other tags."""
    name, *others = spells
    own = spells[name]
    longest = np.argmax(own.end_s - own.start_s)
    size_m = own.shift_m[longest]
    start_s = float(own.start_s[longest])
    end_s = float(own.end_s[longest])
    text = (
        f"Tag {name} reads {length(abs(size_m))} too {'long' if size_m > 0 else 'short'} "
        f"{when(start_s, end_s, history, len(own.tag))}, and that is taken off."
    )
    if others:
        text += (
            f" The delay also changed at {counted(len(others), 'other tag')}: {listing(others)}."
        )
    return Finding(
        "late_tag",
        f"{text} A radio can lose its antenna delay in sleep, so set that again at each wake.",
        tags=list(spells),
        start=start_s,
        end=end_s,
    )
