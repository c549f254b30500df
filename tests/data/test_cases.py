"""Whole scenarios in `cases/`, each with a kind of file that is easy to misread."""

import json
import os
import subprocess
import sys
import warnings
from pathlib import Path

import pytest

from fairocp.errors import InputError
from fairocp.scenario.load import load_scenario

CASES = Path(__file__).parent / "cases"
TOTALS = json.loads((CASES / "totals.json").read_text())
ASKED = {"01-long-format", "02-wide-day-by-hour", "05-year-first", "08-july-duplicate"}


def totals(case, overrides=None):
    with warnings.catch_warnings():
        warnings.simplefilter("ignore")
        scenario = load_scenario(CASES / case, overrides)
    return {user.name: sum(user.demand.rates) * user.demand.interval for user in scenario.classes}


@pytest.mark.parametrize("case", sorted(TOTALS.keys() - ASKED))
def test_a_case_is_read_rightly(case):
    if "parquet" in case:
        pytest.importorskip("pyarrow")
    assert totals(case) == pytest.approx(TOTALS[case])


@pytest.mark.parametrize("case", sorted(ASKED))
def test_the_advice_on_a_case_gives_its_totals(case, advice):
    with pytest.raises(InputError) as refusal:
        totals(case)
    keys = {f"data.{key}": value for key, value in advice(str(refusal.value)).items()}
    assert totals(case, keys) == pytest.approx(TOTALS[case])


@pytest.mark.parametrize(
    "keys",
    [
        {"data.gaps": "interpolate"},
        {"data.time_zone": "Europe/Paris", "horizon": 5},
        {"data.time_zone": "UTC", "data.gaps": "zero"},
    ],
)
def test_every_way_on_from_a_spring_gap_keeps_the_totals(keys):
    assert totals("09-spring-false-gap", keys) == pytest.approx(TOTALS["09-spring-false-gap"])


def test_any_file_name_in_an_ascii_locale(tmp_path):
    case, folder = CASES / "18-non-ascii-file-name", tmp_path / "données"
    folder.mkdir()
    (folder / "straße.csv").write_bytes(next(case.glob("*.csv")).read_bytes())
    (folder / "été.toml").write_bytes((case / "scenario.toml").read_bytes())
    ascii_locale = {"LC_ALL": "C", "PYTHONUTF8": "0", "PYTHONCOERCECLOCALE": "0"}
    root = {"PYTHONPATH": str(Path(__file__).parents[2])}
    done = subprocess.run(
        [sys.executable, "-m", "fairocp", "data", "données/été.toml", "--plot-format", "none"],
        env=os.environ | ascii_locale | root,
        cwd=tmp_path,
        capture_output=True,
        text=True,
    )
    assert (done.returncode, done.stderr) == (0, "")
    assert "walk_in 205, member 130" in done.stdout
