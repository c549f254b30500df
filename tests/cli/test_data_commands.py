import shlex
import sys
from pathlib import Path

import pytest

from fairocp.cli import main

DEMAND = "time,$a_1$,_b\n2024-03-04 08:00,40,25\n2024-03-04 09:00,95,60\n2024-03-04 10:00,70,45\n"


@pytest.fixture
def command(tmp_path, monkeypatch, capsys):
    """Runs a command beside a demand file, and gives its status and both its outputs."""
    monkeypatch.chdir(tmp_path)
    Path("demand.csv").write_text(DEMAND)

    def command(line):
        monkeypatch.setattr(sys, "argv", ["fairocp", *shlex.split(line)])
        with pytest.raises(SystemExit) as stopped:
            main()
        return stopped.value.code, *capsys.readouterr()

    return command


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
