"""Write a simulation's files."""

from collections.abc import Mapping
from pathlib import Path
from typing import Any

from owrcli.formats.files.guard import FileGuard
from owrcli.formats.tables import ANCHORS, TableSpec
from owrcli.formats.writing.folder import Folder
from owrcli.formats.writing.output import make_folder
from owrcli.formats.writing.writer import write_tables


def write_folder(
    path: Path,
    tables: Mapping[TableSpec, Any],
    ending: str,
    layout: str | None,
    force: bool,
    files: FileGuard,
) -> None:
    """Write each table into the folder, in the format that `ending` names.

    `layout` is the user's anchors file, which is left as it is if it has the output's name.
    """
    names = {spec: f"{spec.name}.{ending}" for spec in tables}
    if layout and (path / names[ANCHORS]).resolve() == Path(layout).resolve():
        del names[ANCHORS]
    make_folder(path)
    files.writes(*(path / name for name in names.values()))
    folder = Folder(path, ".owr-simulated", "Choose another folder, or give --force", force)
    with folder.writing(list(names.values())) as fresh:
        for spec, name in names.items():
            write_tables([tables[spec]], spec, fresh / name)
