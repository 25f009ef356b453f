"""What a run's positions and errors show to be wrong."""

from collections.abc import Iterator, Mapping, Sequence

import numpy as np

from owrcli.assessment.reporting.document import AnchorResiduals, Run
from owrcli.common.findings import SERIOUS, WARNING, Finding, catalogue
from owrcli.common.text import counted, length, listing
from owrcli.formats.anchors import Anchors
from owrcli.formats.calibration import Calibration

# While the truth is in doubt, so is every error.
_OF_TRUTH = ("few_matched", "truth_differs", "far_from_truth", "truth_time", "no_ok_status")
_LEAST_AVAILABILITY = 0.95
_BLOCKED_SHARE = 0.1
# A steady offset counts if it is this share of the mean square error, and more than this.
_BIAS_SHARE = 1 / 3
_LEAST_BIAS_M = 0.03
_LEAST_WITHIN_SIGMA = 0.8
_POOR_HEIGHT_RATIO = 3.0
# Anchors whose heights differ by less than this are not yet mounted high and low.
_LEVEL_M = 1.0


def of_run(
    run: Run,
    anchors: Anchors | None,
    residuals: Mapping[str, AnchorResiduals],
    site: Calibration | None,
    said: Sequence[Finding],
) -> Iterator[Finding]:
    """Add to what the earlier stages have `said`, without repeating them."""
    codes = {finding.code for finding in said}
    yield from _availability(run, codes)
    if "blocked_anchor" not in codes:
        yield from _blocked(run, residuals, site)
    if not any(f.code in _OF_TRUTH and f.text.startswith(f"{run.name}:") for f in said):
        yield from _steady_errors(run)
        if "poor_height" not in codes:
            yield from _height(run, anchors)


def _availability(run: Run, codes: set[str]) -> Iterator[Finding]:
    status, count = next(iter(run.counts.unsolved.items()), ("", 0))
    if run.availability < _LEAST_AVAILABILITY and status not in codes:
        action = catalogue().get(status, {}).get("action", "")
        yield Finding(
            "availability",
            f"{1 - run.availability:.0%} of the rows have no position, and "
            f"{count / run.counts.frames:.0%} are {status}. {action}".rstrip(),
            level=SERIOUS if run.availability < 0.5 else WARNING,
            action=action,
        )


def _blocked(
    run: Run, residuals: Mapping[str, AnchorResiduals], site: Calibration | None
) -> Iterator[Finding]:
    """Residuals give the share of an anchor's own measurements, and fixes only that of all rows."""

    def described(name: str) -> str:
        place_m = residuals[name].longest_at if name in residuals else None
        where = f", most near x {place_m[0]:z.1f}, y {place_m[1]:z.1f}" if place_m else ""
        return f"{name} ({shares[name]:.0%}{where})"

    shares = {name: one.left_out_share or 0 for name, one in (residuals or run.anchors).items()}
    worst = sorted((n for n in shares if shares[n] > _BLOCKED_SHARE), key=lambda n: -shares[n])
    if not worst:
        return
    seen = f"The tags' path is often blocked to anchor {listing(map(described, worst), 3)}"
    action = "Raise or move each, so that it sees the tags."
    if len(worst) > max(len(shares) / 2, 3):
        seen = (
            f"The paths to {len(worst)} of the {len(shares)} anchors are blocked or reflected at "
            f"times, most of all to {listing(map(described, worst[:2]))}"
        )
        action = "Look for clutter all round, or for a body or vehicle that shades the tag."
    if long := [link for link in (site.links if site else ()) if "long" in link.faults]:
        seen += f", and {counted(len(long), 'link')} between anchors read long too"
    yield Finding("blocked", f"{seen}. {action}", action=action)


def _steady_errors(run: Run) -> Iterator[Finding]:
    axes = {name: axis for name, axis in run.axes.items() if name != "z" or not run.fixed_height}
    whole = (not run.fixed_height and run.errors.spatial) or run.errors.horizontal
    bias_m = sum(axis.bias**2 for axis in axes.values()) ** 0.5
    shares = [axis.within_sigma for axis in axes.values() if axis.within_sigma is not None]
    if whole and bias_m > max(_LEAST_BIAS_M, _BIAS_SHARE**0.5 * whole.rms):
        worst = max(axes, key=lambda name: abs(axes[name].bias))
        yield Finding(
            "bias",
            f"A steady {length(bias_m)}, mostly in {worst}, is much of the error. Check the survey "
            "and --lever-arm; owr calibrate --truth learns the rest.",
        )
    elif shares and min(shares) < _LEAST_WITHIN_SIGMA:
        yield Finding(
            "lasting_errors",
            f"Only {min(shares):.0%} of the errors on one axis are within the fixes' own 95% "
            "bounds, so they last. owr calibrate --truth learns those that depend on the place.",
        )


def _height(run: Run, anchors: Anchors | None) -> Iterator[Finding]:
    flat, up = run.errors.horizontal, run.errors.vertical
    if flat and up and not run.fixed_height and up.p95 > _POOR_HEIGHT_RATIO * flat.p95:
        is_level = anchors is not None and np.ptp(anchors.position_m[:, 2]) < _LEVEL_M
        action = "Mount anchors both high and low." if is_level else ""
        remedy = f"{action} If the tags' height is known, give --height.".lstrip()
        yield Finding(
            "height",
            f"Height ({length(up.p95)} at p95) is far worse than the place on the floor "
            f"({length(flat.p95)}). {remedy}",
            action=action,
        )
