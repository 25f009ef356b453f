"""Print a sheet 80 columns wide. Users' text is never markup, and a number never wraps."""

import io
import sys
from collections.abc import Iterator

from rich.cells import cell_len
from rich.console import Console, RenderableType
from rich.padding import Padding
from rich.table import Table as RichTable
from rich.text import Text

from owrcli.formats.writing.output import open_output
from owrcli.presentation.views.sheet import Heading, Line, Sheet, Table

WIDTH = 80
MOST_ROWS = 60
_INDENT = 2
# A name or a header folds at the first of these, and words may be squeezed down to the second.
_LONGEST_NAME = 34
_LEAST_WORDS = 16


def bar() -> str:
    """Return what a histogram's bars can be made of."""
    return "█" if "utf" in (sys.stdout.encoding or "").lower() else "#"


def show(sheet: Sheet, aside: bool = False) -> None:
    """rich sees to NO_COLOR; a pipe gets no styles at all.

    A sheet `aside` goes to standard error, since standard output has a table.
    """
    text, real = io.StringIO(), Console()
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
    """Columns that do not fit go into another table below, which repeats the first."""
    rows, count = table.rows[:MOST_ROWS], len(table.header)
    cells = [max((cell_len(row[n]) for row in rows), default=1) for n in range(count)]
    heads = [min(max(map(cell_len, name.split("\n"))), _LONGEST_NAME) for name in table.header]
    wanted = list(map(max, cells, heads))
    wanted[0] = min(wanted[0], _LONGEST_NAME) if any(table.header) else wanted[0]
    least = [
        min(width, _LEAST_WORDS) if words else max(cell, min(width, _LEAST_WORDS))
        for width, cell, words in zip(wanted, cells, table.words, strict=True)
    ]
    groups = [[0]]
    for n in range(1, count):
        if len(groups[-1]) > 1 and sum(least[m] + 1 for m in groups[-1]) + least[n] > room:
            groups.append([0])
        groups[-1].append(n)
    for group in groups:
        widths = {n: least[n] for n in group}
        gap = 2 if sum(widths.values()) + 2 * (len(group) - 1) <= room else 1
        for n in group:
            spare = room - sum(widths.values()) - gap * (len(group) - 1)
            widths[n] += max(min(spare, wanted[n] - least[n]), 0)
        shown = RichTable(
            box=None,
            padding=(0, gap, 0, 0),
            pad_edge=False,
            header_style="dim",
            show_header=any(table.header),
        )
        for n in group:
            side = "left" if table.words[n] else "right"
            shown.add_column(Text(table.header[n]), justify=side, overflow="fold", width=widths[n])  # type: ignore[arg-type]
        for row in rows:
            shown.add_row(*(Text(row[n]) for n in group))
        if group is not groups[0]:
            yield Text("")
        yield shown
    if len(table.rows) > MOST_ROWS:
        yield Text(f"and {len(table.rows) - MOST_ROWS:,} more; --json has them all")
