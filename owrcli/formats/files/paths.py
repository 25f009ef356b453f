"""Folders and patterns as inputs, for shells that do not expand them."""

import glob
import os
from collections import defaultdict
from collections.abc import Iterable, Iterator, Sequence
from itertools import takewhile
from os import PathLike
from pathlib import Path
from typing import TypeVar

from owrcli.common.text import naturally
from owrcli.errors import OwrError

Given = TypeVar("Given")


def expand(inputs: Iterable[Given]) -> Iterator[tuple[Given | str, bool]]:
    """Yield each input, or the files that it stands for, and whether it came from a folder."""
    for given in inputs:
        if not isinstance(given, str | PathLike) or given == "-":
            yield given, False
            continue
        path = Path(given)
        if path.is_dir() and not is_ros2_folder(path):
            for file in _files_in(path):
                yield file, True
            continue
        matches = [] if path.exists() else glob.glob(str(given))  # noqa: PTH207 (it may be absolute)
        if not matches:
            yield given, False
        for file in sorted(matches, key=naturally):
            yield file, False


def telling_folders(files: Sequence[object]) -> list[str]:
    """Return the folders that tell each file from the others of its name, if there are any."""
    paths = [Path(file).absolute() if isinstance(file, str | PathLike) else None for file in files]
    folders_by_name = defaultdict(set)
    for path in filter(None, paths):
        folders_by_name[path.name].add(path.parent.parts)
    return [
        "/".join(differing_parts(path.parent.parts, folders_by_name[path.name])) if path else ""
        for path in paths
    ]


def differing_parts(own: Sequence[str], everyones: Iterable[Sequence[str]]) -> list[str]:
    """Return the parts of a path, less those that all the paths have in the same place."""
    paths = [list(path) for path in everyones]
    if len(set(map(len, paths))) == 1:
        return [part for n, part in enumerate(own) if any(path[n] != part for path in paths)]
    start = _shared_parts(paths)
    end = _shared_parts([path[start:][::-1] for path in paths])
    return list(own[start : len(own) - end])


def _shared_parts(paths: list[list[str]]) -> int:
    """Return how many first parts all the paths have in common."""
    return len(list(takewhile(lambda parts: len(set(parts)) == 1, zip(*paths, strict=False))))


def _files_in(folder: Path) -> list[str]:
    """Return a folder's files in natural order, less the hidden ones."""
    visible = (path for path in folder.iterdir() if not path.name.startswith("."))
    files = [str(path) for path in visible if path.is_file()]
    if not files:
        raise OwrError(f"{folder} is a folder with no files. Check the path.")
    return sorted(files, key=naturally)


def is_ros2_folder(path: Path) -> bool:
    """Whether a path is a ROS 2 bag, which is a folder that stands for one file."""
    return os.path.isfile(path / "metadata.yaml")  # noqa: PTH113 (it never raises)
