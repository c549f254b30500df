"""What a long run needs of its process: output that cannot end it, and waits that Ctrl-C can."""

import contextlib
import gc
import os
import signal
import sys
import threading
from collections.abc import Callable, Collection, Iterable, Iterator
from concurrent.futures import FIRST_COMPLETED, Executor, Future, wait
from typing import Any, TextIO, TypeVar

Item = TypeVar("Item")
Answer = TypeVar("Answer")

LONGEST_WAIT = 0.2
"""In seconds. Windows delivers Ctrl-C only between two waits, and nobody notices this delay."""


def first_done(futures: Collection[Future[Answer]]) -> set[Future[Answer]]:
    """Those that are done, as soon as one is."""
    while True:
        if done := wait(futures, LONGEST_WAIT, FIRST_COMPLETED).done:
            return done


def result_of(future: Future[Answer]) -> Answer:
    first_done([future])
    return future.result()


def map_on(pool: Executor, do: Callable[[Item], Answer], items: Iterable[Item]) -> list[Answer]:
    futures = [pool.submit(do, item) for item in items]
    return [result_of(future) for future in futures]


@contextlib.contextmanager
def interrupts_go_to(
    handler: Callable[..., object] | signal.Handlers, *, insist: bool = False
) -> Iterator[None]:
    """Handle Ctrl-C so, in the main thread. Another's handler is set aside only if we `insist`."""
    before = signal.getsignal(signal.SIGINT)
    allowed = before is not None if insist else before is signal.default_int_handler
    if not allowed or threading.current_thread() is not threading.main_thread():
        yield
        return
    signal.signal(signal.SIGINT, handler)
    try:
        yield
    finally:
        signal.signal(signal.SIGINT, before)


@contextlib.contextmanager
def _collector_paused() -> Iterator[None]:
    was_enabled = gc.isenabled()
    gc.disable()
    try:
        yield
    finally:
        if was_enabled:
            gc.enable()


without_gc = _collector_paused()
"""A decorator. A large model is millions of objects and no garbage, so collecting wastes time."""


def reopen_closed_streams() -> None:
    """Point any closed standard stream at the null device.

    No worker starts without them, and the next file to be opened would get their output.
    """
    while (descriptor := os.open(os.devnull, os.O_RDWR)) <= 2:
        os.set_inheritable(descriptor, True)
    os.close(descriptor)
    for name in ("stdout", "stderr"):
        stream = getattr(sys, name)
        if stream is None or getattr(stream, "closed", False):
            setattr(sys, name, open(os.devnull, "w", encoding="utf-8"))  # noqa: PTH123, SIM115


def silence(descriptor: int) -> None:
    """Point a file descriptor at the null device."""
    nowhere = os.open(os.devnull, os.O_WRONLY)
    os.dup2(nowhere, descriptor)
    os.close(nowhere)


class SafeStream:
    """A stream that drops its output from the first failure on, and keeps that as `error`."""

    def __init__(self, stream: TextIO) -> None:
        self._stream = stream
        self.error: OSError | None = None

    def __getattr__(self, name: str) -> Any:
        return getattr(self._stream, name)

    def write(self, text: str) -> int:
        self._attempt(self._stream.write, text)
        return len(text)

    def flush(self) -> None:
        self._attempt(self._stream.flush)

    def _attempt(self, action: Callable[..., object], *arguments: str) -> None:
        try:
            action(*arguments)
        except OSError as error:
            self.error = error
            # Python flushes the stream once more as it exits.
            with contextlib.suppress(OSError):
                silence(self._stream.fileno())
