"""Outputs that appear whole or not at all, and never in an input's place."""

import io
import os
import secrets
import stat
import sys
from collections.abc import Iterable, Iterator
from contextlib import contextmanager, suppress
from os import PathLike
from pathlib import Path
from typing import IO

from owrcli.errors import OwrError
from owrcli.formats.files.paths import expand
from owrcli.formats.files.source import PathName


def check_outputs(outputs: Iterable[PathName | None], inputs: Iterable[object]) -> None:
    """Refuse, before any work, an output that is an input, another output, or has no folder."""
    read = _file_statuses(inputs)
    written: set[Path] = set()
    for name in outputs:
        if name is None or name == "-":
            continue
        path = Path(name)
        if path.is_dir():
            raise OwrError(f"{path} is a folder. Name a file to write.")
        if not path.resolve().parent.is_dir():
            raise OwrError(f"Cannot write {path}: its folder does not exist. Create it first.")
        if path.is_file() and any(os.path.samestat(path.stat(), other) for other in read):
            raise OwrError(f"{path} is also an input, and would be lost. Choose another name.")
        if path.resolve() in written:
            raise OwrError(f"{path} is named for two outputs. Give each its own name.")
        written.add(path.resolve())


def _file_statuses(inputs: Iterable[object]) -> list[os.stat_result]:
    """Return the status of each input that is a file, by which it is known under any name."""
    statuses = []
    for given, _ in expand(name for name in inputs if isinstance(name, str | PathLike)):
        with suppress(OSError, ValueError):
            if given == "-":
                statuses.append(os.fstat(sys.stdin.fileno()))
            else:
                statuses.append(Path(given).stat())
    return statuses


def make_folder(name: PathName) -> None:
    try:
        Path(name).mkdir(parents=True, exist_ok=True)
    except OSError as error:
        raise OwrError(
            f"Cannot make the folder {name}: {error.strerror}. Choose another."
        ) from error


@contextmanager
def open_output(name: PathName | None) -> Iterator[IO[bytes]]:
    """Write to a hidden file that takes the name once complete; None or "-" is standard output."""
    try:
        if name is None or name == "-":
            yield from _standard_output()
        elif Path(name).exists() and not Path(name).is_file():  # a pipe or a device
            with Path(name).open("wb") as stream:
                yield stream
        else:
            yield from _replace(Path(name).resolve())
    except BrokenPipeError:
        raise
    except OSError as error:
        raise OwrError(
            f"Cannot write {name or 'standard output'}: {error.strerror or error}. "
            "Check the folder's permissions and free space."
        ) from error


def _standard_output() -> Iterator[IO[bytes]]:
    sys.stdout.flush()
    stream: IO[bytes] = sys.stdout.buffer
    if isinstance(stream, io.RawIOBase):  # PYTHONUNBUFFERED: it may write only a part
        with os.fdopen(stream.fileno(), "wb", closefd=False) as buffered:
            yield buffered
    else:
        yield stream
        stream.flush()


def _replace(path: Path) -> Iterator[IO[bytes]]:
    """Yield a hidden file, which then takes the place and the permissions of `path`."""
    partial = path.with_name(f".owr-{secrets.token_hex(6)}.partial")
    try:
        with partial.open("xb") as stream:
            yield stream
            stream.flush()
            if path.exists():  # a power cut must not lose the old file and the new one too
                os.fsync(stream.fileno())
        if path.exists():
            partial.chmod(stat.S_IMODE(path.stat().st_mode))
        partial.replace(path)
    finally:
        partial.unlink(missing_ok=True)
