"""Say in plain words what the site's fit found: mistakes in the survey, and delays."""

from collections.abc import Iterator

import numpy as np

from owrcli.common.arrays import Floats
from owrcli.common.findings import Finding
from owrcli.common.radio import Radio
from owrcli.common.text import listing, naturally
from owrcli.errors import OwrError
from owrcli.estimation.calibration.changes import AnchorChange, find_changes
from owrcli.estimation.calibration.saved import SavedCalibration
from owrcli.estimation.fixes.choice import SAME_PLACE_M
from owrcli.estimation.site.explain import MOST_MISTAKES, Verdict
from owrcli.estimation.site.hypotheses import MOST_SCALE, Explanation, Mistake
from owrcli.estimation.site.posterior import SiteFit, State
from owrcli.estimation.site.rivals import moves_m
from owrcli.formats.anchors import Anchors
from owrcli.formats.calibration import Calibration, anchor_figures
from owrcli.formats.columns.units import ALL_LENGTH_UNITS

# A delay that the tags show is named from this size.
_NOTABLE_DELAY_M = 0.2
# A saved delay is named if it has changed by this much.
_NOTABLE_CHANGE_M = 0.1
# Neither is named if it is within this many of its sigmas, since it may then be noise.
_SIGNIFICANT_SIGMAS = 2

_UNIT_NAMES = {
    "mm": "millimetres",
    "cm": "centimetres",
    "in": "inches",
    "dm": "decimetres",
    "ft": "feet",
    "km": "kilometres",
}


def refuse_another_unit(scale: float, anchors: Anchors, radio: Radio | None) -> None:
    """Raise an error that names the likely unit, if `scale` is too large for a mere scale error.

    `radio` is given if the measurements are of stamps, which a wrong tick rate stretches.
    """
    ratio = 1 + scale
    if abs(ratio - 1) < MOST_SCALE:
        return
    seen = f"{anchors.file}: the radios measure {ratio:.3g} m for each unit between the anchors"
    unit = _nearest_unit(ratio)
    blame_survey = f"so these are not metres ({_UNIT_NAMES[unit]}?). Give --unit anchors={unit}"
    if radio:
        raise OwrError(
            f"{seen}, {blame_survey}. If they are, the tick rate is wrong by that factor. "
            f"Give --tick-hz {radio.spelled_hz(ratio)}."
        )
    if ratio > 1:
        unit = _nearest_unit(1 / ratio)
        raise OwrError(
            f"{seen}, so the measurements are not metres ({_UNIT_NAMES[unit]}?). "
            f"Give --unit range={unit} or --unit difference={unit}."
        )
    raise OwrError(f"{seen}, {blame_survey}.")


def _nearest_unit(length_m: float) -> str:
    """Return the unit that differs from this length by the smallest factor."""
    return min(_UNIT_NAMES, key=lambda name: abs(np.log(ALL_LENGTH_UNITS[name] / abs(length_m))))


def findings(verdict: Verdict, anchors: Anchors) -> Iterator[Finding]:
    """Yield the mistakes of the best explanation, and its rivals.

    `anchors` is the survey as it was given.
    """
    changes = find_changes(verdict.best.fit)
    for change in changes:
        yield _of_change(change, anchors)
    changed = {change.anchor for change in changes}
    mistakes = _real_mistakes(verdict.best)
    for mistake in mistakes:
        is_named_already = mistake.kind == "blocked" and mistake.anchors[0] in changed
        if not is_named_already:
            yield _of_mistake(mistake, verdict, anchors)
    if len(mistakes) >= MOST_MISTAKES:
        yield Finding(
            "many_mistakes",
            f"The search stops at {MOST_MISTAKES} mistakes, and it found that many. Correct them "
            "and run again, or let owr survey find all the anchors.",
        )
    yield from _of_rivals(verdict, anchors)


def _real_mistakes(explanation: Explanation) -> list[Mistake]:
    """Leave out the side of the anchors' plane that the tags are on, which is nobody's mistake."""
    return [mistake for mistake in explanation.mistakes if mistake.kind != "side"]


def _of_change(change: AnchorChange, anchors: Anchors) -> Finding:
    when = "from" if change.agreed_at_first else "until"
    return Finding(
        "moved_anchor",
        f"Anchor {anchors.ids[change.anchor]} disagrees with the others {when} about "
        f"{change.after_s:,.0f} s into the recording, so it counts for little. It was moved then, "
        "or its path was blocked. Check where it stands.",
    )


def _of_mistake(mistake: Mistake, verdict: Verdict, anchors: Anchors) -> Finding:
    state = verdict.fit.state
    claim = _claim(mistake, state, anchors)
    if mistake.kind == "swapped":
        return Finding(
            "swapped_anchors",
            f"{claim} in {anchors.file}: the recording fits only with their positions "
            "exchanged, so it is solved that way. Correct the file.",
        )
    if mistake.kind == "misplaced":
        anchor = mistake.anchors[0]
        move_m = np.linalg.norm(state.position_m[anchor] - anchors.position_m[anchor])
        return Finding(
            "misplaced_anchor",
            f"The recording shows that {claim}, {move_m:.2f} m from its entry in "
            f"{anchors.file}, so it is taken to be there. Measure it again and correct the file.",
        )
    if mistake.kind == "blocked":
        best = verdict.best.fit
        late_m = np.median(best.residual_m[best.seen.tags.anchor == mistake.anchors[0]])
        return Finding(
            "blocked_anchor",
            f"It seems that {claim}: it reads about {late_m:.1f} m long, so it is given little "
            "weight. Raise or move it, so that it sees the tags.",
        )
    return Finding(
        "scale_error",
        f"The recording shows that {claim}, and that is corrected. Check the survey's "
        "longest distance, and how the firmware converts its ranges.",
    )


def _of_rivals(verdict: Verdict, anchors: Anchors) -> Iterator[Finding]:
    chosen = _claims(verdict.best, anchors)
    others = []
    for rival, _ in verdict.rivals:
        if rival.mistakes != verdict.best.mistakes and _rival_matters(verdict.best, rival):
            claims = _claims(rival, anchors)
            if claims != chosen and claims not in others:
                others.append(claims)
    if others:
        yield Finding(
            "rival_explanations",
            f"The recording fits several explanations about equally well: {chosen}; or else "
            f"{'; or '.join(others)}. Rows that depend on the choice are not ok. Check these "
            "anchors, or record a tag that walks all round the site.",
        )


def _rival_matters(best: Explanation, rival: Explanation) -> bool:
    """Return whether a rival puts a typical epoch elsewhere. With no tags, every rival matters."""
    move_m = moves_m(best, rival).max(axis=0, initial=0)
    return len(move_m) == 0 or bool(np.median(move_m) > SAME_PLACE_M)


def _claims(explanation: Explanation, anchors: Anchors) -> str:
    """Return all that an explanation assumes, as one clause."""
    state = explanation.fit.state
    claims = [_claim(mistake, state, anchors) for mistake in _real_mistakes(explanation)]
    return " and ".join(claims) or "the survey is right"


def _claim(mistake: Mistake, state: State, anchors: Anchors) -> str:
    """Return one mistake as a clause, such as "A1 and A2 seem swapped"."""
    names = " and ".join(sorted((anchors.ids[n] for n in mistake.anchors), key=naturally))
    if mistake.kind == "swapped":
        return f"{names} seem swapped"
    if mistake.kind == "misplaced":
        place = ", ".join(f"{value_m:z.2f}" for value_m in state.position_m[mistake.anchors[0]])
        return f"anchor {names} stands at ({place})"
    if mistake.kind == "blocked":
        return f"the path to anchor {names} is always blocked"
    direction = "long" if state.scale > 0 else "short"
    return f"every distance reads {abs(state.scale):.1%} too {direction}"


def delay_findings(
    fit: SiteFit, before: Calibration, after: Calibration, saved: SavedCalibration | None
) -> Iterator[Finding]:
    """Say what the tags' measurements added to `before`, the calibration that corrected them."""
    ids = list(after.anchors)
    has_ranges = fit.seen.range_mask.any()
    added_m = anchor_figures(after, ids, "bias") - np.nan_to_num(
        anchor_figures(before, ids, "bias")
    )
    if has_ranges:
        # A range holds the tag's delay as well as the anchor's.
        added_m += np.median(fit.state.delay_m[len(ids) :])
        if saved is None:
            known_from_links = ~np.isnan(anchor_figures(after, ids, "delay"))
            added_m[known_from_links] = 0
    may_be_noise = np.abs(added_m) < _SIGNIFICANT_SIGMAS * anchor_figures(after, ids, "bias_sigma")
    added_m[fit.model.blocked | may_be_noise] = 0

    least_m = _NOTABLE_DELAY_M if saved is None else _NOTABLE_CHANGE_M
    notable = _delays_over(least_m, ids, added_m)
    if not notable:
        return
    if saved is None:
        kind = "ranges" if has_ranges else "blinks"
        yield Finding(
            f"bias_from_{kind}",
            f"The {kind} show a delay at {listing(notable)}, which is taken off. The firmware may "
            "lack its antenna delays, but a wrong survey can look the same. owr calibrate --truth "
            "checks.",
        )
    else:
        yield Finding(
            "stale_calibration",
            f"This recording disagrees with {saved.file} at {listing(notable)}, so that is "
            "corrected. The site has changed, or the calibration covered another part of it. "
            "Calibrate again.",
        )


def _delays_over(least_m: float, ids: list[str], delay_m: Floats) -> list[str]:
    return [f"{ids[n]} ({delay_m[n]:+.2f} m)" for n in np.flatnonzero(np.abs(delay_m) > least_m)]
