"""Headings, lines and tables of plain text, in the order in which they are to be read."""

from collections.abc import Iterable, Sequence
from dataclasses import dataclass, field

from owrcli.common.text import printable


def number(value: float | None, decimals: int = 1, scale: float = 1.0, sign: str = "") -> str:
    return "-" if value is None else f"{value * scale:{sign}z,.{decimals}f}"


def percent(share: float | None) -> str:
    """Only all is 100%, and only none is 0%."""
    if share is None:
        return "-"
    return f"{min(max(share, 0.001), 0.999) if 0 < share < 1 else share:.1%}"


@dataclass(frozen=True)
class Heading:
    text: str


@dataclass(frozen=True)
class Line:
    text: str


@dataclass(frozen=True)
class Table:
    """Columns marked in `words` may fold. The rest hold figures. A header may have two lines."""

    header: list[str]
    rows: list[list[str]]
    words: list[bool]


@dataclass
class Sheet:
    """Control characters in users' text are spelled out as it is added."""

    blocks: list[Heading | Line | Table] = field(default_factory=list)

    def heading(self, text: str) -> None:
        self.blocks.append(Heading(printable(text)))

    def line(self, text: str) -> None:
        self.blocks.append(Line(printable(text)))

    def table(
        self, header: Sequence[str], rows: Iterable[Sequence[str]], left: Sequence[int] = (0,)
    ) -> None:
        """Columns in `left` hold words. One with only blanks, zeros and dashes is left out."""
        cells = [[printable(cell) for cell in row] for row in rows]
        kept = [
            n
            for n in range(len(header))
            if n == 0 or not any(header) or any(row[n] not in ("", "-", "0") for row in cells)
        ]
        names = ["\n".join(map(printable, header[n].split("\n", 1))) for n in kept]
        self.blocks.append(
            Table(names, [[row[n] for n in kept] for row in cells], [n in left for n in kept])
        )
