"""Tell which shipped format a capture is in, from its first lines."""

import pyarrow as pa
import pyarrow.compute as pc

from owrcli.formats.described.description import Description, read_description, shipped_formats
from owrcli.formats.files.source import Source
from owrcli.formats.options import Reading
from owrcli.formats.text.prefixes import split_prefixes

# A kit may print its banner, its help and its settings first.
LINES_TO_RECOGNISE = 2_000


def recognise(source: Source, reading: Reading) -> Description | None:
    """Return the format whose mark occurs most often, if any occurs, and say which it is."""
    lines = split_prefixes(pa.array(source.top_lines(LINES_TO_RECOGNISE), pa.string()))
    # A mark may run over several lines, and may or may not include what looks like a prefix.
    texts = pa.array(["\n".join(lines.whole.to_pylist()), "\n".join(lines.rest.to_pylist())])
    formats = {name: read_description(name, reading) for name in shipped_formats()}
    marks = {
        name: pc.max(pc.count_substring_regex(texts, f"(?m){description.recognise}")).as_py()
        for name, description in formats.items()
        if description.recognise
    }
    best = max(marks, key=lambda name: marks[name])
    if marks[best] == 0:
        return None
    reading.reporter.warn(
        "format", f"{source.name} is in the format {best}: {formats[best].title}."
    )
    return formats[best]
