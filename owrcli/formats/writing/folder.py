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
    """Return the SHA-256 of a file, in hex."""
    with path.open("rb") as file:
        return hashlib.file_digest(file, "sha256").hexdigest()


def _is_replaceable(path: Path, safe_digests: set[str | None]) -> bool:
    if path.is_symlink():
        return False
    return not path.exists() or (path.is_file() and digest(path) in safe_digests)


@dataclass(frozen=True)
class Folder:
    """A folder of outputs, which keeps a record of the files that owr wrote in it."""

    path: Path
    manifest: str  # the name of the hidden file that has the digest of each of those
    remedy: str  # what to tell a user whose own file is in the way
    force: bool = False  # whether to write over such a file

    def refuse_others(self, names: Sequence[str], fresh: Path | None = None) -> None:
        """Refuse if any of those files exists, and is not as owr wrote it.

        A file is also safe to replace if the folder `fresh` has one that is the same.
        """
        if self.force:
            return
        written = self._written()
        with self._writable():
            for name in names:
                safe_digests = {written.get(name)}
                if fresh is not None and (fresh / name).exists():
                    safe_digests.add(digest(fresh / name))
                path = self.path / name
                if not _is_replaceable(path, safe_digests):
                    raise OwrError(f"{path} exists, and may be real data. {self.remedy}.")

    @contextmanager
    def writing(self, names: Sequence[str]) -> Iterator[Path]:
        """Yield a hidden folder to write those files in, and then move them into this one.

        If one of them is left unwritten, its old copy is removed.
        """
        make_folder(self.path)
        with self._writable(), tempfile.TemporaryDirectory(prefix=".owr-", dir=self.path) as hidden:
            fresh = Path(hidden)
            yield fresh
            self.refuse_others(names, fresh)
            made = {name: digest(fresh / name) for name in names if (fresh / name).exists()}
            (fresh / self.manifest).write_text(json.dumps(self._written() | made, indent=2))
            for name in (*names, self.manifest):
                if (fresh / name).exists():
                    (fresh / name).replace(self.path / name)
                else:
                    (self.path / name).unlink(missing_ok=True)

    def _written(self) -> dict[str, str]:
        """Return the manifest's digests by name, or none if it cannot be read."""
        with suppress(OSError, ValueError, TypeError):
            return dict(json.loads((self.path / self.manifest).read_text()))
        return {}

    @contextmanager
    def _writable(self) -> Iterator[None]:
        """Turn a failure to write into the user's error."""
        try:
            yield
        except BrokenPipeError:
            raise
        except OSError as error:
            raise OwrError(
                f"Cannot write in {self.path}: {error.strerror}. Check its permissions and free "
                "space."
            ) from error
