"""Findings about the time in which tags had no position: outages, tags that stop, missed stops."""

from collections.abc import Iterator

from owrcli.assessment.reporting.availability import Availability
from owrcli.assessment.reporting.document import Outage, Run
from owrcli.assessment.reporting.stops import missed_stops, stop_label
from owrcli.common.findings import NOTE, SERIOUS, WARNING, Finding
from owrcli.common.text import counted, listing, naturally

# Availability under the first of these is a warning, and under the second it is serious.
LEAST_AVAILABILITY = 0.95
_SERIOUS_AVAILABILITY = 0.5
# An outage is a warning if it costs this share of its tags' time, or lasts this long.
_NOTABLE_SHARE = 0.01
_NOTABLE_S = 60.0
# Up to this many tags that stop get a finding each. If more stop, and as many start late, the
# tags come and go.
_MOST_NAMED = 3
# Tags share an outage if each is out for this share of it.
_SHARED_SHARE = 0.8


def level_of(run: Run) -> str:
    """Return how much it matters that a run lacks positions."""
    return SERIOUS if run.availability < _SERIOUS_AVAILABILITY else WARNING


def time_findings(run: Run, time: Availability) -> Iterator[Finding]:
    """Name the stops that were missed, the tags that were not heard or stopped, and the outages."""
    yield from _of_missed_stops(run)
    yield from _of_unheard_tags(run, time)
    yield from _of_stopped_tags(run, time)
    yield from _of_outages(run, time)


def _into(time_s: float, time: Availability) -> str:
    return f"{max(time_s - time.zero_s, 0):,.0f} s"


def _of_missed_stops(run: Run) -> Iterator[Finding]:
    missed = missed_stops(run)
    if not missed or not run.counts.matched:  # with no match at all, the clocks differ
        return
    shown = listing(f"{stop_label(stop)} (tag {stop.tag})" for stop in missed)
    first = missed[0]
    assert first.start is not None and first.end is not None
    yield Finding(
        "missed_stop",
        f"There is no position at {len(missed):,} of the {counted(len(run.stops), 'mark')}: "
        f"{shown}. Check the times that were written down, and which anchors reach there.",
        tags=list(dict.fromkeys(stop.tag for stop in missed)),
        start=first.start - run.time_offset,
        end=first.end - run.time_offset,
    )


def _of_unheard_tags(run: Run, time: Availability) -> Iterator[Finding]:
    at_stops = {stop.tag for stop in run.stops}
    names = [name for name in run.tags if run.tags[name].frames == 0 and name not in at_stops]
    if names:
        yield Finding(
            "unheard_tag",
            f"The truth covers {listing(names)}, which the recording never heard. If that is "
            "meant, choose the others with --tag.",
            level=level_of(run),
            tags=names,
        )


def _of_stopped_tags(run: Run, time: Availability) -> Iterator[Finding]:
    stopped = sorted((name for name, tag in time.by_tag.items() if tag.stops), key=naturally)
    late = sum(tag.starts_late for tag in time.by_tag.values())
    if min(len(stopped), late) > _MOST_NAMED:
        text = (
            f"Tags come and go: {late:,} of {len(time.by_tag):,} are first heard after the "
            f"beginning, and {len(stopped):,} are last heard before the end."
        )
        yield Finding("passing_tags", text)
        return
    groups = [[name] for name in stopped] if len(stopped) <= _MOST_NAMED else [stopped]
    for names in groups:
        tags = [time.by_tag[name] for name in names]
        first_s = min(tag.heard.end_s for tag in tags)
        last_s = max(tag.heard.end_s for tag in tags)
        when = _into(first_s, time)
        if _into(last_s, time) != when:
            when += f" to {_into(last_s, time)}"
        end_s = max([time.span.end_s, *(outage.end for tag in tags for outage in tag.outages)])
        subject = f"Tag {names[0]} was" if len(names) == 1 else f"Tags {listing(names)} were"
        remedy = "Check its battery, unless it left the site or was switched off."
        if last_s >= time.span.end_s:
            remedy = "If the recording was simply ended before the truth, give --end."
        yield Finding(
            "stopped_tag",
            f"{subject} last heard {when} into the recording, {end_s - last_s:,.0f} s before the "
            f"end. {remedy}",
            level=level_of(run),
            tags=names,
            start=first_s,
            end=end_s,
        )


def _length_s(outage: Outage) -> float:
    return outage.end - outage.start


def _of_outages(run: Run, time: Availability) -> Iterator[Finding]:
    """Word the longest outage, with all the tags that share it, and count the others."""
    outages = [
        outage
        for tag in time.by_tag.values()
        for outage in tag.outages
        if not (tag.stops and outage.end > tag.heard.end_s)
    ]
    if not outages:
        return
    longest = max(outages, key=_length_s)
    sharing = [
        one
        for one in outages
        if min(one.end, longest.end) - max(one.start, longest.start)
        >= _SHARED_SHARE * _length_s(longest)
    ]
    names = sorted({one.tag for one in sharing}, key=naturally)
    if len(names) == len(time.by_tag) > 1:
        subject = "No tag had a position"
    else:
        subject = f"{'Tag' if len(names) == 1 else 'Tags'} {listing(names)} had no position"
    if longest.end <= time.zero_s:
        text = f"{subject} for the first {_length_s(longest):,.0f} s of the truth"
        remedy = "If the recording was simply begun after the truth, give --start."
    else:
        text = (
            f"{subject} from {_into(longest.start, time)} to {_into(longest.end, time)} into the "
            "recording"
        )
        remedy = "Find out where the tags were then, and whether the logger was running."
        if longest.heard:
            remedy = "They were heard, and their rows' statuses say why they were not solved."
    others = len(outages) - len(sharing)
    if others:
        text += (
            f", and there {'was' if others == 1 else 'were'} {counted(others, 'shorter outage')}"
        )
    present_s = sum(time.by_tag[name].present_s for name in {one.tag for one in outages})
    is_notable = sum(map(_length_s, outages)) > _NOTABLE_SHARE * present_s
    yield Finding(
        "outage",
        f"{text}. {remedy}",
        level=level_of(run) if is_notable or _length_s(longest) >= _NOTABLE_S else NOTE,
        tags=names,
        start=longest.start,
        end=longest.end,
    )
