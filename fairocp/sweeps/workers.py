"""Where the runs are done: in this process, in worker processes, or on a Dask cluster."""

import contextlib
import itertools
import signal
from collections.abc import Callable, Iterable, Iterator
from concurrent.futures import FIRST_COMPLETED, Future, wait
from typing import Any, TypeVar

import loky

from fairocp.errors import InputError
from fairocp.sweeps.tasks import Row, Task, failure, perform

Key = TypeVar("Key")
Submit = Callable[[Task], "Future[Row]"]


def finish(tasks: Iterable[tuple[Key, Task]], jobs: int, scheduler: str | None) -> Iterator[tuple[Key, Row]]:
    """Each task's row, as soon as it is done."""
    if jobs == 1 and scheduler is None:
        yield from ((key, perform(task)) for key, task in tasks)
        return
    queue = iter(tasks)
    running: dict[Future[Row], Key] = {}
    with _processes(jobs) if scheduler is None else _cluster(scheduler) as (submit, width):
        while True:
            running |= {submit(task): key for key, task in itertools.islice(queue, width - len(running))}
            if not running:
                return
            for future in wait(running, return_when=FIRST_COMPLETED).done:
                try:
                    row = future.result()
                except Exception as error:
                    row = failure(error)
                yield running.pop(future), row


@contextlib.contextmanager
def _processes(jobs: int) -> Iterator[tuple[Submit, int]]:
    """Workers leave Ctrl-C to this process, and end by themselves if it is killed."""
    pools: list[Any] = []

    def submit(task: Task) -> "Future[Row]":
        # This replaces the pool if a worker has died, so that only the runs then under way are lost.
        pools[:] = [loky.get_reusable_executor(jobs, timeout=5, initializer=_ignore_interrupts)]
        return pools[0].submit(perform, task)

    try:
        yield submit, jobs
    except BaseException:
        for pool in pools:
            pool.shutdown(kill_workers=True)
        raise


def _ignore_interrupts() -> None:
    signal.signal(signal.SIGINT, signal.SIG_IGN)


@contextlib.contextmanager
def _cluster(address: str) -> Iterator[tuple[Submit, int]]:
    try:
        from distributed import Client
    except ImportError:
        raise InputError("a scheduler needs Dask: pip install 'fairocp[dask]'") from None
    try:
        client = Client(address, timeout=10, set_as_default=False)
    except (OSError, ValueError) as error:
        raise InputError(f"cannot reach the Dask scheduler {address}: {error}") from None
    with client:
        threads = client.nthreads().values()
        if any(count > 1 for count in threads):
            raise InputError("Pyomo and Ipopt are not thread-safe: start each Dask worker with --nthreads 1")
        executor = client.get_executor(pure=False)
        yield (lambda task: executor.submit(perform, task)), max(4 * len(threads), 256)
