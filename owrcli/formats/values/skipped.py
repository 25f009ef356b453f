"""Count the lines of a file that could not be read, and decide when they are too many."""

from dataclasses import dataclass, field

from owrcli.common.arrays import Ints
from owrcli.common.findings import by_share
from owrcli.common.text import counted
from owrcli.errors import OwrError
from owrcli.formats.options import Reading

# A serial capture garbles a line now and then. More than this share means a wrong layout.
_MAX_GARBLED_SHARE = 0.05
# A short file may have this many bad lines in spite of that share, if it has as many good ones.
_ALWAYS_TOLERATED = 3
# Enough bad lines to give up on a file without reading the rest, if they outnumber the good ones.
_HOPELESS = 5_000
# How many bad lines a message quotes.
EXAMPLES_SHOWN = 3


@dataclass(frozen=True)
class BadLines:
    """How many lines of a batch were skipped, and the first few with their causes."""

    count: int = 0
    examples: tuple[tuple[int, str], ...] = ()

    def plus(self, lines: Ints, cause: str) -> "BadLines":
        """Return these and some further lines, which share one cause."""
        further = [(line, cause) for line in lines[:EXAMPLES_SHOWN].tolist()]
        return BadLines(self.count + len(lines), (*self.examples, *further))


@dataclass
class LineTally:
    """The good and the bad lines of one file, as far as it has been read."""

    file: str
    reading: Reading
    strict: bool  # whether a single bad line is an error
    unit: str = "line"  # what is counted: lines of text, rows or messages
    good: int = 0
    bad: int = 0
    examples: list[tuple[int, str]] = field(default_factory=list)

    def add(self, good: int, bad: BadLines) -> None:
        """Count a batch, and give up if the file is hopeless already."""
        self.good += good
        self.bad += bad.count
        self.examples = (self.examples + sorted(bad.examples))[:EXAMPLES_SHOWN]
        if self.bad and self.strict:
            number, cause = self.examples[0]
            remedy = ", or leave off --strict to skip it" if self.reading.options.strict else ""
            raise OwrError(f"{self.file}, {self.unit} {number}: {cause}. Correct it{remedy}.")
        if self.bad > max(_HOPELESS, self.good):
            raise self._too_many()

    def finish(self) -> None:
        """Refuse the file if it had too many bad lines, or else warn of any."""
        tolerated = max(_ALWAYS_TOLERATED, _MAX_GARBLED_SHARE * (self.good + self.bad))
        if self.bad > min(tolerated, self.good):
            raise self._too_many()
        if self.bad:
            skipped = counted(self.bad, f"garbled {self.unit}")
            level = by_share(self.bad, self.good + self.bad)
            self.reading.reporter.warn(
                "garbled", f"{self.file}: skipped {skipped}. {self._shown()}", level
            )

    def _shown(self) -> str:
        return " ".join(f"At {self.unit} {number}: {cause}." for number, cause in self.examples)

    def _too_many(self) -> OwrError:
        return OwrError(
            f"{self.file}: {self.bad:,} of {counted(self.good + self.bad, self.unit)} cannot be "
            f"read, too many to skip. {self._shown()} Check the file's layout and units."
        )


def quoted(text: str, most: int = 80) -> str:
    """Show a user's cell or line in a message."""
    return f'"{text}"' if len(text) <= most else f'"{text[:most]}..."'
