"""Say in plain words what kind of recording this is."""

from collections import Counter

from owrcli.assessment.inspection.document import LinkActivity, TagActivity
from owrcli.common.text import counted
from owrcli.recording.measurements.differences import StoredDifferences
from owrcli.recording.measurements.ready_made import StoredTable

_WAYS = {
    "blinks": "Uplink: the anchors stamp the blinks of {}.",
    "listens": "Downlink: the anchors' frames are stamped by {}.",
    "ranges": "Two-way ranging: the anchors exchange frames with {}.",
    "blinks and listens": "Uplink and downlink: the anchors hear, and are heard by, {}.",
}


def kind_of_log(tags: dict[str, TagActivity], links: list[LinkActivity], wired: bool) -> str:
    habits = Counter(tag.does for tag in tags.values())
    said = [_WAYS[way].format(counted(count, "tag")) for way, count in habits.most_common()]
    senders = {link.sender for link in links}
    if wired:
        clocks = "The anchors share one cabled clock."
    elif len(senders) == 1:
        clocks = f"One master, {senders.pop()}, relates the anchors' clocks."
    elif senders:
        clocks = f"Frames from {counted(len(senders), 'anchor')} relate their clocks."
    else:
        clocks = "The anchors do not hear each other."
    return " ".join([*(said or ["No tags."]), clocks])


def kind_of_table(stored: StoredTable) -> str:
    if not isinstance(stored, StoredDifferences):
        return "Ready-made two-way ranges."
    how = "one pair at a time" if stored.one_at_a_time else "several pairs to a blink"
    return f"Ready-made differences, {how}."
