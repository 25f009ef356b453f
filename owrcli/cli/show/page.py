"""A page of text and tables, 80 columns wide, in which users' text is never markup."""

import io
import sys
from collections.abc import Iterable, Iterator, Sequence
from contextlib import contextmanager

from rich.console import Console
from rich.padding import Padding
from rich.table import Table
from rich.text import Text

from owrcli.common.context import Finding
from owrcli.common.text import printable
from owrcli.files.output import open_output

WIDTH = 80
MOST_ROWS = 60
_LONGEST_NAME = 34


def number(value: float | None, decimals: int = 1, scale: float = 1.0, sign: str = "") -> str:
    return "-" if value is None else f"{value * scale:{sign}z,.{decimals}f}"


def percent(share: float | None) -> str:
    """Only all is 100%, and only none is 0%."""
    if share is None:
        return "-"
    return f"{min(max(share, 0.001), 0.999) if 0 < share < 1 else share:.1%}"


class Page:
    def __init__(self, console: Console) -> None:
        self._console = console
        self.bar = "█" if "utf" in (sys.stdout.encoding or "").lower() else "#"

    def heading(self, text: str, first: bool = False) -> None:
        self._console.print(Text(("" if first else "\n") + printable(text), style="bold"))

    def line(self, text: str, style: str = "") -> None:
        self._console.print(Padding(Text(printable(text), style=style), (0, 0, 0, 2), expand=False))

    def table(
        self, header: Sequence[str], rows: Iterable[Sequence[str]], left: Sequence[int] = (0,)
    ) -> None:
        """Columns in `left` hold words, and fold if they must. The rest hold figures."""
        table = Table(
            box=None,
            pad_edge=False,
            header_style="dim",
            show_header=any(header),
            collapse_padding=len(header) > 9,
        )
        for place, name in enumerate(header):
            words = place in left
            table.add_column(
                Text("\n".join(map(printable, name.split("\n")))),
                justify="left" if words else "right",
                overflow="fold",
                max_width=_LONGEST_NAME if place == 0 and any(header) else None,
            )
        rows = list(rows)
        for row in rows[:MOST_ROWS]:
            table.add_row(*(Text(printable(cell)) for cell in row))
        self._console.print(Padding(table, (0, 0, 0, 2), expand=False))
        if len(rows) > MOST_ROWS:
            self.line(f"and {len(rows) - MOST_ROWS:,} more; --json has them all")

    def findings(self, findings: Sequence[Finding]) -> None:
        self.heading("Findings")
        if findings:
            self.table(["", ""], (["-", finding.text] for finding in findings), left=(0, 1))
        else:
            self.line("Nothing looks wrong.")


@contextmanager
def page(aside: bool = False) -> Iterator[Page]:
    """Collect a page and print it whole. rich sees to NO_COLOR; a pipe gets no styles at all.

    A page `aside` goes to standard error, since standard output has a table.
    """
    text, real = io.StringIO(), Console()
    styled = sys.stdout.isatty() and not aside and not real.no_color and not real.is_dumb_terminal
    width = min(real.width, WIDTH) if sys.stdout.isatty() else WIDTH
    yield Page(
        Console(
            file=text,
            width=width,
            color_system="standard" if styled else None,
            force_terminal=styled,
            emoji=False,
        )
    )
    lines = "".join(line.rstrip() + "\n" for line in text.getvalue().splitlines())
    if aside:
        print(lines, end="", file=sys.stderr)
        return
    with open_output(None) as stream:
        stream.write(lines.encode(sys.stdout.encoding or "utf-8", "backslashreplace"))
