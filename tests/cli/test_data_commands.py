import os
import subprocess
import sys
from pathlib import Path

import pytest

import fairocp

DEMAND = "time,$a_1$,_b\n2024-03-04 08:00,40,25\n2024-03-04 09:00,95,60\n2024-03-04 10:00,70,45\n"


@pytest.fixture
def command(cli):
    """Runs a command beside a demand file, and gives its status and both its outputs."""
    Path("demand.csv").write_text(DEMAND)

    def command(line):
        status, out, errors = cli(line)
        return status, out, "\n".join(errors)

    return command


def test_a_run_prints_what_was_read_and_keeps_it_with_the_dates(command, undrawn):
    Path("my.toml").write_text(command("init --data demand.csv")[1])
    status, out, _ = command("compare my.toml --policies surge --out out")
    assert status == 0 and "a table of counts" in out and "$a_1$ 205, _b 130." in out
    assert "$a_1$ 205, _b 130." in Path("out/report.html").read_text(encoding="utf-8")
    Path("demand.csv").unlink()
    assert "$a_1$ 205, _b 130." in command("run out/surge --policy surge")[1]
    stamps = fairocp.load_result("out/surge").trajectory["timestamp"]
    assert stamps.iloc[[0, -1]].astype(str).tolist() == [
        "2024-03-04 08:00:00",
        "2024-03-04 11:00:00",
    ]


def test_a_draft_says_what_it_took_and_left_in_both_outputs(command):
    Path("demand.csv").write_text("time,id,n\n2024-03-04,7,40\n2024-03-05,3,95\n")
    status, out, err = command("init --data demand.csv")
    assert status == 0
    for line in ["Took the time from 'time'; arrivals from 'n'.", "Left 'id' (named for"]:
        assert f"# {line}" in out and line in err


def test_any_name_works_in_the_c_locale(tmp_path):
    (tmp_path / "données 需要.csv").write_text(DEMAND.replace("_b", "café"), encoding="utf-8")
    plain = {**os.environ, "LC_ALL": "C", "PYTHONCOERCECLOCALE": "0", "PYTHONUTF8": "0"}

    def output(*words):
        line = [sys.executable, "-m", "fairocp", *words]
        return subprocess.run(line, cwd=tmp_path, env=plain, capture_output=True, check=True).stdout

    (tmp_path / "é.toml").write_bytes(output("init", "--data", "données 需要.csv"))
    assert b" 130." in output("data", "é.toml", "--plot-format", "none")


def test_a_draft_runs_from_any_folder(command):
    Path("elsewhere").mkdir()
    Path("elsewhere/my.toml").write_text(command("init --data demand.csv")[1])
    status, out, _ = command("run elsewhere/my.toml --policy surge --plot-format none")
    assert status == 0 and "surge" in out


def test_data_prints_the_scaled_totals_and_plots_names_as_text(command):
    Path("my.toml").write_text(command("init --data demand.csv")[1])
    status, out, _ = command("data my.toml --set classes._b.demand.scale=2 --plot-format svg")
    assert status == 0
    assert out.splitlines()[1].endswith("2024-03-04 11:00: $a_1$ 205, _b 260.")
    plot = Path("results/my-data/demand.svg").read_text(encoding="utf-8")
    assert ">$a_1$<" in plot and ">_b<" in plot and ">09:00<" in plot


def test_data_on_a_scenario_with_no_file(command):
    status, out, _ = command("data heavy --out here")
    assert status == 0 and "reads no demand file" in out and "elastic 700, inelastic 400" in out
    assert Path("here/demand.png").read_bytes().startswith(b"\x89PNG")


@pytest.mark.parametrize(
    ("line", "cause"),
    [
        ("init --data absent.csv", "cannot read"),
        ("init light --data demand.csv", "not both"),
        ("init --set horizon=3", "goes with --data"),
        ("data absent.toml", "no such scenario file"),
        ("data heavy --plot-format gif", "no plot format"),
    ],
)
def test_a_refusal_is_one_line(command, line, cause):
    status, out, err = command(line)
    assert (status, out, len(err.splitlines())) == (2, "", 1)
    assert cause in err


def test_a_draft_from_a_log_of_outcomes_points_to_fit(command):
    log = fairocp.example_log(days=1)
    log.drop(columns="class").to_csv("log.csv", index=False)
    status, draft, errors = command("init --data log.csv")
    assert status == 0 and "`fairocp fit`" in errors and '"admitted"' not in draft


@pytest.mark.slow
def test_a_made_up_log_is_fitted_and_its_run_logged(command):
    Path("log.csv").write_text(command("init --log")[1])
    status, out, _ = command("fit log.csv --out fit --set horizon=24")
    assert status == 0 and "The model can be trusted" in out
    assert command("run fit --policy surge --out run --log --plot-format none")[0] == 0
    assert Path("run/log.csv").read_text().splitlines()[1].startswith("2024-01-15 00:")
    assert command("run heavy --policy surge --log")[0] == 2
