"""What to fix first: the few things that would help a run most, the surest first."""

from collections.abc import Iterator, Sequence

from owrcli.assessment.reporting.blocked import often_blocked
from owrcli.assessment.reporting.document import Run
from owrcli.common.context import Finding
from owrcli.common.text import length, listing
from owrcli.estimation.calibration.findings import WARNINGS
from owrcli.formats.calibration import Calibration

# While the truth is in doubt, so is every error.
_OF_TRUTH = ("few_matched", "truth_differs", "far_from_truth", "truth_time", "no_ok_status")
_OF_SITE = (*WARNINGS, "moved_anchor", "restarts", "unsent_frames")
_LEAST_AVAILABILITY = 0.95
_BLOCKED_SHARE = 0.1
# A steady offset counts if it is this share of the mean square error, and more than this.
_BIAS_SHARE = 1 / 3
_LEAST_BIAS_M = 0.03
_LEAST_WITHIN_SIGMA = 0.8
_POOR_HEIGHT_RATIO = 3.0
_REMEDIES = {
    "insufficient": "Too few anchors hear the tags. Add some, or use owr track.",
    "unsynced": "The anchors' clocks were not related. owr inspect shows the frames between them.",
    "ambiguous": "Two places fit. Clear the blocked paths, or give --bounds or --height.",
    "inconsistent": "Arrivals contradict each other. Check the survey, and use owr track.",
    "imprecise": "The anchors do not surround the tags there. Move or add one.",
    "outside": "They solve where no tag should be. Check --bounds, --height and the survey.",
    "outlier": "They leap from the tag's path, as reflections make them. Use owr track.",
}


def fix_first(run: Run, findings: Sequence[Finding], site: Calibration | None) -> list[Finding]:
    own = [f for f in findings if f.code in _OF_TRUTH and f.text.startswith(f"{run.name}:")]
    of_site = [f for f in (site.findings if site else []) if f.code in _OF_SITE]
    errors = [] if own else _of_errors(run)
    return [*own, *of_site, *_of_blinks(run), *errors]


def _of_blinks(run: Run) -> Iterator[Finding]:
    if run.availability < _LEAST_AVAILABILITY:
        status, count = next(iter(run.counts.unsolved.items()))
        yield Finding(
            "availability",
            f"{1 - run.availability:.0%} of the rows have no position, and "
            f"{count / run.counts.frames:.0%} are {status}. {_REMEDIES.get(status, '')}".rstrip(),
        )
    shares = {name: anchor.left_out_share or 0 for name, anchor in run.anchors.items()}
    if worst := [name for name in often_blocked(run) if shares[name] > _BLOCKED_SHARE]:
        names = listing((f"{name} ({shares[name]:.0%})" for name in worst), 4)
        yield Finding(
            "blocked",
            f"The way to anchor {names} is often blocked. Raise or move each to see the tags.",
        )


def _of_errors(run: Run) -> Iterator[Finding]:
    whole = run.errors.spatial or run.errors.horizontal
    bias_m = sum(axis.bias**2 for axis in run.axes.values()) ** 0.5
    shares = [a.within_sigma for a in run.axes.values() if a.within_sigma is not None]
    if whole and bias_m > max(_LEAST_BIAS_M, _BIAS_SHARE**0.5 * whole.rms):
        axis = max(run.axes, key=lambda name: abs(run.axes[name].bias))
        yield Finding(
            "bias",
            f"A steady {length(bias_m)}, mostly in {axis}, is much of the error. Check the survey "
            "and where the antenna sits on the tag; owr calibrate --truth learns the rest.",
        )
    elif shares and min(shares) < _LEAST_WITHIN_SIGMA:
        yield Finding(
            "lasting_errors",
            f"Only {min(shares):.0%} of the errors on one axis are within the fixes' own 95% "
            "bounds, so they last. owr calibrate --truth learns those that depend on the place.",
        )
    flat, up = run.errors.horizontal, run.errors.vertical
    if flat and up and up.p95 > _POOR_HEIGHT_RATIO * flat.p95:
        yield Finding(
            "height",
            f"Height ({length(up.p95)} at p95) is far worse than the place on the floor "
            f"({length(flat.p95)}). Mount anchors both high and low, or give --height.",
        )
