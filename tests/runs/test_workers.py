"""Real processes, and a real Dask cluster on loopback."""

import multiprocessing
import os
import signal
import socket
import subprocess
import sys
import time
from io import StringIO

import pandas as pd
import psutil
import pytest

import fairocp
from fairocp.cli import main
from fairocp.runs import workers

GRID = {"classes.elastic.demand": [2, 9]}
SHORT = {"horizon": 2, "offline.effort": 0.01}
posix = pytest.mark.skipif(os.name != "posix", reason="needs POSIX signals")


def sweep(**options):
    return fairocp.sweep(
        "heavy", GRID, "surge,robust,offline", seeds=2, overrides=SHORT, **options
    ).table


def assert_same_numbers(table, expected):
    pd.testing.assert_frame_equal(
        table.drop(columns="seconds"), expected.drop(columns="seconds"), check_exact=True
    )


def until(condition):
    deadline = time.monotonic() + 120
    while not condition():
        assert time.monotonic() < deadline
        time.sleep(0.01)


def has_ended(process):
    try:
        return process.status() == psutil.STATUS_ZOMBIE
    except psutil.NoSuchProcess:
        return True


@pytest.fixture(scope="module")
def serial():
    table = sweep(jobs=1)
    assert table["revenue"].notna().all()
    return table


@pytest.mark.slow
def test_any_number_of_jobs_gives_the_same_numbers(serial):
    assert_same_numbers(sweep(jobs=2), serial)


SCRIPT = """
import os
import fairocp

class Flat:
    def __init__(self, price):
        self.price = price

    def step(self, observation):
        return fairocp.Decision(self.price, 1.0)

policies = {
    "object": Flat(1.0),
    "dies": lambda scenario: os._exit(3),
    "lambda": lambda scenario: Flat(2.0),
    "surge": "surge",
}
own = {"horizon": 2, "classes.elastic.price_sensitivity": None}
own["classes.elastic.dropout"] = lambda p: p * p / 100
print(fairocp.sweep("heavy", {}, policies, overrides=own, jobs=2).table.to_csv("table.csv"))
"""


@pytest.mark.slow
def test_a_script_needs_no_guard_and_a_dying_worker_loses_its_own_run_alone(tmp_path):
    (tmp_path / "study.py").write_text(SCRIPT)
    done = subprocess.run(
        [sys.executable, "study.py"], cwd=tmp_path, capture_output=True, text=True, check=True
    )
    assert done.stdout == "None\n"
    table = pd.read_csv(tmp_path / "table.csv", index_col="policy")
    assert table.loc[["object", "lambda"], "mean_price"].tolist() == [1, 2]
    assert table["error"].dropna().index.tolist() == ["dies"]
    assert "worker process died" in table.loc["dies", "error"]


def test_a_daemon_does_the_runs_itself(monkeypatch):
    class Here:
        def step(self, observation):
            return fairocp.Decision(1.0 if os.getpid() == parent else 2.0, 1.0)

    parent = os.getpid()
    monkeypatch.setattr(multiprocessing.current_process(), "daemon", True)
    scenario = fairocp.load_scenario("heavy", SHORT)
    assert fairocp.sweep(scenario, GRID, [Here()], jobs=2).table["mean_price"].tolist() == [1, 1]
    assert fairocp.compare(scenario, [Here()], seeds=2, jobs=2).runs["mean_price"].sum() == 2
    with workers.helper(print, jobs=2) as helper:
        assert helper is None


CLOSED = """
import sys
import fairocp

class Talkative:
    def step(self, observation):
        for stream in (sys.stdout, sys.stderr):
            print("a step", file=stream, flush=True)
        return fairocp.Decision(1.0, 1.0)

sys.stdout.close()
options = {"overrides": {"horizon": 1}, "jobs": 2, "progress": True}
fairocp.sweep("heavy", {"noise": [0, -1]}, [Talkative()], **options).table.to_csv("table.csv")
"""


@pytest.mark.skipif(not os.path.exists("/dev/full"), reason="needs /dev/full")  # noqa: PTH110
@pytest.mark.slow
def test_closed_and_full_streams_fail_no_run(tmp_path):
    (tmp_path / "study.py").write_text(CLOSED)
    command = ["sh", "-c", '"$0" study.py <&- >/dev/full 2>&-', sys.executable]
    subprocess.run(command, cwd=tmp_path, check=True)
    assert pd.read_csv(tmp_path / "table.csv")["mean_price"].dropna().tolist() == [1]


def test_output_that_waits_for_a_reader_who_has_left_stops_no_worker(monkeypatch):
    reader, writer = os.pipe()
    os.close(reader)
    stream = os.fdopen(writer, "w")
    stream.write("unread")
    with monkeypatch.context() as patch:
        patch.setattr(sys, "stdout", stream)
        patch.setattr(sys, "stderr", stream)
        ((_, fetch),) = workers.finish([os.getpid], jobs=2)
    assert fetch() != os.getpid()
    with pytest.raises(OSError):
        stream.close()


@posix
@pytest.mark.parametrize("stop", ["SIGKILL", "SIGINT"])
@pytest.mark.slow
def test_a_stopped_sweep_leaves_no_worker_and_resumes(tmp_path, monkeypatch, stop):
    """The last point is far too long to finish, and is left out when the sweep is resumed."""
    command = "sweep heavy --vary horizon=1,2,90000 --policies nominal --jobs 2 --out ."
    options = {"cwd": tmp_path, "stderr": subprocess.PIPE, "text": True, "start_new_session": True}
    with subprocess.Popen(
        [sys.executable, "-m", "fairocp", *command.split()], **options
    ) as process:
        try:
            until(
                lambda: len(list(tmp_path.glob("runs/*.json"))) == 2 or process.poll() is not None
            )
            children = psutil.Process(process.pid).children(recursive=True)
            # A terminal sends Ctrl-C to the whole group, and a kill reaches the parent alone.
            (os.killpg if stop == "SIGINT" else os.kill)(process.pid, getattr(signal, stop))
            errors = process.communicate(timeout=120)[1]
        except BaseException:
            os.killpg(process.pid, signal.SIGKILL)
            raise
    assert len(children) >= 2
    until(lambda: all(map(has_ended, children)))
    if stop == "SIGINT":
        assert process.returncode == 130
        assert [line for line in errors.splitlines() if not line.startswith("runs: ")] == [
            "Interrupted."
        ]
    monkeypatch.setattr(fairocp.Sweep, "save", lambda *_: None)
    resumed = fairocp.sweep("heavy", {"horizon": [1, 2, 3]}, "nominal", jobs=1, out=tmp_path)
    assert resumed.reused == 2
    assert_same_numbers(
        resumed.table, fairocp.sweep("heavy", {"horizon": [1, 2, 3]}, "nominal", jobs=1).table
    )


@pytest.fixture(scope="module")
def scheduler():
    from distributed import LocalCluster

    local = {
        "host": "127.0.0.1",
        "dashboard_address": None,
        "scheduler_kwargs": {"dashboard_address": "127.0.0.1:0"},
    }
    with LocalCluster(n_workers=2, threads_per_worker=2, **local) as cluster:
        yield cluster.scheduler_address


@pytest.mark.slow
def test_dask_gives_the_same_numbers_even_on_threads(
    scheduler, serial, tmp_path, monkeypatch, capsys
):
    command = (
        "fairocp sweep heavy --vary classes.elastic.demand=2,9 --policies surge,robust,offline "
        "--seeds 2 "
        "--set horizon=2 --set offline.effort=0.01"
    )
    monkeypatch.setattr(
        sys, "argv", [*command.split(), "--scheduler", scheduler, "--out", str(tmp_path)]
    )
    with pytest.raises(SystemExit, match="^0$"):
        main()
    assert "warning: a Dask worker does one run at a time" in capsys.readouterr().err
    written, expected = (
        pd.read_csv(file, dtype=str)
        for file in (tmp_path / "sweep.csv", StringIO(serial.to_csv(index=False)))
    )
    assert_same_numbers(written, expected)


@pytest.mark.slow
def test_an_extension_travels_to_dask(scheduler):
    def extend(model):
        model.price.setub(model.scenario.parameters["cap"])

    options = {"overrides": {"horizon": 1}, "scheduler": scheduler, "extend": extend}
    with pytest.warns(fairocp.FairocpWarning, match="one run at a time"):
        table = fairocp.sweep("heavy", {"parameters.cap": [2, 3]}, "offline", **options).table
    assert table["paid_price"].tolist() == pytest.approx([2, 3], rel=1e-5)


@pytest.mark.slow
def test_a_dask_worker_with_other_code_does_no_run(scheduler, monkeypatch):
    monkeypatch.setattr(workers, "installation", lambda: "another")
    with pytest.warns(fairocp.FairocpWarning):
        assert sweep(scheduler=scheduler)["error"].str.contains("another version of fairocp").all()


@pytest.mark.slow
def test_a_scheduler_that_is_not_there_is_bad_input(monkeypatch):
    monkeypatch.setattr(workers, "_CONNECT_SECONDS", 0.2)
    with socket.socket() as unused:
        unused.bind(("127.0.0.1", 0))
        with pytest.raises(fairocp.InputError, match="cannot reach the Dask scheduler"):
            sweep(scheduler=f"tcp://127.0.0.1:{unused.getsockname()[1]}")


def test_without_dask_the_extra_is_named(monkeypatch):
    monkeypatch.setitem(sys.modules, "distributed", None)
    with pytest.raises(fairocp.InputError, match=r"fairocp\[dask\]"):
        sweep(scheduler="unused")
