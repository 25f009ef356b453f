"""Folders and patterns as inputs, for shells that do not expand them."""

import glob
import os
from collections.abc import Iterable, Iterator
from os import PathLike
from pathlib import Path
from typing import TypeVar

from owrcli.common.text import naturally
from owrcli.errors import OwrError

Given = TypeVar("Given")


def expand(inputs: Iterable[Given]) -> Iterator[tuple[Given | str, bool]]:
    """Yield each input, or the files that it stands for, with a mark on those from a folder."""
    for given in inputs:
        if not isinstance(given, str | PathLike) or given == "-":
            yield given, False
        elif (path := Path(given)).is_dir() and not is_ros2_folder(path):
            files = [str(p) for p in path.iterdir() if p.is_file() and not p.name.startswith(".")]
            if not files:
                raise OwrError(f"{path} is a folder with no files. Check the path.")
            yield from ((file, True) for file in sorted(files, key=naturally))
        elif not path.exists() and (files := glob.glob(str(given))):  # noqa: PTH207 (it may be absolute)
            yield from ((file, False) for file in sorted(files, key=naturally))
        else:
            yield given, False


def is_ros2_folder(path: Path) -> bool:
    """A ROS 2 bag is a folder that stands for one file."""
    return os.path.isfile(path / "metadata.yaml")  # noqa: PTH113 (it never raises)
