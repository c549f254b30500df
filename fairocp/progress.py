"""Progress bars on standard error."""

import contextlib
import sys
from collections.abc import Callable, Iterator

Advance = Callable[[], None]


@contextlib.contextmanager
def progress_bar(description: str, total: int | None, shown: bool | None) -> Iterator[Advance]:
    """Yields the function that counts one unit done. With `shown` None, only a terminal gets a bar."""
    if not (sys.stderr.isatty() if shown is None else shown):
        yield lambda: None
        return
    from rich import progress
    from rich.console import Console

    columns = (
        progress.TextColumn("{task.description}", markup=False),
        progress.BarColumn(),
        progress.MofNCompleteColumn(),
        progress.TimeElapsedColumn(),
    )
    with progress.Progress(*columns, console=Console(stderr=True), transient=True, redirect_stdout=False) as bar:
        task = bar.add_task(description, total=total)
        yield lambda: bar.advance(task)
