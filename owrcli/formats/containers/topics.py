"""Ids from the names of a bag's topics, where several are joined into one table."""

import shlex
from collections.abc import Mapping, Sequence
from collections.abc import Set as AbstractSet

from owrcli.formats.files.paths import differing_parts


def pattern_for(topics: Sequence[str]) -> str:
    """Return a pattern that these topics fit, quoted for a shell."""
    parts = [topic.split("/") for topic in topics]
    if len(set(map(len, parts))) > 1:
        return "'/uwb/*'"
    steps = [step[0] if len(set(step)) == 1 else "*" for step in zip(*parts, strict=True)]
    return shlex.quote("/".join(steps))


def ids_from_names(
    anchors: Mapping[str, AbstractSet[str]], lack_anchor: bool, lack_tag: bool
) -> dict[str, dict[str, str]]:
    """Return the columns that each topic's name gives, from the parts in which the names differ.

    `anchors` has those that each topic's messages name. If the messages `lack_anchor`, the last
    part is the anchor. The rest is the tag, unless each topic has anchors of its own.
    """
    everyones = [topic.split("/") for topic in anchors]
    has_one_each = all(len(own) == 1 for own in anchors.values())
    named = sum(map(len, anchors.values()))
    are_apart = 0 < named == len(set().union(*anchors.values()))
    ids = {}
    for topic in anchors:
        parts = differing_parts(topic.split("/"), everyones)
        own = {"topic": "/".join(parts) or topic.rpartition("/")[2]}
        if lack_anchor and parts:
            own["anchor"] = parts.pop()
            own["topic"] = own["anchor"]
        elif has_one_each and len(parts) > 1:
            parts.pop()  # the anchor again
        if lack_tag and parts and not are_apart:
            own["tag"] = "/".join(parts)
        ids[topic] = own
    return ids
