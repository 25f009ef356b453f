"""The mistakes that the site's fit found in the survey, and the explanations that rival them."""

from collections.abc import Collection, Iterator
from functools import partial

import numpy as np

from owrcli.assessment.diagnosis.harm import harm_of_error_m
from owrcli.common.arrays import Floats
from owrcli.common.findings import Finding
from owrcli.common.text import length, listing, naturally
from owrcli.estimation.calibration.saved import SavedCalibration
from owrcli.estimation.fixes.choice import SAME_PLACE_M, TIE
from owrcli.estimation.site.explain import MOST_MISTAKES, Verdict, accused
from owrcli.estimation.site.hypotheses import Explanation, Mistake
from owrcli.estimation.site.posterior import SiteFit, State
from owrcli.estimation.site.rivals import moves_m
from owrcli.formats.anchors import Anchors

# A drift is named at the anchors whose delays swing by this share of the largest swing.
_NOTABLE_SWING_SHARE = 0.5
# A DW1000's ranges grow by up to 30 cm as its signal weakens over the first 10 m.
_MOST_POWER_SCALE = 0.03


def mistake_findings(
    verdict: Verdict,
    anchors: Anchors,
    saved: SavedCalibration | None = None,
    moved: Collection[int] = (),
    noisy: Collection[int] = (),
) -> Iterator[Finding]:
    """Yield the mistakes of the best explanation, and its rivals.

    `anchors` is the survey as it was given. Anchors that were `moved` on the way are named for that
    instead, and so are `noisy` ones that the fit took for blocked.
    """
    named = {"misplaced": moved, "late": moved, "suspect": moved, "blocked": {*moved, *noisy}}
    mistakes = [
        mistake
        for mistake in _real_mistakes(verdict.best)
        if set(mistake.anchors).isdisjoint(named.get(mistake.kind, ()))
    ]
    for mistake in mistakes:
        if mistake.anchors:
            yield _of_anchors(mistake, verdict, anchors, saved)
        else:
            yield _of_all_anchors(mistake, verdict.fit, anchors)
    if len(mistakes) >= MOST_MISTAKES:
        yield Finding(
            "many_mistakes",
            f"The search stops at {MOST_MISTAKES} mistakes, and it found that many. Correct them "
            "and run again, or let owr survey find all the anchors.",
        )
    else:
        yield from _of_wide_tie(verdict, anchors)
    yield from _of_rivals(verdict, anchors)


def coordinates(position_m: Floats) -> str:
    """Return "(1.00, 2.50, 0.30)"."""
    return f"({', '.join(f'{value_m:z.2f}' for value_m in position_m)})"


def may_be_power_bias(scale: float) -> bool:
    """Return whether a bias that depends on the received power could pass for this scale error."""
    return 0 <= scale < _MOST_POWER_SCALE


def _real_mistakes(explanation: Explanation) -> list[Mistake]:
    """Leave out the side of the anchors' plane that the tags are on, which is nobody's mistake."""
    return [mistake for mistake in explanation.mistakes if mistake.kind != "side"]


def _of_anchors(
    mistake: Mistake, verdict: Verdict, anchors: Anchors, saved: SavedCalibration | None
) -> Finding:
    """Word a mistake of one anchor, or of two."""
    state = verdict.fit.state
    claim = _claim(mistake, state, anchors)
    anchor = mistake.anchors[0]
    names = [anchors.ids[n] for n in mistake.anchors]
    move_m = state.position_m[anchor] - anchors.position_m[anchor]
    error_m = verdict.fit.range_change_m(anchor, move_m, state.lateness_m(anchor))
    best = verdict.best.fit
    if mistake.kind == "blocked":
        error_m = float(np.median(best.residual_m[best.seen.tags.anchor == anchor]))
    finding = partial(Finding, anchors=names, harm=harm_of_error_m(verdict.fit, anchor, error_m))

    since = ""
    if saved and all(_was_sound(name, saved) for name in names):
        news = "It has been moved" if mistake.kind == "misplaced" else "That is new"
        since = f" {news} since {saved.file} was made."
    if mistake.kind == "swapped":
        return finding(
            "swapped_anchors",
            f"{claim} in {anchors.file}: the recording fits only with their positions "
            f"exchanged, so it is solved that way.{since} Correct the file.",
        )
    if mistake.kind == "misplaced":
        return finding(
            "misplaced_anchor",
            f"The recording shows that {claim}, {np.linalg.norm(move_m):.2f} m from its entry in "
            f"{anchors.file}, so it is taken to be there.{since} Measure it again and correct the "
            "file.",
        )
    if mistake.kind == "blocked":
        return finding(
            "blocked_anchor",
            f"It seems that {claim}: it reads about {error_m:.1f} m long, so it is given little "
            "weight. Raise or move it, so that it sees the tags.",
        )
    if mistake.kind == "late":
        return finding(
            "late_anchor",
            f"The recording shows that {claim}, and that is taken off.{since} Check its antenna "
            "delay and its cable, and that nothing covers it.",
        )
    if len(names) > 1:
        claim += ", and the recording cannot tell which"
    else:
        claim += f", which puts its ranges off by about {length(error_m)}"
    return finding(
        "suspect_anchor",
        f"It seems that {claim}.{since} Measure {'them' if len(names) > 1 else 'it'} again. If the "
        "survey is right, check the antenna delay.",
    )


def _was_sound(name: str, saved: SavedCalibration) -> bool:
    """Return whether a saved calibration has this anchor, and found no fault with it."""
    calibration = saved.calibration
    blamed = any(name in one.anchors and one.harm is not None for one in calibration.findings)
    anchor = calibration.anchors.get(name)
    return anchor is not None and anchor.suggested_position is None and not blamed


def _of_all_anchors(mistake: Mistake, fit: SiteFit, anchors: Anchors) -> Finding:
    state = fit.state
    claim = _claim(mistake, state, anchors)
    if mistake.kind == "height":
        return Finding(
            "wrong_height",
            f"The recording shows that {claim}. The rows keep the stated z, and their x and y "
            "allow for the difference. Check --height, and that it counts from the anchors' z = 0.",
        )
    if mistake.kind != "drift" or state.drift is None:
        text = (
            f"The recording shows that {claim}, and that is corrected. Check the survey's "
            "longest distance, and how the firmware converts its ranges."
        )
        if may_be_power_bias(state.scale):
            text += (
                " Radios also read longer as the signal weakens, which looks much the same; owr "
                "calibrate --truth learns that."
            )
        return Finding("scale_error", text)
    swing_m = state.drift.swing_m
    worst = [n for n in np.argsort(-swing_m) if swing_m[n] >= _NOTABLE_SWING_SHARE * swing_m.max()]
    shown = listing(f"{anchors.ids[n]} ({length(swing_m[n])})" for n in worst)
    remedy = "Let the radios warm up first, and keep their temperature steady."
    if fit.seen.range_mask.any():
        remedy += " Single-sided ranging drifts with the crystals; double-sided does not."
    return Finding(
        "drifting_delays",
        f"The recording shows that {claim}, most at {shown}, and that is followed. {remedy}",
        anchors=[anchors.ids[n] for n in worst],
        start=state.drift.span_s[0],
        end=state.drift.span_s[1],
    )


def _of_wide_tie(verdict: Verdict, anchors: Anchors) -> Iterator[Finding]:
    """Say so if some anchor is clearly wrong, but so many tie that none could be mended."""
    accusation = verdict.tests and accused(verdict.best, verdict.tests, TIE)
    if accusation:
        names = [anchors.ids[n] for n in accusation.anchors]
        yield Finding(
            "suspect_anchor",
            f"One of {listing(names)} seems misplaced or late, and the recording cannot tell "
            "which, so the positions do not allow for it. Measure them again, or record a tag that "
            "walks all round the site.",
            anchors=names,
        )


def _of_rivals(verdict: Verdict, anchors: Anchors) -> Iterator[Finding]:
    chosen = _claims(verdict.best, anchors)
    others = []
    named = {n for mistake in verdict.best.mistakes for n in mistake.anchors}
    for rival, _ in verdict.rivals:
        if rival.mistakes != verdict.best.mistakes and _rival_matters(verdict.best, rival):
            claims = _claims(rival, anchors)
            if claims != chosen and claims not in others:
                others.append(claims)
                named |= {n for mistake in rival.mistakes for n in mistake.anchors}
    if others:
        yield Finding(
            "rival_explanations",
            f"The recording fits several explanations about equally well: {chosen}; or else "
            f"{'; or '.join(others)}. Rows that depend on the choice are not ok. Check these "
            "anchors, or record a tag that walks all round the site.",
            anchors=[anchors.ids[n] for n in sorted(named)],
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
    ids = sorted((anchors.ids[n] for n in mistake.anchors), key=naturally)
    names = " and ".join(ids)
    if mistake.kind == "swapped":
        return f"{names} seem swapped"
    if mistake.kind == "misplaced":
        return f"anchor {names} stands at {coordinates(state.position_m[mistake.anchors[0]])}"
    if mistake.kind == "late":
        late_m = state.lateness_m(mistake.anchors[0])
        way = "longer" if late_m > 0 else "shorter"
        return f"anchor {names} reads {length(abs(late_m))} {way} than the others do"
    if mistake.kind == "suspect":
        return f"anchor {' or '.join(ids)} is misplaced or has a wrong delay"
    if mistake.kind == "height":
        rise_m = state.model.space.rise_m
        way = "above" if rise_m > 0 else "below"
        return f"the tags are about {length(abs(rise_m))} {way} their stated height"
    if mistake.kind == "drift":
        return "the radios' delays drift"
    if mistake.kind == "blocked":
        return f"the path to anchor {names} is always blocked"
    direction = "long" if state.scale > 0 else "short"
    return f"every distance reads {abs(state.scale):.1%} too {direction}"
