import json
import math
import os
import re
import shlex
import signal
import subprocess
import sys
from pathlib import Path

import pandas as pd
import pytest

import fairocp
from fairocp.backends.names import read_options
from fairocp.cli import options
from fairocp.scenario.files import PRESETS
from fairocp.search.polish import Polisher

PROFILES = Path(__file__).parents[2] / "solvers"
SHORT = "--set horizon=2 --set offline.effort=0.01 --plot-format none"
HOPELESS = "--set classes.elastic.base_dropout=0.5 --set fairness.threshold=0.001"


def names(folder):
    return {path.name for path in Path(folder).iterdir() if not path.name.startswith(".")}


def test_help_imports_nothing_heavy():
    code = (
        "import atexit, sys; from fairocp.cli import main; "
        "atexit.register(lambda: print(*sys.modules, file=sys.stderr)); main()"
    )
    done = subprocess.run(
        [sys.executable, "-c", code, "--help"], capture_output=True, text=True, check=True
    )
    assert {"run", "compare", "sweep", "init", "solvers"} <= set(done.stdout.split())
    modules = set(done.stderr.split())
    assert "typer" in modules
    assert not modules & {
        "numpy",
        "pandas",
        "scipy",
        "pyomo",
        "casadi",
        "highspy",
        "matplotlib",
        "pydantic",
    }


def test_version_and_no_command(cli):
    assert cli("--version") == (0, f"fairocp {fairocp.__version__}\n", [])
    assert cli("") == cli("--help")


def test_run_prints_a_table_and_writes_each_format(cli):
    status, out, err = cli("run heavy --policy surge --set horizon=2 --plot-format pdf,SVG,png")
    folder = Path("results/heavy-surge")
    assert (status, err) == (0, [f"Wrote {folder}"])
    assert names(folder) == {
        "scenario.toml",
        "trajectory.csv",
        "summary.json",
        "plot.pdf",
        "plot.svg",
        "plot.png",
    }
    assert float(out.splitlines()[2].split()[1]) == pytest.approx(
        fairocp.load_result(folder).summary["revenue"], 1e-5
    )
    for kind, mark in (("pdf", b"%PDF"), ("svg", b"<?xml"), ("png", b"\x89PNG")):
        assert (folder / f"plot.{kind}").read_bytes().startswith(mark)


def test_compare_runs_every_policy(cli, undrawn):
    status, out, _ = cli(f"compare light {SHORT} --jobs 1 --out all")
    policies = ["surge", "nominal", "robust", "lookahead", "offline"]
    assert status == 0
    assert names("all") == {*policies, "comparison.csv", "report.html"}
    assert [line.split()[0] for line in out.splitlines()[2:7]] == policies


def test_a_broken_limit_is_a_result_and_is_warned_of_once(cli):
    status, out, err = cli(f"run heavy --policy nominal {SHORT} {HOPELESS}")
    assert status == 0
    assert "no: fairness" in out
    assert [line.split()[0] for line in err] == ["warning:", "warning:", "Wrote"]
    assert "fallback" in err[0] and "over_limit" in err[1]


def test_no_solution_exits_with_1_and_keeps_the_others_but_no_stale_result(cli, undrawn):
    assert cli(f"run heavy --policy offline {SHORT} --out both/offline")[0] == 0
    status, out, err = cli(f"compare heavy --policies surge,offline {SHORT} {HOPELESS} --out both")
    assert status == 1
    assert err[-1].startswith("error: offline: no schedule can hold the fairness limit")
    assert fairocp.load_result("both/surge").scenario.fairness.threshold == 0.001
    assert names("both/offline") == set()
    assert "no schedule can hold" in Path("both/report.html").read_text(encoding="utf-8")


@pytest.mark.parametrize(
    ("command", "message"),
    [
        ("frobnicate", "No such command"),
        ("run heavy", "--policy"),
        ("run heavy --policy best", "choose from surge"),
        ("run missing.toml --policy surge", "no such scenario file"),
        ("run heavy --policy surge --set noise", "expected KEY=VALUE"),
        ("run heavy --policy surge --set noize=0", "did you mean noise"),
        ("run heavy --policy surge --solver gurobi", "no solver is named"),
        ("run heavy --policy surge --solver-options missing.opt", "missing.opt"),
        ("run heavy --policy surge --plot-format jpg", "no plot format"),
        ("run heavy --policy offline --time-limit -1", "offline.time_limit"),
        ("compare heavy --policies surge,surge", "two policies"),
        ("sweep heavy --vary noise=0 --vary noise=1", "given twice"),
        ("sweep heavy --vary noise=0 --seeds many", "--seeds"),
        ("sweep heavy --vary noise=-1,-2", "noise: must be"),
        ("init medium", "the presets are"),
    ],
)
def test_bad_input_is_one_line_and_writes_nothing(cli, command, message):
    status, out, (line,) = cli(command)
    assert (status, out, names(".")) == (2, "", set())
    assert line.startswith("error: ")
    assert message in line


@pytest.mark.parametrize(
    ("command", "mine"),
    [("run heavy --policy surge", "summary.json"), ("compare heavy", "offline/trajectory.csv")],
)
def test_a_file_that_is_not_ours_is_refused_before_the_work(cli, monkeypatch, command, mine):
    Path(mine).parent.mkdir(exist_ok=True)
    Path(mine).write_text("mine")
    monkeypatch.setattr("fairocp.runs.runner.Runner.play", lambda *_: pytest.fail("the work began"))
    status, _, (line,) = cli(f"{command} --out .")
    assert (status, Path(mine).read_text()) == (2, "mine")
    assert "was not written by fairocp" in line


@pytest.mark.parametrize("preset", PRESETS)
def test_init_prints_the_preset_with_aligned_comments(cli, preset):
    status, out, _ = cli(f"init {preset}")
    Path(f"{preset}.toml").write_text(out, encoding="ascii")
    assert status == 0
    assert fairocp.load_scenario(f"{preset}.toml") == fairocp.load_scenario(preset)
    assert len({line.rindex("  # ") for line in out.splitlines() if "  # " in line}) == 1


def test_the_optional_keys_of_init_are_real(cli):
    text = cli("init")[1].partition("# [data]")[0]
    Path("all.toml").write_text(re.sub(r"^# (?=\[|\w+ = )", "", text, flags=re.MULTILINE))
    scenario, preset = fairocp.load_scenario("all.toml"), fairocp.load_scenario("heavy")
    assert scenario.control.price_rate_limit == 1
    assert (scenario.barrier, scenario.initial, scenario.fairness) == (
        preset.barrier,
        preset.initial,
        preset.fairness,
    )


def test_a_run_is_repeated_from_its_folder_after_its_data_is_gone(cli):
    Path("demand.csv").write_text(
        "time,users\n2024-01-01 00:00,4\n2024-01-01 01:00,\n2024-01-01 02:00,7\n"
    )
    data = '[data]\nfile = "demand.csv"\ntime = "time"\ntime_unit = "1h"\n'
    Path("mine.toml").write_text(
        cli("init")[1].replace("demand = 7.0", 'demand = { column = "users" }') + data
    )
    status, _, err = cli(
        "run mine.toml --policy robust --set horizon=3 --plot-format none --out first"
    )
    assert status == 0
    assert (
        [f"warning: {line}" for line in fairocp.load_result("first").summary["warnings"]]
        == err[:-1]
        != []
    )
    Path("demand.csv").unlink()
    assert cli("run first --policy robust --plot-format none --out second")[0] == 0
    assert Path("second/trajectory.csv").read_bytes() == Path("first/trajectory.csv").read_bytes()


@pytest.mark.parametrize("profile", ["quick", "precise"])
def test_solver_options_are_used_and_recorded(cli, profile):
    path = shlex.quote(str(PROFILES / f"{profile}.opt"))
    assert (
        cli(f"run heavy --policy offline {SHORT} --solver casadi --solver-options {path} --out .")[
            0
        ]
        == 0
    )
    solver = json.loads(Path("summary.json").read_bytes())["solver"]
    assert solver == {"name": "casadi", "options": read_options(PROFILES / f"{profile}.opt")}


def test_solvers_prints_a_line_for_each(cli):
    status, out, err = cli("solvers")
    assert (status, err) == (0, [])
    assert [line.split()[0] for line in out.splitlines()] == ["casadi", "ipopt", "cyipopt", "highs"]
    assert out.split()[1] == "works"


def test_sweep_prints_means_and_exits_with_1_if_every_run_fails(cli, undrawn):
    status, out, _ = cli(
        f"sweep heavy --vary noise=0,0.1 --policies surge --seeds 2 --jobs 1 {SHORT}"
    )
    table = pd.read_csv("results/heavy-sweep/sweep.csv")
    assert (status, len(table)) == (0, 4)
    assert float(out.splitlines()[3].split()[2]) == pytest.approx(table["revenue"][2:].mean(), 1e-5)
    status, _, err = cli(
        f"sweep heavy --vary noise=0 --policies offline --jobs 1 {SHORT} {HOPELESS}"
    )
    assert (status, err[-1]) == (1, "error: every run failed; sweep.csv has the reasons")


def test_commas_in_brackets_and_an_equals_sign_in_a_name_are_kept():
    assert options.grid(
        ["classes.=1+1.demand=2,[[0,1],[2,3]],{column='a',scale=2}", "a=inf,none,text"]
    ) == {
        "classes.=1+1.demand": [2, [[0, 1], [2, 3]], {"column": "a", "scale": 2}],
        "a": [math.inf, None, "text"],
    }


def test_ctrl_c_ends_quietly(cli, monkeypatch):
    monkeypatch.setattr(
        "fairocp.control.surge.SurgePricing.step", lambda *_: signal.raise_signal(signal.SIGINT)
    )
    status, _, err = cli("run heavy --policy surge")
    assert (status, err[-1], names(".")) == (130, "Interrupted.", set())


def test_ctrl_c_during_offline_keeps_the_best_so_far(cli, monkeypatch):
    improve = Polisher.improve

    def interrupted(*arguments):
        signal.raise_signal(signal.SIGINT)
        return improve(*arguments)

    monkeypatch.setattr(Polisher, "improve", interrupted)
    status, out, _ = cli(f"run heavy --policy offline {SHORT} --out .")
    summary = fairocp.load_result(".").summary
    assert (status, summary["limits_held"], summary["search"]["ended_by"]) == (0, True, "interrupt")
    assert "best found before the interrupt" in out


@pytest.fixture(params=["closed", "left", "full"])
def lost_stream(request):
    """A stream as after `>&-`, `| head -0` and `>/dev/full`, and whether that is a fault."""
    if request.param == "closed":
        yield None, False
        return
    if request.param == "left":
        reader, target = os.pipe()
        os.close(reader)
    elif not (target := Path("/dev/full")).exists():
        pytest.skip("needs /dev/full")
    with open(target, "w", buffering=1) as stream:  # noqa: PTH123
        yield stream, request.param == "full"


@pytest.mark.parametrize("name", ["stdout", "stderr"])
@pytest.mark.parametrize(
    ("command", "saved"),
    [
        ("run heavy --policy surge", "summary.json"),
        ("compare heavy --policies surge", "surge/summary.json"),
        ("sweep heavy --vary noise=0 --policies surge --jobs 1", "sweep.csv"),
        ("data heavy", "demand.png"),
    ],
)
def test_lost_output_loses_no_work(cli, undrawn, monkeypatch, lost_stream, name, command, saved):
    stream, is_a_fault = lost_stream
    monkeypatch.setattr("fairocp.report.timelines.plot_comparison", lambda *_: None)
    with monkeypatch.context() as patch:
        patch.setattr(sys, name, stream)
        status, _, err = cli(f"{command} --set horizon=1 --out .")
    assert Path(saved).exists()
    if is_a_fault and name == "stdout":
        assert (status, err[-1]) == (2, "error: standard output: No space left on device")
    else:
        assert status == 0


@pytest.mark.parametrize("command", ["--help", "--version"])
def test_python_adds_no_word_of_lost_output_as_it_exits(lost_stream, command):
    stream, is_a_fault = lost_stream
    done = subprocess.run(
        [sys.executable, "-m", "fairocp", command], stdout=stream, stderr=subprocess.PIPE
    )
    assert (done.returncode, len(done.stderr.splitlines())) == ((2, 1) if is_a_fault else (0, 0))


def test_a_result_is_saved_before_it_is_shown_and_shown_if_it_cannot_be_saved(cli, monkeypatch):
    def refuse(*_, **__):
        print("saving")
        raise fairocp.InputError("no space")

    monkeypatch.setattr(fairocp.Result, "save", refuse)
    status, out, err = cli(f"run heavy --policy surge {SHORT}")
    assert (status, out.split()[:2], err) == (2, ["saving", "policy"], ["error: no space"])
