"""Where a fit of the site starts: rough delays, and each epoch's own fix."""

from dataclasses import replace

import numpy as np

from owrcli.common.arrays import MAD_TO_SIGMA, Bools, Floats, group_quantile
from owrcli.common.robust import LOW_QUANTILE
from owrcli.estimation.error_model import USUAL_ERROR_M
from owrcli.estimation.fixes.block import Block, dense, like_sized, unknowns
from owrcli.estimation.fixes.choice import solve
from owrcli.estimation.fixes.space import Space
from owrcli.estimation.site.equations import (
    EPOCH_UNKNOWNS,
    link_equations,
    tag_delays_m,
    tag_residuals_m,
)
from owrcli.estimation.site.errors import SiteErrors
from owrcli.estimation.site.observations import Observations, cells, crowds
from owrcli.estimation.site.posterior import State
from owrcli.estimation.site.priors import BlockKind, SiteModel
from owrcli.estimation.site.zones import by_zone
from owrcli.recording.measurements.model import Clock


def initial_state(
    seen: Observations,
    model: SiteModel,
    delay_m: Floats | None = None,
    epochs_m: Floats | None = None,
    crowd: Floats | None = None,
) -> State:
    """Return a state at the prior's mean, or at these delays, with the usual errors.

    Without `epochs_m`, each epoch starts at its own fix. Fits whose costs are to be compared must
    share one `crowd`.
    """
    x = model.mean.copy()
    if delay_m is not None:
        x[model.columns.delay] = delay_m
    if epochs_m is None:
        epochs_m = _first_epochs_m(seen, model, x)
    if crowd is None:
        crowd = crowds(cells(epochs_m[:3]), model.columns.anchors)

    weights = _least_weights(model, x)
    sizes = np.ones(len(BlockKind))
    for kind in (BlockKind.OWN_DELAYS, BlockKind.COMMON_DELAY):  # wide enough for those weights
        sizes[kind] = np.abs(weights[model.block_of == kind]).max(initial=1)
    return State(
        model=model,
        weights=weights,
        sizes=sizes,
        epochs_m=epochs_m,
        link_errors=SiteErrors.usual(1),
        tag_errors=SiteErrors.usual(model.columns.anchors),
        crowd=crowd,
    )


def rough_delays_m(seen: Observations, model: SiteModel) -> Floats:
    """Return each radio's delay if the tags were, on the whole, in the middle of their anchors."""
    tags = seen.tags
    anchors = model.columns.anchors
    radios = model.columns.radios
    x = model.mean.copy()
    epochs_m = _among_the_anchors_m(seen, model)
    if seen.links.are_measured:
        # Every radio gets half of what the clear links are long by.
        x[:radios] += np.quantile(link_equations(seen, model, x).residual_m, LOW_QUANTILE) / 2
    else:
        # Each anchor gets what it is usually later by than the others of its epoch.
        residual_m = tag_residuals_m(seen, model, x, epochs_m)
        residual_m -= group_quantile(tags.epoch, residual_m, len(tags.epochs))[tags.epoch]
        x[:anchors] += np.nan_to_num(group_quantile(tags.anchor, residual_m, anchors))

    # Each tag gets what is then left in its ranges.
    residual_m = tag_residuals_m(seen, model, x, epochs_m)[seen.range_mask]
    slot = seen.slot[tags.epoch[seen.range_mask]]
    x[anchors:radios] += np.nan_to_num(group_quantile(slot, residual_m, seen.slots))
    return x[:radios]


def misfit_m(seen: Observations, state: State) -> float:
    """Return the scatter of a state's residuals: the tags' or the links', whichever is wider."""
    tags = seen.tags
    has_spare = tags.sizes > unknowns(tags.clock, state.model.space.axes)
    of_links_m = link_equations(seen, state.model, state.x).residual_m
    of_tags_m = tag_residuals_m(seen, state.model, state.x, state.epochs_m)[has_spare[tags.epoch]]
    widest_m = 0.0
    for residual_m in (of_links_m, of_tags_m):
        if len(residual_m):
            widest_m = max(widest_m, float(np.median(np.abs(residual_m))))
    return MAD_TO_SIGMA * widest_m


def _least_weights(model: SiteModel, x: Floats) -> Floats:
    """Return the weights of least norm that give the delays in `x`."""
    basis = model.basis[model.columns.delay].toarray()
    wanted_m = (x - model.mean)[model.columns.delay]
    gram = basis @ basis.T + 1e-9 * np.eye(len(basis))  # singular without it, if a delay is held
    return np.asarray(basis.T @ np.linalg.solve(gram, wanted_m))


def _among_the_anchors_m(seen: Observations, model: SiteModel) -> Floats:
    """Return each epoch amid the anchors that heard it, or at its truth, with no clock term."""
    epochs_m = np.zeros((EPOCH_UNKNOWNS, len(seen.tags.epochs)))
    for space, chosen in by_zone(seen.tags, model.space, model.zones):
        epochs_m[:3, chosen] = space.among(seen.tags)[:, chosen] + space.origin_m[:, None]
    if seen.truth_m is not None:
        epochs_m[:3] = seen.truth_m
    return epochs_m


@np.errstate(all="ignore")
def _first_epochs_m(seen: Observations, model: SiteModel, x: Floats) -> Floats:
    """Return each epoch's x, y, z and clock term, on the site that `x` describes."""
    tags = seen.tags
    epochs_m = _among_the_anchors_m(seen, model)
    if seen.truth_m is None:
        _move_to_fixes(epochs_m, seen, model, x)
    residual_m = tag_residuals_m(seen, model, x, epochs_m)
    clock_term_m = group_quantile(tags.epoch, residual_m, len(tags.epochs), LOW_QUANTILE)
    epochs_m[3] = np.where(tags.clock == Clock.FREE, clock_term_m, 0.0)
    return epochs_m


def _move_to_fixes(epochs_m: Floats, seen: Observations, model: SiteModel, x: Floats) -> None:
    """Move each epoch that has a believable fix to it, in place. Blocked anchors are not used."""
    tags = seen.tags
    value_m = tags.value_m - x[tags.anchor] - tag_delays_m(seen, model, x)
    corrected = replace(tags, value_m=value_m / (1 + x[model.columns.scale]))
    corrected = corrected.where(~model.blocked[tags.anchor])
    has_enough = corrected.sizes >= unknowns(corrected.clock, model.space.axes)
    for space, chosen in by_zone(tags, model.space, model.zones):
        anchors_m = x[model.columns.position] - space.origin_m
        in_zone = np.isin(np.arange(len(tags.epochs)), chosen)
        for epochs in like_sized(corrected.sizes, has_enough & in_zone):
            block = dense(corrected, epochs, anchors_m, np.ones(len(corrected.anchor)))
            fix_m, believable = _fixes(block, space)
            epochs_m[:3, epochs[believable]] = fix_m[:, believable] + space.origin_m[:, None]


def _fixes(block: Block, space: Space) -> tuple[Floats, Bools]:
    """Return each epoch's fix under the usual noise, and a mark on those that have not run off."""
    solution = solve(replace(block, weight=block.weight / USUAL_ERROR_M**2), space)
    fix_m = space.folded(solution.position_m)
    # Ranges cannot run off, and nor have arrival times that fit as well as clear ones do.
    of_ranges = block.clock == Clock.NONE
    fits_well = (solution.chi2 < solution.dof) & solution.allowed
    believable = space.is_near(fix_m) | fits_well | of_ranges
    return fix_m, believable & np.isfinite(fix_m).all(axis=0)
