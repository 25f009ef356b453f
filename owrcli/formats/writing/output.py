"""Outputs that appear whole or not at all."""

import io
import os
import secrets
import stat
import sys
from collections.abc import Iterator
from contextlib import contextmanager
from pathlib import Path
from typing import IO

from owrcli.errors import OwrError
from owrcli.formats.files.source import PathName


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
