"""Say in plain words what the site's fit found."""

from collections.abc import Iterator

import numpy as np

from owrcli.common.arrays import Floats
from owrcli.common.findings import Finding
from owrcli.common.radio import Radio
from owrcli.common.text import naturally
from owrcli.errors import OwrError
from owrcli.estimation.calibration.changes import changed_anchor
from owrcli.estimation.fixes.choice import SAME_PLACE_M
from owrcli.estimation.site.explain import MOST_MISTAKES, Verdict
from owrcli.estimation.site.hypotheses import MOST_SCALE, Explanation, Mistake
from owrcli.estimation.site.posterior import State
from owrcli.estimation.site.rivals import moves_m
from owrcli.formats.anchors import Anchors
from owrcli.formats.columns.units import ALL_LENGTH_UNITS

_UNIT_NAMES = {
    "mm": "millimetres",
    "cm": "centimetres",
    "in": "inches",
    "dm": "decimetres",
    "ft": "feet",
    "km": "kilometres",
}


def _place(position_m: Floats) -> str:
    return f"({', '.join(f'{value:z.2f}' for value in position_m)})"


def _names(mistake: Mistake, anchors: Anchors) -> str:
    return " and ".join(sorted((anchors.ids[n] for n in mistake.anchors), key=naturally))


def refuse_another_unit(scale: float, anchors: Anchors, radio: Radio | None) -> None:
    """`radio` is given if the measurements are of stamps, which a wrong tick rate stretches."""
    ratio = 1 + scale
    if abs(ratio - 1) < MOST_SCALE:
        return
    said = f"{anchors.file}: the radios measure {ratio:.3g} m for each unit between the anchors"
    unit, inverse = (
        min(_UNIT_NAMES, key=lambda name: abs(np.log(ALL_LENGTH_UNITS[name] / abs(wanted))))
        for wanted in (ratio, 1 / ratio)
    )
    survey = f"so these are not metres ({_UNIT_NAMES[unit]}?). Give --unit anchors={unit}"
    if radio:
        raise OwrError(
            f"{said}, {survey}. If they are, the tick rate is wrong by that factor. "
            f"Give --tick-hz {radio.spelled_hz(ratio)}."
        )
    if ratio > 1:
        raise OwrError(
            f"{said}, so the measurements are not metres ({_UNIT_NAMES[inverse]}?). "
            f"Give --unit range={inverse} or --unit difference={inverse}."
        )
    raise OwrError(f"{said}, {survey}.")


def _claim(mistake: Mistake, state: State, anchors: Anchors) -> str:
    names = _names(mistake, anchors)
    if mistake.kind == "swapped":
        return f"{names} seem swapped"
    if mistake.kind == "misplaced":
        return f"anchor {names} stands at {_place(state.position_m[mistake.anchors[0]])}"
    if mistake.kind == "blocked":
        return f"the path to anchor {names} is always blocked"
    return (
        f"every distance reads {abs(state.scale):.1%} too {'long' if state.scale > 0 else 'short'}"
    )


def _claims(explanation: Explanation, anchors: Anchors) -> str:
    said = [
        _claim(one, explanation.fit.state, anchors)
        for one in explanation.mistakes
        if one.kind != "side"
    ]
    return " and ".join(said) or "the survey is right"


def findings(verdict: Verdict, anchors: Anchors) -> Iterator[Finding]:
    """`anchors` is the survey as it was given."""
    state, (changed_m, said) = verdict.fit.state, changed_anchor(verdict.best.fit)
    yield from said
    for mistake in verdict.best.mistakes:
        claim = _claim(mistake, state, anchors)
        if mistake.kind == "swapped":
            yield Finding(
                "swapped_anchors",
                f"{claim} in {anchors.file}: the recording fits only with their positions "
                "exchanged, so it is solved that way. Correct the file.",
            )
        elif mistake.kind == "misplaced":
            move_m = np.linalg.norm((state.position_m - anchors.position_m)[mistake.anchors[0]])
            yield Finding(
                "misplaced_anchor",
                f"The recording shows that {claim}, {move_m:.2f} m from its entry in "
                f"{anchors.file}, so it is taken to be there. Measure it again and correct the "
                "file.",
            )
        elif mistake.kind == "blocked" and not changed_m[mistake.anchors]:
            best = verdict.best.fit
            late_m = np.median(best.residual_m[best.seen.tags.anchor == mistake.anchors])
            yield Finding(
                "blocked_anchor",
                f"It seems that {claim}: it reads about {late_m:.1f} m long, so it is given little "
                "weight. Raise or move it, so that it sees the tags.",
            )
        elif mistake.kind in ("scale", "unit"):
            yield Finding(
                "scale_error",
                f"The recording shows that {claim}, and that is corrected. Check the survey's "
                "longest distance, and how the firmware converts its ranges.",
            )
    if sum(mistake.kind != "side" for mistake in verdict.best.mistakes) >= MOST_MISTAKES:
        yield Finding(
            "many_mistakes",
            f"The search stops at {MOST_MISTAKES} mistakes, and it found that many. Correct them "
            "and run again, or let owr survey find all the anchors.",
        )
    chosen = _claims(verdict.best, anchors)
    others = {
        _claims(rival, anchors): None
        for rival, _ in verdict.rivals
        if rival.mistakes != verdict.best.mistakes
        and np.median(moves_m(verdict.best, rival).max(axis=0, initial=0).tolist() or [np.inf])
        > SAME_PLACE_M
    }
    if rivals := [claims for claims in others if claims != chosen]:
        yield Finding(
            "rival_explanations",
            f"The recording fits several explanations about equally well: {chosen}; or else "
            f"{'; or '.join(rivals)}. Rows that depend on the choice are not ok. Check these "
            "anchors, or record a tag that walks all round the site.",
        )
