"""Headings, lines and tables of plain text, in the order in which they are to be read."""

from collections.abc import Iterable, Sequence
from dataclasses import dataclass, field

from owrcli.common.text import printable

# Cells that tell the reader nothing.
_EMPTY_CELLS = ("", "-", "0")


def number(value: float | None, decimals: int = 1, scale: float = 1.0, sign: str = "") -> str:
    """Return "1,234.5", or "-" for None. With a `sign` of "+", a positive value shows its sign."""
    return "-" if value is None else f"{value * scale:{sign}z,.{decimals}f}"


def coordinate(value_m: float | None, decimals: int, sign: str = "") -> str:
    """Return a number with no commas between its thousands."""
    return number(value_m, decimals, sign=sign).replace(",", "")


def percent(share: float | None) -> str:
    """Return "12.3%", or "-" for None. Only all is 100%, and only none is 0%."""
    if share is None:
        return "-"
    if 0 < share < 1:
        share = min(max(share, 0.001), 0.999)
    return f"{share:.1%}"


@dataclass(frozen=True)
class Heading:
    """The title of the blocks that follow it."""

    text: str


@dataclass(frozen=True)
class Line:
    """A paragraph."""

    text: str


@dataclass(frozen=True)
class Table:
    """Rows of cells under a header, whose names may have two lines.

    The columns marked in `words` are set to the left and may fold. The rest hold figures.
    """

    header: list[str]
    rows: list[list[str]]
    words: list[bool]


@dataclass
class Sheet:
    """Blocks to show, in order. Control characters in what is added are spelled out."""

    blocks: list[Heading | Line | Table] = field(default_factory=list)

    def heading(self, text: str) -> None:
        self.blocks.append(Heading(printable(text)))

    def line(self, text: str) -> None:
        self.blocks.append(Line(printable(text)))

    def table(
        self, header: Sequence[str], rows: Iterable[Sequence[str]], left: Sequence[int] = (0,)
    ) -> None:
        """Add a table, in which the columns numbered in `left` hold words.

        If it has a header, any column but the first with only blanks, zeros and dashes is left out.
        """
        cells = [[printable(cell) for cell in row] for row in rows]

        def is_shown(column: int) -> bool:
            if column == 0 or not any(header):
                return True
            return any(row[column] not in _EMPTY_CELLS for row in cells)

        columns = [column for column in range(len(header)) if is_shown(column)]
        names = ["\n".join(map(printable, name.split("\n", 1))) for name in header]
        table = Table(
            header=[names[column] for column in columns],
            rows=[[row[column] for column in columns] for row in cells],
            words=[column in left for column in columns],
        )
        self.blocks.append(table)
