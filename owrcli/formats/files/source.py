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

# UTF-32 comes first, because its little-endian mark begins with that of UTF-16.
_BOMS = (
    (codecs.BOM_UTF32_LE, "utf-32"),
    (codecs.BOM_UTF32_BE, "utf-32"),
    (codecs.BOM_UTF16_LE, "utf-16"),
    (codecs.BOM_UTF16_BE, "utf-16"),
)
_GZIP_MAGIC = b"\x1f\x8b"
ZSTD_MAGIC = b"\x28\xb5\x2f\xfd"
# The sample of a file's start by which its kind and its encoding are recognised.
_SNIFF_BYTES = 512
# Text is read this much at a time, which bounds the memory that it takes.
_BLOCK_BYTES = 1 << 22
# Titles, comments and banners longer than this are more likely a file with no header at all.
TOP_LINES = 200
_READ_ERRORS = (OSError, EOFError, zlib.error, pa.ArrowException)
# In UTF-16 with no mark, every other byte is zero. It is recognised if the zeros on one side, even
# or odd, are over a third of all bytes, and those on the other are under a twentieth.
_BYTES_PER_ZERO = 3
_BYTES_PER_STRAY_ZERO = 20


@dataclass(frozen=True)
class TextBlock:
    """Whole lines of UTF-8, each ending in a line feed."""

    data: bytes
    first_line: int  # its number in the file, from 1
    lines: int
    cut: bool = False  # whether the last line had no end in the file


class _PushbackStream(io.RawIOBase):
    """A stream with its first bytes put back, since a pipe cannot seek."""

    def __init__(self, head: bytes, rest: Any) -> None:
        self._head = io.BytesIO(head)
        self._rest = rest

    def readable(self) -> bool:
        return True

    def readinto(self, buffer: Any) -> int:
        return self._head.readinto(buffer) or int(self._rest.readinto(buffer))


class _IteratorStream(io.RawIOBase):
    """A stream of pieces that are made as they are read."""

    def __init__(self, pieces: Iterator[bytes]) -> None:
        self._pieces = pieces
        self._piece = io.BytesIO()

    def readable(self) -> bool:
        return True

    def readinto(self, buffer: Any) -> int:
        while True:
            count = self._piece.readinto(buffer)
            if count:
                return count
            piece = next(self._pieces, None)
            if piece is None:
                return 0
            self._piece = io.BytesIO(piece)


def display_name(path: PathName) -> str:
    return "standard input" if path == "-" else str(path)


class Source:
    """One open input, which is recognised by its content and never by its name.

    `head` has its first bytes, after decompression. `path` is None if it is piped or compressed.
    """

    unit = "line"

    def __init__(self, path: PathName, reading: Reading) -> None:
        self.name = display_name(path)
        self._reading = reading
        reading.files.reads(path)
        reading.reporter.paths.add(self.name)
        self._owned: list[IO[bytes]] = []
        self._top: tuple[TextBlock, Iterator[TextBlock]] | OwrError | None = None
        try:
            self._open(path)
        except _READ_ERRORS as error:
            self.close()
            raise self._unreadable(error) from error
        self.path = Path(path) if self._file else None

    def holding(self, name: str, text: Iterator[bytes]) -> "Source":
        """Return a part of this file, such as a sheet, given as text. Closing it closes this."""
        part = copy.copy(self)
        part.name = name
        part.unit = "row"
        part._top = None
        part._unpack(io.BufferedReader(_IteratorStream(text)))
        return part

    def _open(self, path: PathName) -> None:
        stream: Any
        if path != "-":
            stream = self._own(Path(path).open("rb"))  # noqa: SIM115
        elif sys.stdin is None or sys.stdin.isatty():
            raise OwrError("No input. Name a file, or pipe one in.")
        else:
            stream = sys.stdin.buffer
        self.head: bytes = stream.read(_SNIFF_BYTES)
        self._file = stream if path != "-" and stream.seekable() else None
        self._stream: Any = io.BufferedReader(_PushbackStream(self.head, stream))
        if self.starts_with(_GZIP_MAGIC):
            self._unpack(gzip.GzipFile(fileobj=self._stream))
        elif self.starts_with(ZSTD_MAGIC):
            self._unpack(pa.CompressedInputStream(pa.PythonFile(self._stream, "r"), "zstd"))

    def _unpack(self, stream: Any) -> None:
        """Read from now on from `stream`, which gives the content that the file wraps."""
        self.head = stream.read(_SNIFF_BYTES)
        self._file = None
        self._stream = io.BufferedReader(_PushbackStream(self.head, stream))

    def _own(self, stream: IO[bytes]) -> IO[bytes]:
        """Return the stream, having noted that `close` must close it."""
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
        """Return the first block, by which the file is recognised, without using it up."""
        top, _ = self._top_and_rest()
        return top

    def top_lines(self, count: int = TOP_LINES) -> list[str]:
        """Return the first lines, without using them up."""
        return [line.decode() for line in self.top().data.split(b"\n", count)[:-1]]

    def blocks(self) -> Iterator[TextBlock]:
        """Yield the text a few megabytes at a time. It can be read only once."""
        top, rest = self._top_and_rest()
        self._top = None
        if top.lines:
            yield top
        del top  # or it would stay in memory until the file ends
        yield from rest

    def _top_and_rest(self) -> tuple[TextBlock, Iterator[TextBlock]]:
        """Return the first block and the others. One of under `TOP_LINES` takes in the next."""
        if self._top is None:
            try:
                rest = self._read_blocks()
                top = next(rest, TextBlock(b"", first_line=1, lines=0))
                more = next(rest, None) if top.lines < TOP_LINES else None
                if more is not None:
                    lines = top.lines + more.lines
                    top = TextBlock(top.data + more.data, first_line=1, lines=lines, cut=more.cut)
                self._top = top, rest
            except OwrError as error:  # each reader that tries the file must get it
                self._top = error
        if isinstance(self._top, OwrError):
            raise self._top
        return self._top

    def _read_blocks(self) -> Iterator[TextBlock]:
        """Yield the text in blocks that end where lines do, whatever ends a line in the file."""
        refuse_known_kind(self.name, self.head)
        line = 1
        tail = b""  # the start of a line that goes on in the next chunk
        for chunk in self._chunks():
            if line == 1:
                refuse_binary(self.name, chunk)
            data = tail + chunk
            held = b""
            if data.endswith(b"\r"):  # it may be half of a Windows line end
                held = b"\r"
                data = data[:-1]
            if b"\r" in data:
                data = data.replace(b"\r\n", b"\n").replace(b"\r", b"\n")
            end = data.rfind(b"\n") + 1
            self._check_lengths(data, line)
            tail = data[end:] + held
            if end:
                block = self._block(data[:end], line)
                line += block.lines
                yield block
        tail = tail.rstrip(b"\x1a\x00")  # DOS's end mark, and the padding that a power cut leaves
        if tail:
            yield self._block(tail.rstrip(b"\r") + b"\n", line, cut=not tail.endswith(b"\r"))

    def _check_lengths(self, data: bytes, first_line: int) -> None:
        """Refuse a line that is over the limit. Any such line spans a multiple of that limit."""
        for probe in range(0, len(data), MAX_LINE_BYTES):
            start = data.rfind(b"\n", 0, probe) + 1
            ends_in_time = data.find(b"\n", start, start + MAX_LINE_BYTES + 1) >= 0
            if not ends_in_time and len(data) - start > MAX_LINE_BYTES:
                line = first_line + data.count(b"\n", 0, start)
                raise OwrError(
                    f"{self.name}, line {line}: longer than the limit of {MAX_LINE_BYTES:,} "
                    "bytes. Check that this is a text table with one record a line."
                )

    def text(self) -> str:
        """Return a small document whole."""
        return b"".join(block.data for block in self.blocks()).decode()

    def _chunks(self) -> Iterator[bytes]:
        """Yield the content, with UTF-16 or UTF-32 turned into UTF-8."""
        wide = self._wide_encoding()
        decoder = codecs.getincrementaldecoder(wide)("replace") if wide else None
        try:
            while chunk := self._stream.read(_BLOCK_BYTES):
                yield decoder.decode(chunk).encode() if decoder else chunk
        except _READ_ERRORS as error:
            raise self._unreadable(error) from error

    def _wide_encoding(self) -> str | None:
        """Return the form of UTF-16 or UTF-32 that the file is in, if it is in one."""
        for mark, encoding in _BOMS:
            if self.head.startswith(mark):
                return encoding
        even_zeros = self.head[0::2].count(0)
        odd_zeros = self.head[1::2].count(0)
        many_on_one_side = max(even_zeros, odd_zeros) > len(self.head) / _BYTES_PER_ZERO
        few_on_the_other = min(even_zeros, odd_zeros) < len(self.head) / _BYTES_PER_STRAY_ZERO
        if many_on_one_side and few_on_the_other:
            return "utf-16-le" if odd_zeros > even_zeros else "utf-16-be"
        return None

    def _block(self, data: bytes, line: int, cut: bool = False) -> TextBlock:
        if not data.isascii():
            data = self._to_utf8(data.replace(codecs.BOM_UTF8, b""))
        # numpy counts faster than bytes.count, and without the interpreter lock.
        lines = np.count_nonzero(np.frombuffer(data, np.uint8) == ord("\n"))
        return TextBlock(data, first_line=line, lines=int(lines), cut=cut)

    def _to_utf8(self, data: bytes) -> bytes:
        """Leave UTF-8 as it is, and read anything else by --encoding or as Windows-1252."""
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
