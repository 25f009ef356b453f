"""Count the lines of a file that could not be read, and decide when they are too many."""

from dataclasses import dataclass, field

from owrcli.common.findings import by_share
from owrcli.common.text import counted
from owrcli.errors import OwrError
from owrcli.formats.options import Reading

# A serial capture garbles a line now and then. More than this share means a wrong layout.
MAX_GARBLED_SHARE = 0.05
ALWAYS_TOLERATED = 3
# Enough bad lines to give up on a file without reading the rest.
HOPELESS = 5_000
SHOWN = 3


@dataclass(frozen=True)
class BadLines:
    """How many lines of a batch were skipped, and the first few with their causes."""

    count: int = 0
    examples: tuple[tuple[int, str], ...] = ()


@dataclass
class Skipped:
    """One file's tally. `unit` is what the numbers count: lines of text or rows of Parquet."""

    file: str
    reading: Reading
    strict: bool
    unit: str = "line"
    good: int = 0
    bad: int = 0
    examples: list[tuple[int, str]] = field(default_factory=list)

    def add(self, good: int, bad: BadLines) -> None:
        self.good += good
        self.bad += bad.count
        self.examples = (self.examples + sorted(bad.examples))[:SHOWN]
        if self.bad and self.strict:
            number, cause = self.examples[0]
            remedy = ", or leave off --strict to skip it" if self.reading.options.strict else ""
            raise OwrError(f"{self.file}, {self.unit} {number}: {cause}. Correct it{remedy}.")
        if self.bad > max(HOPELESS, self.good):
            raise self._too_many()

    def finish(self) -> None:
        tolerated = max(ALWAYS_TOLERATED, MAX_GARBLED_SHARE * (self.good + self.bad))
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
