"""Summaries of errors and of scatter."""

import numpy as np

from owrcli.common.arrays import Bools, Floats, Ints, changes, group_bounds, stable_order
from owrcli.files.documents import optional
from owrcli.reporting.document import Axis, Errors, Group, Statistics

WITHIN_M = (0.1, 0.3, 1.0)
# ISO/IEC 18305's names for the median and the 95th percentile.
_NAMES = {"horizontal": ("cep", "ce95"), "vertical": ("vep", "ve95"), "spatial": ("sep", "se95")}


def summarise(size_m: Floats) -> Statistics | None:
    if len(size_m := size_m[~np.isnan(size_m)]) == 0:
        return None
    figures = (size_m.mean(), np.sqrt(np.mean(size_m**2)), *np.quantile(size_m, [0.5, 0.95, 1]))
    return Statistics(*map(float, figures))


def sizes_m(error_m: Floats) -> dict[str, Floats]:
    """Return each kind of error's size; NaN where a fix has no truth, or either has no z."""
    horizontal_m, vertical_m = np.hypot(error_m[:, 0], error_m[:, 1]), np.abs(error_m[:, 2])
    return dict(
        zip(_NAMES, (horizontal_m, vertical_m, np.hypot(horizontal_m, vertical_m)), strict=True)
    )


def errors_of(error_m: Floats) -> Errors:
    return Errors(**{kind: summarise(size_m) for kind, size_m in sizes_m(error_m).items()})


def percentiles(errors: Errors) -> dict[str, float]:
    named: dict[str, float] = {}
    for kind, (median, high) in _NAMES.items():
        if found := getattr(errors, kind):
            named |= {median: found.p50, high: found.p95}
    return named


def shares_within(sizes: dict[str, Floats]) -> dict[str, dict[str, float]]:
    known = {kind: size_m[~np.isnan(size_m)] for kind, size_m in sizes.items()}
    return {
        # The nanometre keeps an error of exactly 0.1 m inside, whatever binary made of it.
        kind: {f"{limit_m:g}": float(np.mean(size_m <= limit_m + 1e-9)) for limit_m in WITHIN_M}
        for kind, size_m in known.items()
        if len(size_m)
    }


def axes_of(error_m: Floats, sigma_m: Floats) -> dict[str, Axis]:
    axes = {}
    for name, axis_m, own_m in zip("xyz", error_m.T, sigma_m.T, strict=True):
        if (known := ~np.isnan(axis_m)).any():
            inside = (np.abs(axis_m) <= 1.96 * own_m)[known & (own_m > 0)]
            share = float(inside.mean()) if len(inside) else None
            axes[name] = Axis(float(axis_m[known].mean()), float(axis_m[known].std()), share)
    return axes


def members(label: Ints, chosen: Bools) -> dict[int, Ints]:
    """Return the chosen rows of each label."""
    rows = np.flatnonzero(chosen)
    rows = rows[stable_order(label[rows])]
    bounds = zip(*group_bounds(changes(label[rows])), strict=True)
    return {int(label[rows[head]]): rows[head : tail + 1] for head, tail in bounds}


def group_of(tag: str, position_m: Floats, error_m: Floats) -> Group:
    solved_m = position_m[~np.isnan(position_m[:, 0])]
    centre_m, scatter = np.full(3, np.nan), None
    if len(solved_m):
        centre_m = np.median(solved_m, axis=0)
        scatter = summarise(np.sqrt(np.nansum((solved_m - centre_m) ** 2, axis=1)))
    return Group(
        tag=tag,
        frames=len(position_m),
        solved=len(solved_m),
        matched=int(np.count_nonzero(~np.isnan(error_m[:, 0]))),
        centre=[optional(value) for value in centre_m],
        scatter_p50=scatter.p50 if scatter else None,
        scatter_p95=scatter.p95 if scatter else None,
        errors=errors_of(error_m),
    )
