"""Write a command's files into a folder together, and never over a file that it did not write."""

import hashlib
import json
import tempfile
from collections.abc import Iterator, Sequence
from contextlib import contextmanager, suppress
from dataclasses import dataclass
from pathlib import Path

from owrcli.errors import OwrError
from owrcli.formats.writing.output import make_folder


def digest(path: Path) -> str:
    with path.open("rb") as file:
        return hashlib.file_digest(file, "sha256").hexdigest()


@dataclass(frozen=True)
class Folder:
    """`manifest` names the hidden file that has the digest of each file that was written."""

    path: Path
    manifest: str
    remedy: str
    force: bool = False

    def refuse_others(self, names: Sequence[str], fresh: Path | None = None) -> None:
        """A file is also safe to replace by one in `fresh` that is the same."""
        written = self._written()
        with self._writable():
            for name in () if self.force else names:
                path, ours = self.path / name, {written.get(name)}
                if fresh and (fresh / name).exists():
                    ours.add(digest(fresh / name))
                if path.is_symlink() or (
                    path.exists() and not (path.is_file() and digest(path) in ours)
                ):
                    raise OwrError(f"{path} exists, and may be real data. {self.remedy}.")

    @contextmanager
    def writing(self, names: Sequence[str]) -> Iterator[Path]:
        """Yield a hidden folder to write those files in. One that is left unwritten is removed."""
        make_folder(self.path)
        with self._writable(), tempfile.TemporaryDirectory(prefix=".owr-", dir=self.path) as hidden:
            yield (fresh := Path(hidden))
            self.refuse_others(names, fresh)
            made = {name: digest(fresh / name) for name in names if (fresh / name).exists()}
            (fresh / self.manifest).write_text(json.dumps(self._written() | made, indent=2))
            for name in (*names, self.manifest):
                if (fresh / name).exists():
                    (fresh / name).replace(self.path / name)
                else:
                    (self.path / name).unlink(missing_ok=True)

    def _written(self) -> dict[str, str]:
        with suppress(OSError, ValueError, TypeError):
            return dict(json.loads((self.path / self.manifest).read_text()))
        return {}

    @contextmanager
    def _writable(self) -> Iterator[None]:
        try:
            yield
        except BrokenPipeError:
            raise
        except OSError as error:
            raise OwrError(
                f"Cannot write in {self.path}: {error.strerror}. Check its permissions and free "
                "space."
            ) from error
