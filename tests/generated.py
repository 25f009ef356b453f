"""The files that are made from the code. `make generate` writes them."""

import json

import click

from owrcli import Calibration, ClockReport, Inspection, Plan, Report
from owrcli.cli import owr
from owrcli.formats.described.description import Description
from owrcli.formats.documents import json_schema
from owrcli.formats.tables import ALL_TABLES
from tests.support import ROOT

DOCUMENTS = {
    "calibration": Calibration,
    "report": Report,
    "inspection": Inspection,
    "clocks": ClockReport,
    "plan": Plan,
    "format": Description,
}


def command_reference():
    top = click.Context(owr, info_name="owr", **owr.context_settings, terminal_width=88)
    parts = ["# Commands\n\nMade from `--help` by `make generate`.\n"]
    for context in [top, *(click.Context(c, top, n) for n, c in owr.commands.items())]:
        parts.append(f"## {context.command_path}\n\n```text\n{context.get_help()}\n```\n")
    return "\n".join(parts)


def files():
    schemas = {f"{table.name}.table.json": table.schema() for table in ALL_TABLES}
    schemas |= {f"{name}.schema.json": json_schema(kind) for name, kind in DOCUMENTS.items()}
    made = {ROOT / "schemas" / name: json.dumps(s, indent=2) + "\n" for name, s in schemas.items()}
    return made | {ROOT / "docs" / "commands.md": command_reference()}


if __name__ == "__main__":
    for path, text in files().items():
        path.write_text(text)
