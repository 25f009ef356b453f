"""Where a fit of the site starts: rough delays, and each epoch's own fix."""

from dataclasses import replace

import numpy as np

from owrcli.common.arrays import MAD_TO_SIGMA, Floats, group_quantile
from owrcli.common.robust import LOW_QUANTILE
from owrcli.estimation.error_model import USUAL_ERROR_M
from owrcli.estimation.fixes.block import dense, like_sized, unknowns
from owrcli.estimation.fixes.choice import solve
from owrcli.estimation.site.equations import link_rows, tag_residuals_m
from owrcli.estimation.site.errors import SiteErrors
from owrcli.estimation.site.observations import Observations, cells, crowds
from owrcli.estimation.site.posterior import State
from owrcli.estimation.site.priors import SiteModel
from owrcli.estimation.site.zones import by_zone
from owrcli.recording.measurements.model import Clock


def _among_the_anchors_m(seen: Observations, model: SiteModel) -> Floats:
    epochs_m = np.zeros((4, len(seen.slot)))
    for space, chosen in by_zone(seen.tags, model.space, model.zones):
        epochs_m[:3, chosen] = space.among(seen.tags)[:, chosen] + space.origin_m[:, None]
    if seen.truth_m is not None:
        epochs_m[:3] = seen.truth_m
    return epochs_m


@np.errstate(all="ignore")
def first_epochs_m(seen: Observations, model: SiteModel, x: Floats) -> Floats:
    """Return each epoch's x, y, z and clock term, on the site that `x` describes."""
    tags, columns, epochs_m = seen.tags, model.columns, _among_the_anchors_m(seen, model)
    value_m = tags.value_m - x[tags.anchor]
    value_m -= seen.is_range * x[columns.anchors + seen.slot[tags.epoch]]
    used = replace(tags, value_m=value_m / (1 + x[columns.scale]))
    used = used.where(~model.blocked[tags.anchor])
    enough = used.sizes >= unknowns(used.clock, model.space.axes)
    enough &= seen.truth_m is None
    for space, chosen in by_zone(seen.tags, model.space, model.zones):
        origin_m, wanted = space.origin_m, enough & np.isin(np.arange(len(enough)), chosen)
        for epochs in like_sized(used.sizes, wanted):
            block = dense(used, epochs, x[columns.position] - origin_m, np.ones(len(used.anchor)))
            solution = solve(replace(block, weight=block.weight / USUAL_ERROR_M**2), space)
            found_m = space.folded(solution.position_m)
            # Ranges cannot run off, and nor have arrival times that fit as well as clear ones do.
            fits = solution.chi2 < solution.dof
            near = space.is_near(found_m)
            near |= (fits & solution.allowed) | (block.clock == Clock.NONE)
            near &= np.isfinite(found_m).all(axis=0)
            epochs_m[:3, epochs[near]] = found_m[:, near] + origin_m[:, None]
    left_m = tag_residuals_m(seen, model, x, epochs_m)
    clock_m = group_quantile(tags.epoch, left_m, len(enough), LOW_QUANTILE)
    epochs_m[3] = clock_m * (tags.clock == Clock.FREE)
    return epochs_m


def rough_delays_m(seen: Observations, model: SiteModel) -> Floats:
    """Return each radio's delay if the tags were, on the whole, in the middle of their anchors."""
    tags, x, links = seen.tags, model.mean.copy(), seen.links
    anchors, radios = model.columns.anchors, model.columns.radios
    epochs_m = _among_the_anchors_m(seen, model)
    if len(links) and links.master is None:
        x[:radios] += np.quantile(link_rows(seen, model, x).residual_m, LOW_QUANTILE) / 2
    else:
        left_m = tag_residuals_m(seen, model, x, epochs_m)
        left_m -= group_quantile(tags.epoch, left_m, len(seen.slot))[tags.epoch]
        x[:anchors] += np.nan_to_num(group_quantile(tags.anchor, left_m, anchors))
    ranges = seen.is_range > 0
    left_m = tag_residuals_m(seen, model, x, epochs_m)[ranges]
    slot = seen.slot[tags.epoch[ranges]]
    x[anchors:radios] += np.nan_to_num(group_quantile(slot, left_m, seen.slots))
    return x[:radios]


def started(
    seen: Observations,
    model: SiteModel,
    delay_m: Floats | None = None,
    epochs_m: Floats | None = None,
    crowd: Floats | None = None,
) -> State:
    """Start at the prior's mean, or at these delays. Fits that are compared share one `crowd`."""
    columns, x = model.columns, model.mean.copy()
    if delay_m is not None:
        x[columns.delay] = delay_m
    if epochs_m is None:
        epochs_m = first_epochs_m(seen, model, x)
    # The least weights that give those delays, and sizes that allow them.
    basis, wanted = model.basis[columns.delay].toarray(), (x - model.mean)[columns.delay]
    weights = basis.T @ np.linalg.solve(basis @ basis.T + 1e-9 * np.eye(len(basis)), wanted)
    sizes = [np.abs(weights[model.block_of == n]).max(initial=1) for n in (0, 1)]
    if crowd is None:
        crowd = crowds(cells(epochs_m[:3]), columns.anchors)
    errors = SiteErrors.usual(1), SiteErrors.usual(columns.anchors)
    return State(model, weights, np.array([*sizes, 1.0]), epochs_m, *errors, crowd)


def misfit_m(seen: Observations, state: State) -> float:
    """Return the scatter of a state's residuals: the tags' or the links', whichever is wider."""
    spare = seen.tags.sizes > unknowns(seen.tags.clock, state.model.space.axes)
    residuals_m = (
        link_rows(seen, state.model, state.x).residual_m,
        tag_residuals_m(seen, state.model, state.x, state.epochs_m)[spare[seen.tags.epoch]],
    )
    return MAD_TO_SIGMA * max([0, *(float(np.median(np.abs(r))) for r in residuals_m if len(r))])
