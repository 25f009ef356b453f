"""Open a file or standard input, undo compression and encoding, and yield whole UTF-8 lines."""

import codecs
import copy
import gzip
import io
import shutil
import sys
import tempfile
import zlib
from collections.abc import Iterator
from dataclasses import dataclass
from os import PathLike
from pathlib import Path
from typing import IO, Any

import numpy as np
import pyarrow as pa

from owrcli.common.limits import MAX_LINE_BYTES
from owrcli.errors import OwrError
from owrcli.formats.files.kinds import refuse_binary, refuse_known_kind
from owrcli.formats.options import Reading

PathName = str | PathLike[str]

_BOMS = (
    (codecs.BOM_UTF32_LE, "utf-32"),
    (codecs.BOM_UTF32_BE, "utf-32"),
    (codecs.BOM_UTF16_LE, "utf-16"),
    (codecs.BOM_UTF16_BE, "utf-16"),
)
_SNIFF_BYTES = 512
_BLOCK_BYTES = 1 << 22
# Titles, comments and banners longer than this are more likely a file with no header at all.
TOP_LINES = 200
_READ_ERRORS = (OSError, EOFError, zlib.error, pa.ArrowException)
# In UTF-16 with no mark, zeros fill every other byte: over one in the first many on one side, and
# under one in the second many on the other.
_BYTES_A_ZERO = 3
_BYTES_A_STRAY_ZERO = 20


@dataclass(frozen=True)
class TextBlock:
    """Whole lines of UTF-8, each ending in a line feed. `cut`: the last had no end in the file."""

    data: bytes
    first_line: int
    lines: int
    cut: bool = False


class _Rejoined(io.RawIOBase):
    """A stream with its first bytes put back, since a pipe cannot seek."""

    def __init__(self, head: bytes, rest: Any) -> None:
        self.head, self._rest = io.BytesIO(head), rest

    def readable(self) -> bool:
        return True

    def readinto(self, buffer: Any) -> int:
        return self.head.readinto(buffer) or int(self._rest.readinto(buffer))


class _Joined(io.RawIOBase):
    """A stream of pieces that are made as they are read."""

    def __init__(self, pieces: Iterator[bytes]) -> None:
        self._pieces, self._piece = pieces, io.BytesIO()

    def readable(self) -> bool:
        return True

    def readinto(self, buffer: Any) -> int:
        while not (count := self._piece.readinto(buffer)):
            if (piece := next(self._pieces, None)) is None:
                return 0
            self._piece = io.BytesIO(piece)
        return count


def display_name(path: PathName) -> str:
    return "standard input" if path == "-" else str(path)


class Source:
    """One input, recognised by its content and never by its name."""

    unit = "line"

    def __init__(self, path: PathName, reading: Reading) -> None:
        self.name = display_name(path)
        self._reading = reading
        reading.reporter.paths.add(self.name)
        self._owned: list[IO[bytes]] = []
        self._top: tuple[TextBlock, Iterator[TextBlock]] | OwrError | None = None
        try:
            self._open(path)
        except _READ_ERRORS as error:
            self.close()
            raise self._unreadable(error) from error
        self.path = Path(path) if self._file else None  # unless it is piped or packed

    def holding(self, name: str, text: Iterator[bytes]) -> "Source":
        """Return a part of this file, such as a sheet, given as text. Closing it closes this."""
        part = copy.copy(self)
        part.name, part.unit, part._top = name, "row", None
        part._unpack(io.BufferedReader(_Joined(text)))
        return part

    def _open(self, path: PathName) -> None:
        if path == "-" and (sys.stdin is None or sys.stdin.isatty()):
            raise OwrError("No input. Name a file, or pipe one in.")
        stream: Any = sys.stdin.buffer if path == "-" else self._own(Path(path).open("rb"))  # noqa: SIM115
        self.head: bytes = stream.read(_SNIFF_BYTES)
        self._file = stream if path != "-" and stream.seekable() else None
        self._stream: Any = io.BufferedReader(_Rejoined(self.head, stream))
        if self.head.startswith(b"\x1f\x8b"):
            self._unpack(gzip.GzipFile(fileobj=self._stream))
        elif self.head.startswith(b"\x28\xb5\x2f\xfd"):
            self._unpack(pa.CompressedInputStream(pa.PythonFile(self._stream, "r"), "zstd"))

    def _unpack(self, stream: Any) -> None:
        self.head, self._file = stream.read(_SNIFF_BYTES), None
        self._stream = io.BufferedReader(_Rejoined(self.head, stream))

    def _own(self, stream: IO[bytes]) -> IO[bytes]:
        self._owned.append(stream)
        return stream

    def _unreadable(self, error: Exception) -> OwrError:
        if isinstance(error, OSError) and error.strerror:
            return OwrError(f"{self.name}: {error.strerror}. Check the path.")
        return OwrError(f"{self.name} is damaged or cut short ({error}). Copy it again.")

    def close(self) -> None:
        for stream in self._owned:
            stream.close()

    def starts_with(self, *marks: bytes) -> bool:
        return self.head.startswith(marks)

    @property
    def is_parquet(self) -> bool:
        return self.starts_with(b"PAR1")

    def seekable(self) -> IO[bytes]:
        """Return the content as a file that can seek, copying a pipe to disk first."""
        if self._file is None:
            self._file = self._own(tempfile.TemporaryFile())  # noqa: SIM115
            try:
                shutil.copyfileobj(self._stream, self._file)
            except _READ_ERRORS as error:
                raise self._unreadable(error) from error
        file: IO[bytes] = self._file
        return file

    def top(self) -> TextBlock:
        """Return the first block, by which the file is recognised. It has `TOP_LINES` or more."""
        return self._started()[0]

    def top_lines(self) -> list[str]:
        return [line.decode() for line in self.top().data.split(b"\n", TOP_LINES)[:-1]]

    def blocks(self) -> Iterator[TextBlock]:
        """Yield the text a few megabytes at a time. It can be read only once."""
        top, rest = self._started()
        self._top = None
        if top.lines:
            yield top
        del top
        yield from rest

    def _started(self) -> tuple[TextBlock, Iterator[TextBlock]]:
        if self._top is None:
            try:
                rest = self._read_blocks()
                top = next(rest, TextBlock(b"", 1, 0))
                if top.lines < TOP_LINES and (more := next(rest, None)):
                    top = TextBlock(top.data + more.data, 1, top.lines + more.lines, more.cut)
                self._top = top, rest
            except OwrError as error:  # each reader that tries the file must get it
                self._top = error
        if isinstance(self._top, OwrError):
            raise self._top
        return self._top

    def _read_blocks(self) -> Iterator[TextBlock]:
        refuse_known_kind(self.name, self.head)
        line, tail = 1, b""
        for chunk in self._chunks():
            if line == 1:
                refuse_binary(self.name, chunk)
            data = tail + chunk
            # A carriage return at the very end may be half of a Windows line end.
            data, held = (data[:-1], b"\r") if data.endswith(b"\r") else (data, b"")
            if b"\r" in data:
                data = data.replace(b"\r\n", b"\n").replace(b"\r", b"\n")
            end = data.rfind(b"\n") + 1
            self._check_lengths(data, line)
            tail = data[end:] + held
            if end:
                block = self._block(data[:end], line)
                line += block.lines
                yield block
        if tail := tail.rstrip(b"\x1a\x00"):  # DOS's end mark; the padding a power cut leaves
            yield self._block(tail.rstrip(b"\r") + b"\n", line, cut=not tail.endswith(b"\r"))

    def _check_lengths(self, data: bytes, first_line: int) -> None:
        for probe in range(0, len(data), MAX_LINE_BYTES):
            start = data.rfind(b"\n", 0, probe) + 1
            if (
                len(data) - start > MAX_LINE_BYTES
                and data.find(b"\n", start, start + MAX_LINE_BYTES + 1) < 0
            ):
                line = first_line + data.count(b"\n", 0, start)
                raise OwrError(
                    f"{self.name}, line {line}: longer than the limit of {MAX_LINE_BYTES:,} "
                    "bytes. Check that this is a text table with one record a line."
                )

    def text(self) -> str:
        """Return a small document whole."""
        return b"".join(block.data for block in self.blocks()).decode()

    def _chunks(self) -> Iterator[bytes]:
        wide = self._wide_encoding()
        decoder = codecs.getincrementaldecoder(wide)("replace") if wide else None
        try:
            while chunk := self._stream.read(_BLOCK_BYTES):
                yield decoder.decode(chunk).encode() if decoder else chunk
        except _READ_ERRORS as error:
            raise self._unreadable(error) from error

    def _wide_encoding(self) -> str | None:
        for mark, encoding in _BOMS:
            if self.head.startswith(mark):
                return encoding
        even, odd = (self.head[side::2].count(0) for side in (0, 1))
        if (
            max(even, odd) > len(self.head) / _BYTES_A_ZERO
            and min(even, odd) < len(self.head) / _BYTES_A_STRAY_ZERO
        ):
            return "utf-16-le" if odd > even else "utf-16-be"
        return None

    def _block(self, data: bytes, line: int, cut: bool = False) -> TextBlock:
        if not data.isascii():
            data = self._to_utf8(data.replace(codecs.BOM_UTF8, b""))
        # numpy counts faster than bytes.count, and without the interpreter lock.
        lines = np.count_nonzero(np.frombuffer(data, np.uint8) == ord("\n"))
        return TextBlock(data, line, int(lines), cut)

    def _to_utf8(self, data: bytes) -> bytes:
        try:
            data.decode()
        except UnicodeDecodeError:
            if self._reading.options.encoding:
                return data.decode(self._reading.options.encoding, "replace").encode()
            self._reading.reporter.warn(
                "encoding",
                f"{self.name} has bytes that are not UTF-8; they were read as Windows-1252. "
                "If ids look wrong, name the code page with --encoding.",
            )
            return data.decode("utf-8", "owr-cp1252").encode()
        return data


def _as_cp1252(error: UnicodeError) -> tuple[str, int]:
    """Read only the offending bytes as the code page, so noise does not spoil UTF-8 beside it."""
    assert isinstance(error, UnicodeDecodeError)
    return error.object[error.start : error.end].decode("cp1252", "replace"), error.end


codecs.register_error("owr-cp1252", _as_cp1252)


def read_text(path: PathName, reading: Reading) -> str:
    """Return a small document, such as a calibration, whatever its encoding."""
    source = Source(path, reading)
    try:
        return source.text()
    finally:
        source.close()
