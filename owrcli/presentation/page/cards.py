"""The few large figures at the top of a page."""

from dataclasses import dataclass

import numpy as np

from owrcli.assessment.reporting.document import KINDS, KINDS_WITH_HEIGHT, LABELS, Report
from owrcli.common.text import counted, length
from owrcli.presentation.views.sheet import percent
from owrcli.presentation.views.unit import Unit
from owrcli.presentation.views.verdict import counted_time


@dataclass(frozen=True)
class Card:
    """A figure of the verdict. `key` is its place in the JSON."""

    title: str
    key: str
    value: str
    note: str


def cards(report: Report, unit: Unit) -> list[Card]:
    """Return the errors, or else their estimates and the still tags' scatter; and availability."""
    hidden = KINDS_WITH_HEIGHT if report.fixed_height else ()
    kinds = [kind for kind in KINDS if kind not in hidden]
    availability = Card(
        title="availability",
        key="availability",
        value=percent(report.availability),
        note=f"of {counted_time(report)} has a position",
    )
    found = _error_cards(report, kinds, unit)
    if not found:
        found = [*_estimate_cards(report, kinds), *_scatter_cards(report, kinds, unit)]
    return [*found, availability]


def _error_cards(report: Report, kinds: list[str], unit: Unit) -> list[Card]:
    found = []
    for kind in kinds:
        if errors := getattr(report.errors, kind):
            note = f"median; 95% within {unit.number(errors.p95)} {unit.name}"
            share = report.measured[kind] / max(report.measured.values())
            if share < 1:
                note += f", of the {percent(share)} with a height"
            value = f"{unit.number(errors.p50)} {unit.name}"
            found.append(Card(f"{LABELS[kind]} error", f"errors.{kind}", value, note))
    return found


def _estimate_cards(report: Report, kinds: list[str]) -> list[Card]:
    found = []
    for kind in kinds:
        if errors := getattr(report.estimated, kind):
            card = Card(
                title=f"estimated {kind} error",
                key=f"estimated.{kind}",
                value=length(errors.p50),
                note=f"median; 95% within {length(errors.p95)}",
            )
            found.append(card)
    return found


def _scatter_cards(report: Report, kinds: list[str], unit: Unit) -> list[Card]:
    found = []
    for kind in ("horizontal", "vertical"):
        scatters = [getattr(tag.scatter, kind) for tag in report.tags.values()]
        medians_m = [scatter.p50 for scatter in scatters if scatter]
        if medians_m and kind in kinds:
            card = Card(
                title=f"{kind} scatter",
                key=f"scatter.{kind}",
                value=f"{unit.number(float(np.median(medians_m)))} {unit.name}",
                note=f"median, of {counted(len(medians_m), 'still tag')}",
            )
            found.append(card)
    return found
