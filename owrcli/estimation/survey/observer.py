"""What a recording gives the site's fit, while the anchors' positions are still in doubt."""

from collections.abc import Callable
from dataclasses import dataclass, replace

import numpy as np

from owrcli.common.arrays import Bools, Floats
from owrcli.common.graph import components
from owrcli.estimation.error_model import ANY_SIZE_M
from owrcli.estimation.fixes.block import unknowns
from owrcli.estimation.site.observations import Links, Observations, solvable_sample
from owrcli.estimation.site.priors import DelayPrior
from owrcli.formats.anchors import Anchors
from owrcli.formats.calibration import Calibration, link_table
from owrcli.recording.clocks.methods import Sync
from owrcli.recording.measurements.model import Measurements

# More measurements than the site's usual sample: in clutter, a smaller one shows in the result.
_FITTED_ROWS = 4_800


@dataclass(frozen=True, kw_only=True)
class Observer:
    """Gives a recording's observations under any guess at where the anchors are.

    The guess matters because a link that was heard only one way is timed by the survey.
    """

    anchors: Anchors  # with 0 for each coordinate that is not known
    links: Links  # the two-way ones, which need no guess
    calibration: Calibration  # what the frames between anchors show without a survey
    sample_tags: Callable[[Anchors], Measurements]
    sync: Sync
    height_m: float | None  # of the tags, if it was given
    is_taped: bool = False  # whether a tape measured the links, so that they have no delays

    def observe(self, position_m: Floats) -> tuple[Observations, DelayPrior]:
        """Return the observations, and their delays' prior, with the anchors at these positions."""
        anchors = replace(self.anchors, position_m=position_m)
        axes = 3 if self.height_m is None else 2
        tags = solvable_sample(self.sample_tags(anchors), axes, len(anchors.ids), _FITTED_ROWS)
        has_spare = tags.sizes > unknowns(tags.clock, axes)
        links = self.links if len(self.links) else Links.of(self.calibration, anchors)
        seen = Observations(links, tags.select(np.flatnonzero(has_spare)))
        return seen, self._delay_prior(seen)

    def _delay_prior(self, seen: Observations) -> DelayPrior:
        """A cable, or a one-way link that was timed by a guess, may add a delay of any size."""
        count = len(self.anchors.ids)
        if self.is_taped:
            return DelayPrior.held(count)
        delays = DelayPrior.of(seen, count)
        if self.sync == "wired":
            any_size = np.arange(count)
        else:
            one, other, _ = link_table(self.calibration, self.anchors.ids)
            linked = np.union1d(one, other)
            any_size = linked[seen.links.counts(count)[linked] == 0]
        fixed_m = delays.fixed_m.copy()
        fixed_m[any_size] = ANY_SIZE_M
        return replace(delays, fixed_m=fixed_m)


def connected_anchors(seen: Observations, anchors: int) -> Bools:
    """Mark the largest set of anchors that are joined by links, or by hearing the same epochs."""
    tags = seen.tags
    rows = np.flatnonzero(np.diff(tags.epoch) == 0)  # those whose next row is of the same epoch
    one = np.append(seen.links.one, tags.anchor[rows])
    other = np.append(seen.links.other, tags.anchor[rows + 1])
    component = components(one, other, anchors)
    return np.asarray(component == np.bincount(component).argmax())
