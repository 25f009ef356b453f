"""Tell which shipped format a capture is in, from its first lines."""

import pyarrow as pa
import pyarrow.compute as pc

from owrcli.formats.described.description import Description, read_description, shipped_formats
from owrcli.formats.files.source import Source
from owrcli.formats.options import Reading
from owrcli.formats.text.prefixes import split_prefixes

# A kit may print its banner, its help and its settings first.
_LINES_TO_JUDGE = 2_000


def first_lines(source: Source) -> list[bytes]:
    return source.top().data.split(b"\n", _LINES_TO_JUDGE)[:-1]


def recognise(source: Source, reading: Reading) -> Description | None:
    """Return the format whose mark occurs most often, and say which."""
    lines = split_prefixes(pa.array(first_lines(source), pa.string()))
    texts = pa.array("\n".join(some.to_pylist()) for some in (lines.whole, lines.rest))
    formats = {name: read_description(name, reading) for name in shipped_formats()}
    marks = {
        name: pc.max(pc.count_substring_regex(texts, f"(?m){layout.recognise}")).as_py()
        for name, layout in formats.items()
        if layout.recognise
    }
    name = max(marks, key=marks.__getitem__)
    if not marks[name]:
        return None
    reading.reporter.warn(
        "format", f"{source.name} is in the format {name}: {formats[name].title}."
    )
    return formats[name]
