"""Print a sheet 80 columns wide. Users' text is never markup, and a number never wraps."""

import io
import sys
from collections.abc import Iterator
from typing import Literal

from rich.cells import cell_len
from rich.console import Console, RenderableType
from rich.padding import Padding
from rich.table import Table as RichTable
from rich.text import Text

from owrcli.formats.writing.output import open_output
from owrcli.presentation.views.sheet import Heading, Line, Sheet, Table

WIDTH = 80
# A longer table is cut here, so that it does not push the verdict far off the screen.
MOST_ROWS = 60
_INDENT = 2
# A name or a header folds at the first of these, and words may be squeezed down to the second.
_LONGEST_NAME = 34
_LEAST_WORDS = 16


def bar() -> str:
    """Return what a histogram's bars can be made of."""
    return "█" if "utf" in (sys.stdout.encoding or "").lower() else "#"


def show(sheet: Sheet, aside: bool = False) -> None:
    """Print a sheet, with styles only on a terminal that wants them.

    A sheet `aside` goes to standard error, since standard output has a table.
    """
    text = io.StringIO()
    real = Console()
    styled = sys.stdout.isatty() and not aside and not real.no_color and not real.is_dumb_terminal
    console = Console(
        file=text,
        width=min(real.width, WIDTH) if sys.stdout.isatty() else WIDTH,
        color_system="standard" if styled else None,
        force_terminal=styled,
        emoji=False,
    )
    for number, block in enumerate(sheet.blocks):
        if isinstance(block, Heading):
            console.print(Text(("\n" if number > 0 else "") + block.text, style="bold"))
            continue
        parts = (
            [Text(block.text)]
            if isinstance(block, Line)
            else _tables(block, console.width - _INDENT)
        )
        for part in parts:
            console.print(Padding(part, (0, 0, 0, _INDENT), expand=False))
    lines = "".join(line.rstrip() + "\n" for line in text.getvalue().splitlines())
    if aside:
        print(lines, end="", file=sys.stderr)
        return
    with open_output(None) as stream:
        stream.write(lines.encode(sys.stdout.encoding or "utf-8", "backslashreplace"))


def _tables(table: Table, room: int) -> Iterator[RenderableType]:
    """Fit a table into `room` characters.

    Columns that do not fit go into another table below, which repeats the first column.
    """
    rows = table.rows[:MOST_ROWS]
    wanted, least = _widths(table, rows)
    for number, columns in enumerate(_side_by_side(least, room)):
        widths = {n: least[n] for n in columns}
        gaps = len(columns) - 1
        gap = 2 if sum(widths.values()) + 2 * gaps <= room else 1
        for n in columns:
            spare = room - sum(widths.values()) - gap * gaps
            widths[n] += max(min(spare, wanted[n] - least[n]), 0)
        shown = RichTable(
            box=None,
            padding=(0, gap, 0, 0),
            pad_edge=False,
            header_style="dim",
            show_header=any(table.header),
        )
        for n in columns:
            side: Literal["left", "right"] = "left" if table.words[n] else "right"
            shown.add_column(Text(table.header[n]), justify=side, overflow="fold", width=widths[n])
        for row in rows:
            shown.add_row(*(Text(row[n]) for n in columns))
        if number > 0:
            yield Text("")
        yield shown
    if len(table.rows) > MOST_ROWS:
        yield Text(f"and {len(table.rows) - MOST_ROWS:,} more; --json has them all")


def _widths(table: Table, rows: list[list[str]]) -> tuple[list[int], list[int]]:
    """Return the width that each column would like, and the least that it can do with."""
    wanted = []
    least = []
    for n, header in enumerate(table.header):
        cell_width = max((cell_len(row[n]) for row in rows), default=1)
        header_width = max(cell_len(line) for line in header.split("\n"))
        width = max(cell_width, min(header_width, _LONGEST_NAME))
        if n == 0 and any(table.header):
            width = min(width, _LONGEST_NAME)
        wanted.append(width)
        squeezed = min(width, _LEAST_WORDS)
        least.append(squeezed if table.words[n] else max(cell_width, squeezed))
    return wanted, least


def _side_by_side(widths: list[int], room: int) -> list[list[int]]:
    """Deal the columns into groups that fit, each of which starts with the first column."""
    groups = [[0]]
    for n in range(1, len(widths)):
        taken = sum(widths[m] + 1 for m in groups[-1])
        if len(groups[-1]) > 1 and taken + widths[n] > room:
            groups.append([0])
        groups[-1].append(n)
    return groups
