"""The user's own .msg files, for a ROS 2 bag that does not define its types."""

from collections.abc import Iterable, Iterator
from pathlib import Path
from typing import Any

from owrcli.errors import OwrError
from owrcli.formats.files.source import read_text
from owrcli.formats.options import Reading


def add_definitions(store: Any, kinds: Iterable[str], reading: Reading) -> None:
    """Give a store of types those of --messages. `kinds` are the types of the bag's topics.

    A file does not name its package. That is its folder's if it lies in PACKAGE/msg, and it is
    also given to each package whose types the bag lacks.
    """
    from rosbags.typesys import TypesysError, get_types_from_msg

    lacking = {kind.partition("/")[0] for kind in kinds if kind not in store.fielddefs}
    for path in _files(reading):
        text = read_text(path, reading)
        folder = path.absolute().parent
        for package in lacking | ({folder.parent.name} if folder.name == "msg" else set()):
            name = f"{package}/msg/{path.stem}"
            try:
                if name not in store.fielddefs:
                    store.register(get_types_from_msg(text, name))
            except TypesysError as error:
                raise OwrError(
                    f"{path} is not the definition of a ROS message. Give --messages the .msg file."
                ) from error


def _files(reading: Reading) -> Iterator[Path]:
    for path in map(Path, reading.options.messages):
        yield from sorted(path.rglob("*.msg")) if path.is_dir() else [path]


def undefined_type(store: Any, kind: str) -> str | None:
    """Return this type if the store lacks it, or else any type in it that the store lacks."""
    from rosbags.interfaces import Nodetype

    pending = [kind]
    seen = set()
    while pending:
        name = pending.pop()
        if name not in store.fielddefs:
            return name
        seen.add(name)
        for _, (form, detail) in store.fielddefs[name][1]:
            if form in (Nodetype.ARRAY, Nodetype.SEQUENCE):
                (form, detail), _ = detail
            if form == Nodetype.NAME and detail not in seen:
                pending.append(detail)
    return None
