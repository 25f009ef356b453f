"""Tell which shipped format a capture is in, from its first lines."""

from collections.abc import Iterator

import pyarrow as pa
import pyarrow.compute as pc

from owrcli.formats.described.description import Description, read_description, shipped_formats
from owrcli.formats.files.source import Source
from owrcli.formats.options import Reading
from owrcli.formats.text.prefixes import split_prefixes

# A kit's lines nearly always begin within this many.
_USUAL_LINES = 2_000


def top_samples(source: Source) -> Iterator[list[str]]:
    """Yield a file's first lines; and then, in case a banner is longer, its whole first block."""
    yield source.top_lines(_USUAL_LINES)
    if source.top().lines > _USUAL_LINES:
        yield source.top_lines(source.top().lines)


def recognise(source: Source, reading: Reading) -> Description | None:
    """Return the format whose mark occurs most often, if any occurs, and say which it is."""
    formats = {name: read_description(name, reading) for name in shipped_formats()}
    for top in top_samples(source):
        best = _most_marked(top, formats)
        if best is not None:
            title = formats[best].title
            reading.reporter.warn("format", f"{source.name} is in the format {best}: {title}.")
            return formats[best]
    return None


def _most_marked(top: list[str], formats: dict[str, Description]) -> str | None:
    lines = split_prefixes(pa.array(top, pa.string()))
    # A mark may run over several lines, and may or may not include what looks like a prefix.
    texts = pa.array(["\n".join(lines.whole.to_pylist()), "\n".join(lines.rest.to_pylist())])
    marks = {
        name: pc.max(pc.count_substring_regex(texts, f"(?m){description.recognise}")).as_py()
        for name, description in formats.items()
        if description.recognise
    }
    best = max(marks, key=lambda name: marks[name])
    return best if marks[best] > 0 else None
