"""Finished runs on disk, each under the checksum of its inputs, so that a sweep can resume."""

import json
from pathlib import Path

from fairocp.results.folder import PathLike, disk_errors, write_atomically
from fairocp.sweeps.tasks import COLUMNS, Row


class Store:
    """With no directory, or for a run with no fingerprint, nothing is kept."""

    def __init__(self, directory: PathLike | None) -> None:
        self._folder = None if directory is None else Path(directory, "runs")
        if self._folder:
            with disk_errors(self._folder):
                self._folder.mkdir(parents=True, exist_ok=True)

    def get(self, fingerprint: str | None) -> Row | None:
        if not (self._folder and fingerprint):
            return None
        try:
            row = json.loads((self._folder / f"{fingerprint}.json").read_bytes())
        except (OSError, ValueError):
            return None
        return row if isinstance(row, dict) and row.keys() >= set(COLUMNS) else None

    def put(self, fingerprint: str | None, row: Row) -> None:
        """A failed run is not kept, so that it is tried again."""
        if self._folder and fingerprint and "error" not in row:
            with disk_errors(self._folder):
                write_atomically({self._folder / f"{fingerprint}.json": json.dumps(row).encode()})
