"""Rows from nested records, such as JSON objects and ROS messages.

A path names a field, as `position.x` does. Where it passes through a list, each item gives a row,
unless the next step picks one: by its place from 0, or as `id=posX` does. `#` is an item's place.
"""

from collections.abc import Iterable, Iterator
from dataclasses import dataclass, field
from typing import Any

import numpy as np

Row = dict[str, Any]

# The step of a path that stands for an item's place in its list.
PLACE = "#"
# Items past this in a list are not offered by their place: it holds samples, and not anchors.
_MOST_PLACES = 64
_LISTS = (list, tuple, np.ndarray)


@dataclass
class FieldTree:
    """Paths, merged where they begin alike. `ends` has those that stop at this node."""

    ends: list[str] = field(default_factory=list)
    steps: dict[str, "FieldTree"] = field(default_factory=dict)

    @classmethod
    def of(cls, paths: Iterable[str]) -> "FieldTree":
        root = cls()
        for path in paths:
            node = root
            for step in path.split("."):
                node = node.steps.setdefault(step, cls())
            node.ends.append(path)
        return root


def rows_of(record: Any, paths: FieldTree) -> list[Row]:
    """Return a record's rows, each with its values by path.

    Lists side by side go item by item. It raises ValueError if their lengths differ.
    """
    found = _walk(record, paths)
    return found if isinstance(found, list) else [found]


def paths_in(record: Any, by_place: bool = False, path: str = "") -> Iterator[str]:
    """Yield the path of every field below `path`, perhaps more than once.

    With `by_place`, it also yields the paths that pick a list's items by their places.
    """
    prefix = f"{path}." if path else ""
    if isinstance(record, _LISTS):
        for place, item in enumerate(record[:_MOST_PLACES]):
            yield from paths_in(item, by_place, path)
            if by_place:
                yield from paths_in(item, by_place, f"{prefix}{place}")
        if by_place:
            yield prefix + PLACE
        return
    members = _members(record)
    if members is None:
        yield path
        return
    for name, member in members.items():
        yield from paths_in(member, by_place, prefix + name)


def _members(node: Any) -> Row | None:
    """Return a record's fields, or None for a value. A ROS time is a value."""
    if isinstance(node, dict):
        return node
    if not hasattr(node, "__msgtype__") or hasattr(node, "nanosec"):
        return None
    # A message's constants are in capitals.
    return {
        name: value
        for name, value in vars(node).items()
        if not (name.startswith("__") or name.isupper())
    }


def _walk(node: Any, paths: FieldTree) -> Row | list[Row]:
    """Return one row, or a list of them if a path runs through a list."""
    if isinstance(node, _LISTS):
        return _joined(_walk_list(node, paths))
    members = _members(node)
    if members is None:
        value = node.sec * 10**9 + node.nanosec if hasattr(node, "nanosec") else node
        return dict.fromkeys(paths.ends, value)
    return _joined(_walk(_member(members, step), below) for step, below in paths.steps.items())


def _member(members: Row, step: str) -> Any:
    """Return what one step leads to. A key with dots of its own counts as several steps."""
    if step in members:
        return members[step]
    prefix = f"{step}."
    return {key[len(prefix) :]: value for key, value in members.items() if key.startswith(prefix)}


def _walk_list(items: Any, paths: FieldTree) -> Iterator[Row | list[Row]]:
    """Yield what each step that picks an item gives, and then the rows of the other steps."""
    of_each = FieldTree(paths.ends)
    for step, below in paths.steps.items():
        key, equals, wanted = step.partition("=")
        if step.isdecimal():
            if int(step) < len(items):
                yield _walk(items[int(step)], below)
        elif equals:
            fitting = (item for item in items if (_members(item) or {}).get(key) == wanted)
            yield _walk(next(fitting, None), below)
        else:
            of_each.steps[step] = below
    if of_each.ends or of_each.steps:
        places = of_each.steps.pop(PLACE, FieldTree()).ends
        yield [
            row | dict.fromkeys(places, place)
            for place, item in enumerate(items)
            for row in rows_of(item, of_each)
        ]


def _joined(parts: Iterable[Row | list[Row]]) -> Row | list[Row]:
    """Merge lists of rows item by item, and add each single row's values to all of them."""
    shared: Row = {}
    lists: list[list[Row]] = []
    for part in parts:
        if isinstance(part, list):
            lists.append(part)
        else:
            shared |= part
    if not lists:
        return shared
    return [
        {name: value for row in (shared, *rows) for name, value in row.items()}
        for rows in zip(*lists, strict=True)
    ]
