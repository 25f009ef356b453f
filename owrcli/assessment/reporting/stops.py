"""The figures of each stop of the truth: a mark on which a tag stood for a known time."""

from collections.abc import Iterable
from dataclasses import replace

import numpy as np

from owrcli.assessment.reporting.availability import Availability
from owrcli.assessment.reporting.document import Group, Run
from owrcli.assessment.reporting.groups import empty_group, group_of
from owrcli.assessment.reporting.points import FixPoints, Matcher
from owrcli.common.arrays import split_by
from owrcli.formats.documents import optional
from owrcli.recording.truth.matching import MATCHED, Truth


def stop_names(stops: Truth, names: list[str]) -> list[str]:
    """Return each stop's name, given those of its codes; or an empty list if none has one."""
    of_code = [*names, ""]  # the code MISSING selects the last, being -1
    return [of_code[code] for code in stops.places.name] if names else []


def stop_label(stop: Group) -> str:
    """Return what to call a stop: its name, or else its place."""
    x_m, y_m, _ = stop.truth or (None, None, None)
    return stop.name or f"({x_m:z.2f}, {y_m:z.2f})"


def missed_stops(run: Run) -> list[Group]:
    """Return the stops at which the tag had no position at all."""
    return [stop for stop in run.stops if stop.solved == 0]


def stop_groups(
    parts: Iterable[FixPoints],
    tags: list[str],
    stops: Truth,
    matcher: Matcher,
    time: Availability,
    offset_s: float,
) -> list[Group]:
    """Return a group for each stop of the tags and the period that are reported on."""
    assert matcher.truth  # which the stops are from
    name_of = {code: tags[tag] for tag, code in enumerate(matcher.truth_tag.tolist())}
    with_rows = {}
    for points in parts:
        matched = np.flatnonzero(points.reason == MATCHED)
        for members in split_by(points.stop[matched]) if len(matched) else []:
            rows = matched[members]
            tag = tags[points.tag[rows[0]]]
            with_rows[points.stop[rows[0]]] = group_of(tag, points, rows, may_move=False)

    places = stops.places
    names = stop_names(stops, matcher.truth.stop_names)
    groups = []
    for stop, code in enumerate(places.tag.tolist()):
        tag = name_of.get(code) or stops.tags[code]
        start_s = float(places.time_s[stop])
        end_s = float(places.end_s[stop])
        is_in_period = (
            time.period.start_s <= end_s - offset_s and start_s - offset_s <= time.period.end_s
        )
        if tag not in time.by_tag or not is_in_period:
            continue
        group = with_rows.get(stop) or empty_group(tag)
        groups.append(
            replace(
                group,
                name=(names and names[stop]) or None,
                start=start_s,
                end=end_s,
                truth=[optional(value_m) for value_m in places.position_m[stop]],
                availability=time.by_stop.get((tag, start_s - offset_s), min(group.solved, 1.0)),
            )
        )
    return groups
