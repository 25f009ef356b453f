"""What became of the anchors during the recording: moved, stopped, deaf or noisy, and when."""

from collections.abc import Iterator
from functools import partial

import numpy as np

from owrcli.assessment.diagnosis.harm import harm_of_error_m, harm_of_loss_m
from owrcli.assessment.diagnosis.mistakes import coordinates
from owrcli.common.findings import Finding
from owrcli.common.text import counted, length
from owrcli.estimation.calibration.links import STEADY_JITTER_M
from owrcli.estimation.timeline.hearing import Loss
from owrcli.estimation.timeline.history import Change, SiteHistory
from owrcli.estimation.timeline.moves import MOST_MOVES, Move
from owrcli.estimation.timeline.noise import Spell

# What begins or ends within this share of the recording's own ends is said to reach them.
_EDGE_SHARE = 0.02
# Or within this time, which a short recording's bins and sample need.
_EDGE_S = 2.0
# In less time than this, a tag does not go far enough to show an anchor's new place.
_SHORTEST_PLACING_S = 15.0


def timeline_findings(history: SiteHistory) -> Iterator[Finding]:
    """Yield a finding for each move and rough spell, and one for each other fault of an anchor."""
    for move in history.moves:
        yield _of_move(move, history)
    if len(history.moves) >= MOST_MOVES:
        text = f"The search stops at {MOST_MOVES} changes of the anchors, and it found that many."
        yield Finding("many_mistakes", f"{text} Cut the recording into parts, and run each.")

    frames = history.whole.site_calibration.evidence.frames.calibration
    states = [anchor.state for anchor in frames.anchors.values()]
    for anchor, kind in dict.fromkeys((loss.anchor, loss.kind) for loss in history.losses):
        if states[anchor] not in ("silent", "apart"):  # which its frames have shown
            alike = [loss for loss in history.losses if (loss.anchor, loss.kind) == (anchor, kind)]
            yield _of_losses(alike, history)

    noisy = [spell for spell in history.spells if spell.anchor is not None]
    for anchor in sorted({spell.anchor for spell in noisy if spell.anchor is not None}):
        yield _of_noise(anchor, [spell for spell in noisy if spell.anchor == anchor], history)
    for spell in history.spells:
        if spell.anchor is None and not any(map(spell.overlaps, noisy)):
            yield _of_rough_spell(spell, history)


def _into(time_s: float, history: SiteHistory) -> str:
    return f"{max(time_s - history.whole.measurements.windows[0].start, 0):,.0f} s"


def _reaches_ends(start_s: float, end_s: float, history: SiteHistory) -> tuple[bool, bool]:
    """Return whether a time begins with the recording, and whether it ends with it."""
    first_s, last_s = history.span_s
    edge_s = max(_EDGE_S, min(_EDGE_SHARE * (last_s - first_s), (end_s - start_s) / 2))
    return start_s <= first_s + edge_s, end_s >= last_s - edge_s


def when(start_s: float, end_s: float, history: SiteHistory, spells: int = 1) -> str:
    """Return "throughout", "from 15 s into the recording" and so on, for one of some spells."""
    if spells > 1:
        return f"{when(start_s, end_s, history)}, and {counted(spells - 1, 'other time')}"
    from_start, to_end = _reaches_ends(start_s, end_s, history)
    if from_start and to_end:
        return "throughout"
    if from_start:
        return f"until {_into(end_s, history)} into the recording"
    if to_end:
        return f"from {_into(start_s, history)} into the recording"
    return f"from {_into(start_s, history)} to {_into(end_s, history)} into the recording"


def _share(duration_s: float, history: SiteHistory) -> float:
    return min(duration_s / float(np.ptp(history.span_s)), 1)


def _of_move(move: Move, history: SiteHistory) -> Finding:
    name = history.whole.measurements.anchors.ids[move.anchor]
    time = f"about {_into(move.time_s, history)} into the recording"
    first_s, last_s = history.span_s
    finding = partial(Finding, "moved_anchor", anchors=[name], start=move.time_s, end=last_s)
    if len(history.eras) == 1:
        text = f"Anchor {name} changed {time}, which the positions do not allow for."
        text += " Measure where it stands now."
        return finding(text, effect="It weakens the positions near it.")

    change = Change.of(move, history.eras)
    move_m = change.new_m - change.old_m
    fit = history.main.site_calibration.fit
    error_m = fit.range_change_m(move.anchor, move_m, change.later_m)
    if last_s - move.time_s < _SHORTEST_PLACING_S:
        text = (
            f"was moved or replaced {time}, too near its end to show where it then stands. "
            "Measure that."
        )
    elif move.cause == "late":
        way = "longer" if change.later_m > 0 else "shorter"
        text = (
            f"reads {length(abs(change.later_m))} {way} from {time}, and that is taken off. It was "
            "replaced or set up anew then, or its path was blocked or cleared."
        )
    elif move.cause == "misplaced":
        text = (
            f"was moved {length(float(np.linalg.norm(move_m)))} {time}, from "
            f"{coordinates(change.old_m)} to {coordinates(change.new_m)}, and it is used at each "
            "place in turn. Measure where it stands now."
        )
    else:
        text = (
            f"was moved or replaced {time}, which changed its ranges by {length(error_m)}, and "
            f"that is allowed for. It then seems to stand near {coordinates(change.new_m)}. "
            "Measure where it stands now."
        )
    wrong_s = last_s - move.time_s if move.was_as_surveyed else move.time_s - first_s
    harm_m = harm_of_error_m(fit, move.anchor, error_m, _share(wrong_s, history))
    return finding(f"Anchor {name} {text}", harm=harm_m)


def _of_losses(losses: list[Loss], history: SiteHistory) -> Finding:
    """Word the longest of one anchor's losses, which are of one kind."""
    loss = max(losses, key=lambda one: one.end_s - one.start_s)
    name = history.whole.measurements.anchors.ids[loss.anchor]
    time = when(loss.start_s, loss.end_s, history, len(losses))
    lost_s = sum((one.end_s - one.start_s) * (1 - one.heard_share) for one in losses)
    fit = history.main.site_calibration.fit
    finding = partial(
        Finding,
        anchors=[name],
        start=loss.start_s,
        end=loss.end_s,
        harm=harm_of_loss_m(fit, loss.anchor, _share(lost_s, history)),
    )
    frames = history.whole.site_calibration.evidence.frames.calibration
    jitter_m = frames.anchors[name].residual or 0.0
    if loss.kind == "untimed" and jitter_m > STEADY_JITTER_M:
        return finding(
            "noisy_anchors",
            f"The stamps of anchor {name} scatter too widely to be timed {time}, so they are not "
            "used. Check its antenna, its power and its firmware.",
        )
    if loss.kind == "untimed":
        return finding(
            "stopped_anchor",
            f"The stamps of anchor {name} fit no clock {time}, so they are not used. Check that "
            "it still hears the other anchors, and that its firmware reads each frame's own stamp.",
        )
    if loss.kind == "deaf":
        return finding(
            "deaf_anchor",
            f"Anchor {name} heard only {loss.heard_share:.0%} of what it should have {time}, given "
            "where the tags were. Check its antenna, and that nothing covers it.",
        )
    if all(_reaches_ends(loss.start_s, loss.end_s, history)):
        text = f"Anchor {name} heard no tag, although others as far away did. Check that it was on."
        return finding("silent_anchor", text)
    return finding(
        "stopped_anchor",
        f"Anchor {name} heard nothing {time}, although the tags were in its reach. Check its "
        "power, its firmware and its link to the logger.",
    )


def _of_noise(anchor: int, spells: list[Spell], history: SiteHistory) -> Finding:
    spell = max(spells, key=lambda one: one.end_s - one.start_s)
    name = history.whole.measurements.anchors.ids[anchor]
    time = when(spell.start_s, spell.end_s, history, len(spells))
    share = _share(sum(one.end_s - one.start_s for one in spells), history)
    return Finding(
        "noisy_anchors",
        f"Anchor {name} scatters by {length(spell.size_m)} {time}, and the others by "
        f"{length(spell.usual_m)}. It reads short as well as long, which no obstacle causes. Check "
        "its antenna, its power and its firmware.",
        anchors=[name],
        start=spell.start_s,
        end=spell.end_s,
        harm=harm_of_error_m(history.main.site_calibration.fit, anchor, spell.size_m, share),
    )


def _of_rough_spell(spell: Spell, history: SiteHistory) -> Finding:
    return Finding(
        "rough_spell",
        f"Paths were blocked or noisy {when(spell.start_s, spell.end_s, history)}: errors were "
        f"{spell.size_m / spell.usual_m:.0f} times as large as at the calmest time. That stretch "
        "is solved with its own, larger errors.",
        start=spell.start_s,
        end=spell.end_s,
    )
