"""The files of a result: tables and plots, written atomically and never over another's file.

A hidden manifest keeps a checksum of each file that we wrote. A file is ours only while it still
matches, so one that the user has edited is safe too.
"""

import contextlib
import hashlib
import importlib
import json
import os
import re
import uuid
from collections.abc import Callable, Iterable, Iterator, Mapping, Sequence
from concurrent.futures import BrokenExecutor, Future
from functools import partial
from pathlib import Path
from typing import TYPE_CHECKING, Protocol

import pandas as pd

from fairocp.errors import InputError
from fairocp.process import result_of

if TYPE_CHECKING:
    from matplotlib.figure import Figure

MANIFEST = ".fairocp.json"
PLOT_FORMATS = ("png", "pdf", "svg")
_FORMULA = re.compile(r"\s*[=+\-@]|[\t\r]")

PathLike = str | os.PathLike[str]
Files = dict[str, bytes]


def _as_text(cell: object) -> object:
    return f"'{cell}" if isinstance(cell, str) and _FORMULA.match(cell) else cell


def to_csv(table: pd.DataFrame) -> bytes:
    """Numbers in full precision. Text that a spreadsheet would run gets a leading apostrophe."""
    table = table.rename(columns=_as_text)
    for name in table.select_dtypes(exclude=["number", "bool"]):
        table[name] = table[name].astype(object).map(_as_text)
    return str(table.to_csv(index=False, lineterminator="\n")).encode()


def plot_files(stem: str, formats: Sequence[str]) -> list[str]:
    formats = [formats] if isinstance(formats, str) else list(dict.fromkeys(formats))
    for kind in formats:
        if kind not in PLOT_FORMATS:
            raise InputError(
                f"no plot format is named {kind!r}; choose from {', '.join(PLOT_FORMATS)}"
            )
    return [f"{stem}.{kind}" for kind in formats]


class Drawable(Protocol):
    def _draw(self, *, shown: bool) -> "Figure": ...


class Drawings:
    """The plots of a comparison and of its policies, for the page and in the given formats.

    Matplotlib uses one core, so they may be handed to another process through its `submit`.
    """

    def __init__(
        self, formats: Sequence[str], submit: Callable[..., Future[Files]] | None = None
    ) -> None:
        self._names = ["page.png", *plot_files("plot", formats)]
        self._submit = submit
        self._begun: dict[Drawable, Future[Files]] = {}

    @staticmethod
    def warm_up() -> None:
        importlib.import_module("fairocp.report.timelines")
        importlib.import_module("matplotlib.backends.backend_agg")

    def begin(self, subject: Drawable) -> None:
        if self._submit:
            with contextlib.suppress(BrokenExecutor):
                self._begun[subject] = self._submit(partial(_rendered, subject, self._names))

    def of(self, subject: Drawable) -> Files:
        """What the other process has not drawn, for whatever reason, is drawn here."""
        if subject in self._begun:
            with contextlib.suppress(Exception):
                return result_of(self._begun[subject])
        return _rendered(subject, self._names)


def _rendered(subject: Drawable, names: Sequence[str]) -> Files:
    from fairocp.report.style import render

    return render(subject._draw(shown=False), names)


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
            checksums = json.loads(path.read_bytes())["checksums"]
            return {name: list(sums) for name, sums in checksums.items()}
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
                path = self.path / name
                old = [_checksum(path.read_bytes())] if path.exists() else []
                manifest[name] = [*old, _checksum(content)]
            files = {MANIFEST: json.dumps({"checksums": manifest}, indent=1).encode(), **files}
            write_atomically({self.path / name: content for name, content in files.items()})
        self.remove(name for name in plot_files("plot", PLOT_FORMATS) if name not in files)
