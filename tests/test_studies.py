"""Each study's --quick mode, run as a user would."""

import subprocess
import sys
from pathlib import Path

import pandas as pd
import pytest
from non_monotonic_price import shape
from paper_claims import CLAIMS, Claim, verdict

STUDIES = Path(__file__).parents[1] / "studies"


@pytest.mark.slow
@pytest.mark.parametrize(
    ("study", "table", "rows", "figure"),
    [
        ("reproduce_paper", "claims", len(CLAIMS), "thresholds"),
        ("non_monotonic_price", "shapes", 10, "non_monotonic_price"),
        ("other_users", "shapes", 20, "other_users"),
        ("price_of_fairness", "price_of_fairness", 2, "price_of_fairness"),
        ("fairness_measures", "fairness_measures", 8, "fairness_measures"),
        ("horizon_gap", "horizon_gap", 4, "horizon_gap"),
        ("tariffs", "waiting_cost", 6, "tariffs"),
        ("guarantee", "totals", 15, None),
        ("risk", "risk", 18, None),
        ("live", "live", 5, "live"),
        ("impatient", "impatient", 2, None),
        ("mismatch", "mismatch", 16, "mismatch"),
        ("whole_users", "whole_users", 12, "whole_users"),
        ("global_solver", "cases", 1, None),
        ("benchmark_events", "benchmark_events", 2, None),
        ("benchmark_fit", "benchmark_fit", 1, None),
        ("recovery", "recovery", 22, None),
        ("benchmark", "benchmark", 9, None),
        ("benchmark_offline", "benchmark_offline", 1, None),
        ("benchmark_search", "benchmark_search", 1, None),
    ],
)
def test_a_study_runs(study, table, rows, figure, tmp_path):
    command = [sys.executable, STUDIES / f"{study}.py", "--quick", "--out", tmp_path]
    finished = subprocess.run(command, capture_output=True, text=True, cwd=tmp_path, check=False)
    assert finished.returncode == 0, finished.stderr
    assert len(pd.read_csv(tmp_path / f"{table}.csv")) == rows
    assert figure is None or (tmp_path / f"{figure}.png").stat().st_size > 1000


def test_a_claim_holds_only_if_it_does_on_every_seed():
    claim = Claim("", "", "", lambda ours, surge: ours - surge, ">", 0)
    assert verdict(claim, [(3, 1), (2, 1)]) == (1, "holds")
    assert verdict(claim, [(3, 1), (0, 1)]) == (-1, "does not hold (1 of 2 seeds)")


@pytest.mark.parametrize(
    ("prices", "words"),
    [
        ([5, 10, 1], "rises, then falls"),
        ([10, 10, 1], "falls"),
        ([5, 10, None], "rises"),
        ([10, 10.1, 10], "flat"),
    ],
)
def test_the_shape_of_a_price_curve(prices, words):
    assert shape(pd.Series(prices, dtype=float)) == words
