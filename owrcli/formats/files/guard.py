"""Keep a run's outputs off its inputs, and off each other."""

import os
import sys
from contextlib import suppress
from os import PathLike
from pathlib import Path

from owrcli.errors import OwrError
from owrcli.formats.files.paths import expand, is_ros2_folder

# A file's device and number, by which it is known under any name.
_Identity = tuple[int, int]


class FileGuard:
    """Is told of each file that a run reads or writes, and refuses one that is both.

    They may come in any order. An output takes its name only once the inputs have been read.
    """

    def __init__(self) -> None:
        self._inputs: set[_Identity] = set()
        self._outputs: set[Path] = set()
        self._replaced: dict[_Identity, Path] = {}  # the outputs that exist already

    def reads(self, *inputs: object) -> None:
        """Note files, folders, patterns or "-". Anything else, such as a table, is passed over."""
        for given, _ in expand(name for name in inputs if isinstance(name, str | PathLike)):
            path = Path(given)
            with suppress(OSError, ValueError):  # whoever opens it will say what is wrong
                if given == "-":
                    self._inputs.add(_identity(os.fstat(sys.stdin.fileno())))
                else:
                    files = path.iterdir() if is_ros2_folder(path) else [path]
                    self._inputs.update(_identity(file.stat()) for file in files)
        self._refuse_losses()

    def writes(self, *outputs: str | PathLike[str] | None) -> None:
        """Note files that are to be written, and refuse any that could not be."""
        for path in (Path(name) for name in outputs if name is not None and name != "-"):
            if path.is_dir():
                raise OwrError(f"{path} is a folder. Name a file to write.")
            if not path.resolve().parent.is_dir():
                raise OwrError(f"Cannot write {path}: its folder does not exist. Create it first.")
            if path.resolve() in self._outputs:
                raise OwrError(f"{path} is named for two outputs. Give each its own name.")
            self._outputs.add(path.resolve())
            if path.is_file():
                self._replaced[_identity(path.stat())] = path
        self._refuse_losses()

    def _refuse_losses(self) -> None:
        for identity, path in self._replaced.items():
            if identity in self._inputs:
                raise OwrError(f"{path} is also an input, and would be lost. Choose another name.")


def _identity(status: os.stat_result) -> _Identity:
    return status.st_dev, status.st_ino
