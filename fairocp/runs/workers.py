"""Where the runs are done: in this process, in worker processes, or on a Dask cluster."""

import atexit
import contextlib
import gc
import itertools
import multiprocessing
import operator
import os
import signal
import threading
import time
import warnings
from collections.abc import Callable, Iterator, Sequence
from concurrent.futures import FIRST_COMPLETED, BrokenExecutor, CancelledError, Future, wait
from typing import Any, TypeVar

import loky

from fairocp.errors import FairocpWarning, InputError, NoSolutionError
from fairocp.results.sweep import Row
from fairocp.runs.tasks import Task, failure, installation, perform

Key = TypeVar("Key")
Work = TypeVar("Work")
Outcome = TypeVar("Outcome")
Call = TypeVar("Call", bound=Callable[[], object])
Submit = Callable[[Task], "Future[Row]"]

_DIED = "worker process died, as it would on a crash or when out of memory"
_CONNECT_SECONDS = 10
_ONE_AT_A_TIME = threading.Lock()


def finish(
    tasks: Sequence[tuple[Key, Task]], jobs: int | None, scheduler: str | None
) -> Iterator[tuple[Key, Row]]:
    """Each task's row, as soon as it is done."""
    jobs = jobs or loky.cpu_count()
    if not tasks or (jobs == 1 and scheduler is None):
        yield from ((key, perform(task)) for key, task in tasks)
        return
    with _processes(jobs, perform) if scheduler is None else _cluster(scheduler) as (submit, width):
        yield from ((key, _row(future)) for key, future in _as_done(tasks, submit, width))


def results(calls: Sequence[Call], jobs: int | None) -> Iterator[tuple[Call, Any]]:
    """What each call returns, as soon as it is done. The first error ends all."""
    jobs = jobs or loky.cpu_count()
    if jobs == 1:
        yield from ((call, call()) for call in calls)
        return
    with _processes(jobs, operator.call) as (submit, width):
        for call, future in _as_done([(call, call) for call in calls], submit, width):
            try:
                yield call, future.result()
            except loky.process_executor.TerminatedWorkerError:
                raise NoSolutionError(f"a {_DIED}") from None


@contextlib.contextmanager
def helper(warm_up: Callable[[], object], jobs: int | None) -> Iterator[Callable[..., Any] | None]:
    """A second process that gets ready while this one works; None with a single core or job."""
    if (jobs or loky.cpu_count()) == 1:
        yield None
        return
    pool = _one_worker()
    try:
        with _interrupts_ignored():
            pool.submit(warm_up)
        yield pool.submit
    finally:
        pool.shutdown(kill_workers=True)


def _as_done(
    tasks: Sequence[tuple[Key, Work]], submit: Callable[[Work], "Future[Outcome]"], width: int
) -> Iterator[tuple[Key, "Future[Outcome]"]]:
    queue = iter(tasks)
    running: dict[Future[Outcome], Key] = {}
    while True:
        running |= {
            submit(task): key for key, task in itertools.islice(queue, width - len(running))
        }
        if not running:
            return
        for future in wait(running, return_when=FIRST_COMPLETED).done:
            yield running.pop(future), future


def _row(future: "Future[Row]") -> Row:
    try:
        return future.result()
    except loky.process_executor.TerminatedWorkerError:
        return {"error": f"its {_DIED}"}
    except CancelledError:
        return {"error": "the Dask scheduler cancelled it, or was lost"}
    except Exception as error:
        return failure(error)


@contextlib.contextmanager
def _processes(
    jobs: int, do: Callable[[Work], Outcome]
) -> Iterator[tuple[Callable[[Work], "Future[Outcome]"], int]]:
    """Each worker is a pool of its own, so that one which dies takes no other's run with it."""
    pools: dict[loky.ProcessPoolExecutor, Future[Outcome]] = {}

    def submit(task: Work) -> "Future[Outcome]":
        for pool in [pool for pool, last in pools.items() if last.done()]:
            try:
                pools[pool] = pool.submit(do, task)
                return pools[pool]
            except BrokenExecutor:
                del pools[pool]
        pool = _one_worker()
        with _interrupts_ignored():
            pools[pool] = pool.submit(do, task)
        return pools[pool]

    try:
        yield submit, jobs
    finally:
        for pool, last in pools.items():
            pool.shutdown(kill_workers=not last.done())


def _one_worker() -> loky.ProcessPoolExecutor:
    return loky.ProcessPoolExecutor(1, initializer=_serve, initargs=(os.getpid(),))


@contextlib.contextmanager
def _interrupts_ignored() -> Iterator[None]:
    """A process started meanwhile inherits this, so Ctrl-C in its imports prints no traceback."""
    if (
        threading.current_thread() is not threading.main_thread()
        or signal.getsignal(signal.SIGINT) is None
    ):
        yield
        return
    handler = signal.signal(signal.SIGINT, signal.SIG_IGN)
    try:
        yield
    finally:
        signal.signal(signal.SIGINT, handler)


def _serve(parent: int) -> None:
    """A worker leaves Ctrl-C to its parent, and ends by itself if that is killed."""

    def watch() -> None:
        while os.getppid() == parent:
            time.sleep(0.5)
        os._exit(1)

    signal.signal(signal.SIGINT, signal.SIG_IGN)
    # Under loky's start method Pyomo's locks have names, and are reported as leaked after a kill.
    multiprocessing.set_start_method(None, force=True)
    atexit.register(
        gc.freeze
    )  # Collecting the garbage of Pyomo and pandas is most of the time that it takes to exit.
    if os.name == "posix":
        threading.Thread(target=watch, daemon=True).start()


def _perform_on_cluster(task: Task, expected: str) -> Row:
    """Pyomo and Ipopt are not thread-safe, so the threads of a worker take turns."""
    if installation() != expected:
        return {
            "error": "the Dask worker has another version of fairocp or of its libraries; "
            "install the same on each"
        }
    with _ONE_AT_A_TIME:
        return perform(task)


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
            warnings.warn(
                "the Dask scheduler has no workers yet; waiting for them",
                FairocpWarning,
                stacklevel=2,
            )
        elif max(threads) > 1:
            message = (
                "a Dask worker does one run at a time; to use every core, give it "
                "--nworkers N --nthreads 1"
            )
            warnings.warn(message, FairocpWarning, stacklevel=2)
        executor = client.get_executor(pure=False)

        def submit(task: Task) -> "Future[Row]":
            try:
                return executor.submit(_perform_on_cluster, task, installation())
            except Exception as error:
                refused: Future[Row] = Future()
                refused.set_exception(error)
                return refused

        yield submit, max(4 * sum(threads), 256)
