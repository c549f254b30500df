"""Writing into a folder atomically, and never over a file that is not ours.

A hidden manifest keeps a checksum of each file that we wrote. A file is ours only while it still
matches, so one that the user has edited is safe too.
"""

import contextlib
import hashlib
import json
import os
import uuid
from collections.abc import Iterable, Iterator, Mapping
from pathlib import Path

from fairocp.errors import InputError

MANIFEST = ".fairocp.json"
_PLOTS = ("plot.png", "plot.pdf", "plot.svg")

PathLike = str | os.PathLike[str]


@contextlib.contextmanager
def disk_errors(path: Path) -> Iterator[None]:
    try:
        yield
    except OSError as error:
        raise InputError(f"{error.filename or path}: {error.strerror or error}") from error


def write_atomically(files: Mapping[Path, bytes]) -> None:
    """Write every file under a temporary name, and only then give them their own, in order.

    Of several files, the last is absent while the others change, so that it vouches for them.
    """
    drafts = {path: path.with_name(f".{path.name}.{uuid.uuid4().hex[:8]}.part") for path in files}
    try:
        for path, draft in drafts.items():
            draft.write_bytes(files[path])
        if len(drafts) > 1:
            next(reversed(drafts)).unlink(missing_ok=True)
        for path, draft in drafts.items():
            draft.replace(path)
    finally:
        for draft in drafts.values():
            draft.unlink(missing_ok=True)


def _checksum(content: bytes) -> str:
    return hashlib.sha256(content).hexdigest()


class Folder:
    def __init__(self, path: PathLike) -> None:
        self.path = Path(path)

    def _manifest(self) -> dict[str, list[str]]:
        path = self.path / MANIFEST
        if not path.exists():
            return {}
        try:
            return {
                name: list(sums)
                for name, sums in json.loads(path.read_bytes())["checksums"].items()
            }
        except (ValueError, KeyError, TypeError, AttributeError):
            raise InputError(f"{path} is damaged or not ours; choose another folder") from None

    def _is_ours(self, name: str, manifest: Mapping[str, list[str]]) -> bool:
        path = self.path / name
        return (
            path.is_file()
            and not path.is_symlink()
            and _checksum(path.read_bytes()) in manifest.get(name, ())
        )

    def differs(self, name: str, content: bytes) -> bool:
        """Whether we are known to have written something else under this name."""
        try:
            written = self._manifest().get(name)
        except (InputError, OSError):
            return False
        return written is not None and _checksum(content) not in written

    def remove(self, names: Iterable[str]) -> None:
        """Remove those of these files that are ours."""
        with disk_errors(self.path):
            manifest = self._manifest()
            for name in names:
                if self._is_ours(name, manifest):
                    (self.path / name).unlink()

    def check(self, names: Iterable[str]) -> None:
        """Refuse now what `write` would refuse after the work is done."""
        with disk_errors(self.path):
            existing = next(
                path for path in (self.path, *self.path.absolute().parents) if os.path.lexists(path)
            )
            if not existing.is_dir() or not os.access(existing, os.W_OK):
                raise InputError(f"{existing} is not a folder that results can be written to")
            manifest = self._manifest()
            for name in names:
                if os.path.lexists(self.path / name) and not self._is_ours(name, manifest):
                    raise InputError(
                        f"{self.path / name} was not written by fairocp, or has been edited since; "
                        "move it, or choose another folder"
                    )

    def write(self, files: Mapping[str, bytes]) -> None:
        """Write these files, and remove the plots of an earlier run that they do not replace."""
        self.check(files)
        with disk_errors(self.path):
            self.path.mkdir(parents=True, exist_ok=True)
            manifest = self._manifest()
            # The manifest goes first and keeps the old checksums, in case we are killed halfway.
            for name, content in files.items():
                old = (
                    [_checksum((self.path / name).read_bytes())]
                    if (self.path / name).exists()
                    else []
                )
                manifest[name] = [*old, _checksum(content)]
            listing = json.dumps({"checksums": manifest}, indent=1).encode()
            write_atomically(
                {
                    self.path / name: content
                    for name, content in {MANIFEST: listing, **files}.items()
                }
            )
        self.remove(name for name in _PLOTS if name not in files)
