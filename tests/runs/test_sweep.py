import math

import numpy as np
import pandas as pd
import pyomo.environ as pyo
import pytest
from cases import overloaded

import fairocp
from fairocp.control import offline
from fairocp.runs import workers

SHORT = {"horizon": 2}


@pytest.fixture(autouse=True)
def unsaved(monkeypatch):
    """Drawing takes longer than these runs, and other tests cover it."""
    monkeypatch.setattr(fairocp.Sweep, "save", lambda *_: None)


def sweep(vary, policies="surge", scenario="heavy", **options):
    return fairocp.sweep(scenario, vary, policies, **{"overrides": SHORT, "jobs": 1, **options})


def test_each_row_is_the_run_that_it_names():
    vary = {"classes.elastic.demand": np.array([2, 9]), "fairness.threshold": [0.01, math.inf]}
    table = sweep(vary, "surge,nominal", seeds=2, overrides={**SHORT, "seed": 5}).table
    assert list(table.columns[:5]) == [*vary, "policy", "seed", "revenue"]
    assert len(table.drop_duplicates([*vary, "policy", "seed"])) == len(table) == 16
    assert set(table["seed"]) == {5, 6}
    for row in table.iloc[::5].to_dict("records"):
        scenario = fairocp.load_scenario(
            "heavy", {**SHORT, **{key: row[key] for key in (*vary, "seed")}}
        )
        summary = fairocp.run(scenario, row["policy"]).summary
        assert (row["revenue"], row["limits_held"]) == (summary["revenue"], summary["limits_held"])
        assert row["served_share_elastic"] == summary["classes"]["elastic"]["served_share"]


def test_the_seed_can_be_a_key():
    result = sweep({"seed": [7, 3]})
    assert (result.keys, result.table["seed"].tolist()) == ([], [7, 3])
    assert result.table["revenue"].nunique() == 2


def test_a_failed_run_is_a_row_with_its_reason():
    def broken(scenario):
        raise RuntimeError("two\nlines")

    with pytest.warns(fairocp.FairocpWarning, match="3 of 4 runs failed"):
        table = sweep({"noise": [0, -1]}, ["surge", broken]).table
    assert table["error"].str[:23].tolist() == [
        "",
        "RuntimeError: two lines",
        *["noise: must be greater "] * 2,
    ]
    assert table["revenue"].notna().tolist() == [True, False, False, False]


def test_a_runs_warnings_are_in_its_row():
    hopeless = {**SHORT, "classes.elastic.base_dropout": 0.5}
    table = sweep({"fairness.threshold": [0.001, math.inf]}, "nominal", overrides=hopeless).table
    assert ["fallback" in cell for cell in table["warnings"]] == [True, False]


def test_no_run_sees_what_another_left_in_a_controller():
    class Rising:
        price = 0.0

        def step(self, observation):
            self.price += 0.1
            return fairocp.Decision(self.price, 1.0)

    assert sweep({}, [Rising()], seeds=2).table["mean_price"].tolist() == pytest.approx(
        [1.05, 1.05]
    )


@pytest.mark.parametrize(
    ("vary", "options", "message"),
    [
        ({"noize": [0, 1]}, {}, "did you mean noise"),
        ({"noise": []}, {}, "at least one value"),
        ({"noise": 0.1}, {}, "give a list"),
        ({"noise": [1, 1.0]}, {}, "given twice"),
        (["noise"], {}, "vary must map"),
        ({"seed": [1, 2]}, {"seeds": 2}, "not both"),
        ({}, {"jobs": 0}, "jobs must be"),
        ({"noise": range(2000), "horizon": range(2000)}, {}, "4,000,000 runs"),
    ],
)
def test_bad_grids_are_refused(vary, options, message):
    with pytest.raises(fairocp.InputError, match=message):
        sweep(vary, **options)


def test_an_unknown_figure_is_refused():
    with pytest.raises(
        fairocp.InputError, match="no figure is named 'profit'; choose from .*revenue"
    ):
        sweep({}).plot("profit")


def test_a_file_that_is_not_ours_is_refused_before_any_run(tmp_path):
    (tmp_path / "sweep.csv").write_text("mine")
    with pytest.raises(fairocp.InputError, match="sweep.csv was not written by fairocp"):
        sweep({}, out=tmp_path)
    assert [path.name for path in tmp_path.iterdir()] == ["sweep.csv"]


@pytest.mark.parametrize("users", ["fluid", "whole"])
def test_a_wider_grid_reuses_the_runs_it_shares(tmp_path, users):
    options = {"overrides": {**SHORT, "users.kind": users}, "out": tmp_path}
    first = sweep({"noise": [0, 0.1]}, **options)
    second = sweep({"noise": [0, 0.1, 0.2]}, **options)
    assert (first.reused, second.reused) == (0, 2)
    pd.testing.assert_frame_equal(second.table.iloc[:2], first.table, check_exact=True)


@pytest.mark.parametrize(
    "change",
    [
        {"overrides": {**SHORT, "service.capacity": 15.000000001}},
        {"overrides": {**SHORT, "seed": 1}},
        {"policies": {"surge": "nominal"}},
        {"solver": "casadi"},
        {"solver_options": {"tol": 1e-5}},
    ],
)
def test_a_changed_input_is_not_reused(tmp_path, change):
    sweep({}, out=tmp_path)
    assert sweep({}, out=tmp_path, **change).reused == 0


def test_runs_of_other_code_are_not_reused(tmp_path, monkeypatch):
    sweep({}, out=tmp_path)
    monkeypatch.setattr(workers, "installation", lambda: "another")
    assert sweep({}, out=tmp_path).reused == 0


def test_a_changed_data_file_is_not_reused(tmp_path):
    data = {"file": str(tmp_path / "demand.csv"), "time": "time", "time_unit": "1h"}
    overrides = {**SHORT, "data": data, "classes.elastic.demand": {"column": "users"}}
    reused = []
    for count in (5, 5, 6):
        (tmp_path / "demand.csv").write_text(
            f"time,users\n2024-01-01 00:00,4\n2024-01-01 01:00,{count}\n"
        )
        reused.append(sweep({}, overrides=overrides, out=tmp_path / "out").reused)
    assert reused == [0, 1, 0]


def test_a_users_function_is_never_reused(tmp_path):
    revenues = set()
    for slope in (0.01, 0.09):
        own = {
            "classes.elastic.price_sensitivity": None,
            "classes.elastic.dropout": lambda p, slope=slope: slope * p,
        }
        revenues.add(sweep({}, overrides={**SHORT, **own}, out=tmp_path).table["revenue"].item())
    assert len(revenues) == 2


@pytest.mark.parametrize(
    "damage", [lambda text: text[:20], lambda text: "{}", lambda text: text.replace("true", '"x"')]
)
def test_a_damaged_run_is_done_again(tmp_path, damage):
    first = sweep({}, out=tmp_path)
    (path,) = (tmp_path / "runs").iterdir()
    path.write_text(damage(path.read_text()))
    second = sweep({}, out=tmp_path)
    assert (second.reused, second.table["revenue"].item()) == (0, first.table["revenue"].item())


def test_it_warns_of_a_broken_constraint():
    def capped(model):
        model.cap = pyo.Constraint(expr=model.price[0] <= 0.75)

    words = r"1 of 2 runs .* control.price_max = 10, seed = 0: surge breaks cap, by 0.25 at t = 0"
    with pytest.warns(fairocp.FairocpWarning, match=words):
        sweep({"control.price_max": [5, 10]}, extend=capped)


@pytest.mark.parametrize(
    ("vary", "solves"),
    [
        ({"surge.price_max": [4, 8], "parameters.gain": [1, 2], "seed": [0, 1]}, 1),
        ({"barrier.lambda1": [1, 2], "noise": [0.1], "seed": [0, 1]}, 2),
        (
            {
                "plant.service.max_rate": [1, 2],
                "fairness.demand_floor": [1],
                "service.max_rate": [5, 6],
            },
            2,
        ),
    ],
)
def test_offline_is_solved_once_for_each_problem_and_gives_the_shares(vary, solves, monkeypatch):
    solved, real = [], offline.run_offline
    monkeypatch.setattr(offline, "run_offline", lambda *all: solved.append(1) or real(*all))
    short = {"horizon": 0.6, "costs.waiting": 0.1}
    table = sweep(vary, "surge,offline", overloaded(), overrides=short).table
    assert len(solved) == solves and table.columns[-1] == "share_of_offline"
    last = overloaded({**short, **{key: values[-1] for key, values in vary.items()}})
    ours, best = (fairocp.run(last, one).summary["objective"] for one in ("surge", "offline"))
    assert table["share_of_offline"][-2:].tolist() == pytest.approx([ours / best, 1], rel=1e-3)
