"""`compare` on many seeds."""

import warnings

import numpy as np
import pandas as pd
import pyomo.environ as pyo
import pytest
from cases import overloaded, whole
from scipy import stats

import fairocp

SHORT = {"horizon": 2, "noise": 0.2, "seed": 3}


@pytest.mark.slow
def test_the_means_and_intervals_are_those_of_single_runs_in_any_number_of_processes():
    alone = [
        fairocp.run(overloaded({**SHORT, "seed": seed}), "robust").summary for seed in (3, 4, 5)
    ]
    revenues = [summary["revenue"] for summary in alone]
    low, high = stats.t.interval(0.95, 2, np.mean(revenues), stats.sem(revenues))
    for jobs in (1, 2):
        comparison = fairocp.compare(overloaded(SHORT), ["surge", "robust"], seeds=3, jobs=jobs)
        row = comparison.table.loc["robust"]
        assert comparison.runs.query("policy == 'robust'")["revenue"].tolist() == revenues
        assert row[["revenue", "revenue_ci95"]].tolist() == pytest.approx(
            [(low + high) / 2, (high - low) / 2]
        )
        assert row["max_queue"] == max(summary["max_queue"] for summary in alone)
        assert comparison.table["limits_held"].tolist() == [False, True]
        assert comparison["robust"].summary["revenue"] == revenues[0]


def test_a_fluid_has_its_optimum_on_each_seed_and_whole_users_one_reference():
    for scenario, count in ((overloaded, 2), (whole, 1)):
        table = fairocp.compare(scenario(SHORT), ["tariff", "offline"], seeds=2, jobs=1).table
        assert table["seeds"].tolist() == [2, count]
        assert table["share_of_offline"]["offline"] == 1 >= table["share_of_bound"]["offline"]


def test_the_folder_has_every_run_and_the_plot_has_bands(tmp_path, undrawn):
    comparison = fairocp.compare(whole(SHORT), ["surge", "robust"], seeds=4, jobs=1)
    assert all(len(axes.collections) == 2 for axes in comparison.plot().axes[1:-1])
    comparison.save(tmp_path, [])
    assert pd.read_csv(tmp_path / "seeds.csv")["seed"].tolist() == [3, 4, 5, 6] * 2
    page = (tmp_path / "report.html").read_text(encoding="utf-8")
    assert "means over 4 seeds" in page and " ± " in page
    fairocp.compare(whole(SHORT), ["surge"]).save(tmp_path, [])
    assert not (tmp_path / "seeds.csv").exists()


def test_a_failure_on_a_seed_is_not_averaged_away():
    hopeless = {**SHORT, "classes.elastic.base_dropout": 0.5, "fairness.threshold": 0.001}
    with pytest.warns(fairocp.FairocpWarning) as caught:
        comparison = fairocp.compare(overloaded(hopeless), ["robust", "offline"], seeds=2, jobs=1)
    assert list(comparison.table.index) == ["robust"] and "seed 3" in comparison.failures["offline"]
    assert any("2 of the seeds have warnings" in str(warning.message) for warning in caught)


def test_a_sweep_of_whole_users_has_the_share_over_the_limit():
    grid = {"users.kind": ["fluid", "whole"]}
    table = fairocp.sweep(whole(SHORT), grid, ["surge", "offline"], jobs=1).table
    assert table["plant"].fillna("").tolist() == ["", "", "whole", "fluid"]
    assert table["share_over_threshold"][2] > 0.1


@pytest.mark.parametrize("count", [0, 1.5])
def test_a_bad_number_of_seeds_is_named(count):
    with pytest.raises(fairocp.InputError, match="seeds must be a whole number"):
        fairocp.compare("light", seeds=count)


def test_a_seed_that_broke_a_constraint_is_named_before_one_that_only_warned():
    def capped(model):
        model.cap = pyo.Constraint(expr=model.price[0] <= 5)

    class Moody:
        def __init__(self, scenario):
            self.price = 7 if scenario.seed == 4 else 1
            warnings.warn("a lesser matter", fairocp.FairocpWarning, stacklevel=1)

        def step(self, observation):
            return fairocp.Decision(self.price, 0)

    with pytest.warns(fairocp.FairocpWarning, match="seed 4: Moody breaks cap, by 2 at t = 0"):
        fairocp.compare(overloaded(SHORT), [Moody], seeds=3, jobs=1, extend=capped)
