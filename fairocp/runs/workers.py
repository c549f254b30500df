"""Where calls are made: in this process, in worker processes, or on a Dask cluster."""

import atexit
import contextlib
import gc
import hashlib
import io
import itertools
import multiprocessing
import os
import signal
import sys
import threading
import time
import warnings
from collections.abc import Callable, Iterator, Sequence
from concurrent.futures import BrokenExecutor, CancelledError, Future
from functools import cache, partial
from pathlib import Path
from typing import Any

import loky

from fairocp.errors import FairocpWarning, InputError, NoSolutionError
from fairocp.process import SafeStream, first_done, interrupts_go_to, reopen_closed_streams
from fairocp.results.figures import versions

Call = Callable[[], Any]
Submit = Callable[[Call], Future[Any]]

_CONNECT_SECONDS = 10
_DASK_BACKLOG, _BACKLOG_A_THREAD = 256, 4
"""Calls sent ahead, so that no worker idles, even one that joins later."""
_WATCH_SECONDS = 0.5
"""How long a worker may outlive its parent."""
_ONE_AT_A_TIME = threading.Lock()


def finish(
    calls: Sequence[Call], jobs: int | None, scheduler: str | None = None
) -> Iterator[tuple[int, Call]]:
    """Each call's position, and a function that returns its result or raises its error.

    They come as the workers finish. With no workers, that function is the call itself.
    """
    jobs = _usable(jobs)
    if not calls or (jobs == 1 and scheduler is None):
        yield from enumerate(calls)
        return
    with _processes(jobs) if scheduler is None else _cluster(scheduler) as (submit, width):
        waiting = enumerate(calls)
        running: dict[Future[Any], int] = {}
        while True:
            for at, call in itertools.islice(waiting, width - len(running)):
                running[submit(call)] = at
            if not running:
                return
            for future in first_done(running):
                yield running.pop(future), partial(_result, future)


@contextlib.contextmanager
def helper(warm_up: Call, jobs: int | None) -> Iterator[Submit | None]:
    """A second process that gets ready while this one works; None with a single core or job."""
    if _usable(jobs) == 1:
        yield None
        return
    pool, _ = _start_worker(warm_up)
    try:
        yield pool.submit
    finally:
        pool.shutdown(kill_workers=True)


def _usable(jobs: int | None) -> int:
    """A daemon, such as a worker of `multiprocessing.Pool` or of Dask, may start no process."""
    return 1 if multiprocessing.current_process().daemon else jobs or loky.cpu_count()


def _result(future: Future[Any]) -> Any:
    try:
        return future.result()
    except loky.process_executor.TerminatedWorkerError:
        raise NoSolutionError(
            "a worker process died, as it would on a crash or when out of memory"
        ) from None
    except CancelledError:
        raise NoSolutionError("the Dask scheduler cancelled it, or was lost") from None


@contextlib.contextmanager
def _processes(jobs: int) -> Iterator[tuple[Submit, int]]:
    """Each worker is a pool of its own, so that one which dies takes no other's run with it."""
    pools: dict[loky.ProcessPoolExecutor, Future[Any]] = {}

    def submit(call: Call) -> Future[Any]:
        for pool in [pool for pool, last in pools.items() if last.done()]:
            try:
                pools[pool] = pool.submit(call)
                return pools[pool]
            except BrokenExecutor:
                del pools[pool]
        pool, future = _start_worker(call)
        pools[pool] = future
        return future

    try:
        yield submit, jobs
    finally:
        for pool, last in pools.items():
            pool.shutdown(kill_workers=not last.done())


def _start_worker(first_call: Call) -> tuple[loky.ProcessPoolExecutor, Future[Any]]:
    reopen_closed_streams()
    pool = loky.ProcessPoolExecutor(1, initializer=_serve, initargs=(os.getpid(),))
    with (
        # The worker inherits this, so Ctrl-C during its imports prints no traceback.
        interrupts_go_to(signal.SIG_IGN, insist=True),
        # loky flushes both streams first, and would fail with a pipe whose reader has left.
        contextlib.redirect_stdout(io.StringIO()),
        contextlib.redirect_stderr(io.StringIO()),
    ):
        return pool, pool.submit(first_call)


def _serve(parent: int) -> None:
    """A worker leaves Ctrl-C to its parent, and ends by itself if that is killed."""

    def watch() -> None:
        while os.getppid() == parent:
            time.sleep(_WATCH_SECONDS)
        os._exit(1)

    signal.signal(signal.SIGINT, signal.SIG_IGN)
    reopen_closed_streams()
    sys.stdout, sys.stderr = SafeStream(sys.stdout), SafeStream(sys.stderr)
    # Under loky's start method Pyomo's locks have names, and are reported as leaked after a kill.
    multiprocessing.set_start_method(None, force=True)
    # Collecting the garbage of Pyomo and pandas is most of the time that it takes to exit.
    atexit.register(gc.freeze)
    if os.name == "posix":
        threading.Thread(target=watch, daemon=True).start()


@contextlib.contextmanager
def _cluster(address: str) -> Iterator[tuple[Submit, int]]:
    try:
        from distributed import Client
    except ImportError:
        raise InputError("a scheduler needs Dask: pip install 'fairocp[dask]'") from None
    try:
        client = Client(address, timeout=_CONNECT_SECONDS, set_as_default=False)
    except (OSError, ValueError) as error:
        raise InputError(f"cannot reach the Dask scheduler {address}: {error}") from None
    with client:
        threads = client.nthreads().values()
        if not threads:
            message = "the Dask scheduler has no workers yet; waiting for them"
            warnings.warn(message, FairocpWarning, stacklevel=2)
        elif max(threads) > 1:
            message = (
                "a Dask worker does one run at a time; to use every core, give it "
                "--nworkers N --nthreads 1"
            )
            warnings.warn(message, FairocpWarning, stacklevel=2)
        executor = client.get_executor(pure=False)

        def submit(call: Call) -> Future[Any]:
            try:
                return executor.submit(_in_turn, call, installation())
            except Exception as error:
                refused: Future[Any] = Future()
                refused.set_exception(error)
                return refused

        yield submit, max(_BACKLOG_A_THREAD * sum(threads), _DASK_BACKLOG)


def _in_turn(call: Call, expected: str) -> Any:
    """Pyomo and Ipopt are not thread-safe, so the threads of a Dask worker take turns."""
    if installation() != expected:
        raise InputError(
            "the Dask worker has another version of fairocp or of its libraries; "
            "install the same on each"
        )
    with _ONE_AT_A_TIME:
        return call()


@cache
def installation() -> str:
    """A checksum of fairocp's source, and of the versions of the numerical libraries."""
    sources = map(Path.read_bytes, sorted(Path(__file__).parents[1].rglob("*.py")))
    libraries = {name: version for name, version in versions().items() if name != "python"}
    return hashlib.sha256(b"".join([*sources, repr(libraries).encode()])).hexdigest()
