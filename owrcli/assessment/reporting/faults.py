"""What a run's positions and errors show to be wrong."""

from collections.abc import Iterator, Mapping, Sequence

import numpy as np

from owrcli.assessment.reporting.document import AnchorResiduals, Run
from owrcli.assessment.reporting.figures import RunFigures
from owrcli.assessment.reporting.outages import LEAST_AVAILABILITY, level_of, time_findings
from owrcli.assessment.reporting.sizes import NEGLIGIBLE_M
from owrcli.common.findings import Finding, catalogue, culprits
from owrcli.common.text import counted, length, listing
from owrcli.estimation.rows import GOOD_HEIGHT_M
from owrcli.formats.anchors import Anchors
from owrcli.formats.calibration import Calibration

# These findings put the truth in doubt, and with it every error.
_DOUBTS_OF_TRUTH = ("few_matched", "truth_differs", "far_from_truth", "truth_time", "no_ok_status")
# An anchor that is left out of more than this share is called often blocked.
_BLOCKED_SHARE = 0.1
# A finding names this many blocked anchors. If there are more, and they are most, it blames none.
_MOST_BLAMED = 3
# A steady offset counts if it is this share of the mean square error.
_BIAS_SHARE = 1 / 3
# The 95% bounds are too narrow if they hold under this share of the errors on an axis.
_LEAST_WITHIN_SIGMA = 0.8
# Height is poor if its p95 is over this many times the horizontal one.
_POOR_HEIGHT_RATIO = 3.0
# Anchors whose heights differ by less than this are not yet mounted high and low.
_LEVEL_M = 1.0


def run_findings(
    figures: RunFigures,
    anchors: Anchors | None,
    residuals: Mapping[str, AnchorResiduals],
    site: Calibration | None,
    earlier: Sequence[Finding],
) -> list[Finding]:
    """Return what the run shows to be wrong, without repeating the `earlier` stages."""
    run = figures.run
    codes = {code for finding in earlier for code in (finding.code, *finding.symptoms)}
    truth_in_doubt = any(
        finding.code in _DOUBTS_OF_TRUTH and finding.text.startswith(f"{run.name}:")
        for finding in earlier
    )
    findings = [*time_findings(run, figures.availability), *_unsolved_rows(run, codes)]
    findings += _blocked_paths(run, residuals, site, culprits(earlier, "blocked"))
    if not truth_in_doubt:
        findings += _steady_errors(run)
        findings += _poor_height(run, anchors)
    return findings


def not_disproved(findings: Sequence[Finding], run: Run) -> list[Finding]:
    """Leave out a doubt about the heights, if the truth shows that they are good."""
    if run.errors.vertical and run.errors.vertical.p95 <= GOOD_HEIGHT_M:
        return [finding for finding in findings if finding.code != "poor_height"]
    return list(findings)


def _unsolved_rows(run: Run, earlier_codes: set[str]) -> Iterator[Finding]:
    """Blame the commonest status of the unsolved rows, unless it has a finding of its own."""
    solved_share = run.counts.solved / run.counts.frames
    if max(run.availability, solved_share) >= LEAST_AVAILABILITY:
        return
    status = max(run.counts.unsolved, key=lambda status: run.counts.unsolved[status])
    if status in earlier_codes:
        return
    share = run.counts.unsolved[status] / run.counts.frames
    action = catalogue().get(status, {}).get("action", "")
    yield Finding(
        "availability",
        f"{1 - solved_share:.0%} of the rows have no position, and "
        f"{share:.0%} are {status}. {action}".rstrip(),
        level=level_of(run),
        action=action,
    )


def _blocked_paths(
    run: Run, residuals: Mapping[str, AnchorResiduals], site: Calibration | None, named: set[str]
) -> Iterator[Finding]:
    """Name the anchors that are often left out, but for those `named` for a fault already.

    Residuals give the share of an anchor's own measurements, and fixes only that of all rows.
    """
    by_anchor = residuals or run.anchors
    shares = {name: figures.left_out_share or 0 for name, figures in by_anchor.items()}
    worst = [name for name in shares if shares[name] > _BLOCKED_SHARE and name not in named]
    worst.sort(key=lambda name: -shares[name])
    if not worst:
        return

    described = [_described(name, shares[name], residuals.get(name)) for name in worst]
    is_widespread = len(worst) > max(len(shares) / 2, _MOST_BLAMED)
    if is_widespread:
        seen = (
            f"The paths to {len(worst)} of the {len(shares)} anchors are blocked or reflected at "
            f"times, most of all to {listing(described[:2])}"
        )
        action = "Look for clutter all round, or for a body or vehicle that shades the tag."
    else:
        seen = f"The tags' path is often blocked to anchor {listing(described, _MOST_BLAMED)}"
        action = "Raise or move each, so that it sees the tags."
    long_links = [link for link in site.links if "long" in link.faults] if site else []
    if long_links:
        seen += f", and {counted(len(long_links), 'link')} between anchors read long too"
    yield Finding("blocked", f"{seen}. {action}", action=action, anchors=worst)


def _described(name: str, left_out_share: float, residuals: AnchorResiduals | None) -> str:
    """Return "A3 (12%)", or "A3 (12%, most near x 1.0, y 2.5)"."""
    where = ""
    if residuals and residuals.longest_at:
        x_m, y_m = residuals.longest_at
        where = f", most near x {x_m:z.1f}, y {y_m:z.1f}"
    return f"{name} ({left_out_share:.0%}{where})"


def _steady_errors(run: Run) -> Iterator[Finding]:
    """Tell of a bias that is much of the error, or else of errors that outgrow their sigmas."""
    if run.fixed_height:
        axes = {name: axis for name, axis in run.axes.items() if name != "z"}
        errors = run.errors.horizontal
    else:
        axes = run.axes
        errors = run.errors.spatial or run.errors.horizontal
    bias_m = sum(axis.bias**2 for axis in axes.values()) ** 0.5
    has_good_height = run.errors.vertical is not None and run.errors.vertical.rms <= NEGLIGIBLE_M
    notable = [axis for name, axis in axes.items() if name != "z" or not has_good_height]
    shares = [axis.within_sigma for axis in notable if axis.within_sigma is not None]
    if errors and bias_m > max(NEGLIGIBLE_M, _BIAS_SHARE**0.5 * errors.rms):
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


def _poor_height(run: Run, anchors: Anchors | None) -> Iterator[Finding]:
    horizontal = run.errors.horizontal
    vertical = run.errors.vertical
    if run.fixed_height or horizontal is None or vertical is None:
        return
    if vertical.p95 > max(_POOR_HEIGHT_RATIO * horizontal.p95, GOOD_HEIGHT_M):
        is_level = anchors is not None and np.ptp(anchors.position_m[:, 2]) < _LEVEL_M
        action = "Mount anchors both high and low." if is_level else ""
        remedy = f"{action} If the tags' height is known, give --height.".lstrip()
        if anchors is not None:
            remedy += " owr plan ANCHORS --add 2 says where anchors would help."
        yield Finding(
            "height",
            f"Height ({length(vertical.p95)} at p95) is far worse than the place on the floor "
            f"({length(horizontal.p95)}). {remedy}",
            action=action,
        )
