"""Finished runs on disk, each under the checksum of its inputs, so that a sweep can resume."""

import json
from pathlib import Path

from fairocp.results.folder import Folder, PathLike, disk_errors, write_atomically
from fairocp.results.sweep import COLUMNS, Row


class Store:
    """With no directory, or for a run with no fingerprint, nothing is kept."""

    def __init__(self, directory: PathLike | None) -> None:
        self._folder = None if directory is None else Path(directory, "runs")
        if self._folder:
            Folder(self._folder).check([])

    def get(self, fingerprint: str | None) -> Row | None:
        if not (self._folder and fingerprint):
            return None
        try:
            row = json.loads((self._folder / f"{fingerprint}.json").read_bytes())
        except (OSError, ValueError):
            return None
        if (
            not isinstance(row, dict)
            or not row.keys() >= set(COLUMNS)
            or not isinstance(row.get("warnings"), str)
        ):
            return None
        return (
            row
            if all(isinstance(row[name], int | float | None) for name in row.keys() - {"warnings"})
            else None
        )

    def put(self, fingerprint: str | None, row: Row) -> None:
        """A failed run is not kept, so that it is tried again."""
        if self._folder and fingerprint and "error" not in row:
            with disk_errors(self._folder):
                self._folder.mkdir(parents=True, exist_ok=True)
                write_atomically({self._folder / f"{fingerprint}.json": json.dumps(row).encode()})
