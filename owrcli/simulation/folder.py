"""Write a simulation's files together, and never over anything that it did not write itself."""

import hashlib
import json
import tempfile
from collections.abc import Mapping
from contextlib import suppress
from pathlib import Path
from typing import Any

from owrcli.errors import OwrError
from owrcli.formats.output import check_outputs, make_folder
from owrcli.formats.tables import TableSpec
from owrcli.formats.writer import write_tables

# Holds the digest of each file that was simulated into its folder.
MANIFEST = ".owr-simulated"


def _digest(path: Path) -> str:
    with path.open("rb") as file:
        return hashlib.file_digest(file, "sha256").hexdigest()


def write_folder(
    folder: Path, tables: Mapping[TableSpec, Any], ending: str, layout: str | None, force: bool
) -> None:
    """`layout` is the user's anchors file, which is left as it is if it has the output's name."""
    make_folder(folder)
    paths = {spec: folder / f"{spec.name}.{ending}" for spec in tables}
    paths = {
        s: path
        for s, path in paths.items()
        if not (layout and path.resolve() == Path(layout).resolve() and s.name == "anchors")
    }
    check_outputs(paths.values(), [layout])
    written: dict[str, str] = {}
    with suppress(OSError, ValueError, TypeError):
        written |= json.loads((folder / MANIFEST).read_text())
    try:
        with tempfile.TemporaryDirectory(prefix=".owr-", dir=folder) as name:
            for spec, path in paths.items():
                write_tables([tables[spec]], spec, fresh := Path(name, path.name))
                ours = (written.get(path.name), _digest(fresh))
                if path.exists() and not force and not (path.is_file() and _digest(path) in ours):
                    raise OwrError(
                        f"{path} exists, and may be real data. Choose another folder, or give "
                        "--force."
                    )
                written[path.name] = ours[1]
            Path(name, MANIFEST).write_text(json.dumps(written, indent=2))
            for path in (*paths.values(), folder / MANIFEST):
                Path(name, path.name).replace(path)
    except OSError as error:
        raise OwrError(
            f"Cannot write in {folder}: {error.strerror}. Check its permissions and free space."
        ) from error
