"""Progress: a bar on a terminal or in a notebook, and a plain line now and then in a log."""

import contextlib
import sys
import threading
import time
from collections.abc import Callable, Iterator

from fairocp.display import as_text, in_a_notebook
from fairocp.process import LONGEST_WAIT, SafeStream, reopen_closed_streams

Advance = Callable[[], None]

_FIRST_LINE, _LONGEST_PAUSE = 10.0, 300.0
"""In seconds. The pause between plain lines doubles from the one to the other."""
_REDRAW = 0.3
"""Seconds between a notebook's bars. Work that is over sooner gets none."""


@contextlib.contextmanager
def progress_bar(description: str, total: int | None, shown: bool | None) -> Iterator[Advance]:
    """Yields the function that counts one unit done. If `shown` is None, a log gets nothing."""
    if shown is not False and in_a_notebook():
        with _notebook_bar(description, total) as advance:
            yield advance
        return
    reopen_closed_streams()
    terminal = sys.stderr.isatty()
    if not (terminal if shown is None else shown):
        yield lambda: None
        return
    from rich import progress
    from rich.console import Console

    console = Console(stderr=True)
    if not (terminal and console.is_interactive):
        with _plain_lines(description, total) as advance:
            yield advance
        return
    columns = (
        progress.TextColumn("{task.description}", markup=False),
        progress.BarColumn(),
        progress.MofNCompleteColumn(),
        progress.TimeElapsedColumn(),
    )
    with progress.Progress(*columns, console=console, transient=True, redirect_stdout=False) as bar:
        task = bar.add_task(description, total=total)
        yield lambda: bar.advance(task)


@contextlib.contextmanager
def _notebook_bar(description: str, total: int | None) -> Iterator[Advance]:
    """An HTML element, which needs no widgets. It is emptied at the end."""
    from IPython.display import DisplayHandle

    handle, done, due = DisplayHandle(), 0, time.monotonic() + _REDRAW
    show = handle.display

    def advance() -> None:
        nonlocal done, due, show
        done += 1
        if time.monotonic() < due:
            return
        share = f' value="{done}" max="{total}"' if total else ""
        count = f"{done:,} of {total:,}" if total else f"{done:,}"
        bar = f"{as_text(description)} <progress{share}></progress> {count}"
        show({"text/html": bar, "text/plain": f"{description}: {count}"}, raw=True)
        show, due = handle.update, time.monotonic() + _REDRAW

    try:
        yield advance
    finally:
        if show == handle.update:
            show({"text/html": "", "text/plain": ""}, raw=True)


@contextlib.contextmanager
def _plain_lines(description: str, total: int | None) -> Iterator[Advance]:
    """A thread writes them, so that they go on through a single long unit of work."""
    done, began, ended = 0, time.monotonic(), threading.Event()
    stream = SafeStream(sys.stderr)

    def advance() -> None:
        nonlocal done
        done += 1

    def report() -> None:
        pause = _FIRST_LINE
        while not ended.wait(pause):
            count = f"{done:,}" if total is None else f"{done:,} of {total:,}"
            stream.write(f"{description}: {count} after {time.monotonic() - began:.0f} s\n")
            stream.flush()
            pause = min(2 * pause, _LONGEST_PAUSE)

    thread = threading.Thread(target=report, daemon=True)
    thread.start()
    try:
        yield advance
    finally:
        ended.set()
        thread.join(LONGEST_WAIT)
