import dataclasses
from pathlib import Path

import edges
import guarantee
import numpy as np
import pytest
from cases import LOGISTIC, OUTAGE, observation, overloaded, random_scenario

import fairocp


# The last three have T_I below T_d.
@pytest.mark.parametrize("seed", [*range(33), 35, 79, 253])
def test_robust_holds_both_limits_on_random_scenarios(seed):
    summary = fairocp.run(random_scenario(seed), "robust").summary
    assert summary["limits_held"]
    assert set(summary["steps"]) <= {"ok", "no_barrier"}


@pytest.mark.parametrize(
    ("policy", "seed"),
    [*(("robust", seed) for seed in range(20)), ("lookahead", 2), ("lookahead", 3)],
)
def test_the_guarantee_holds_at_the_edges_of_its_assumptions(policy, seed):
    run = guarantee.check(policy, seed, seeing=False)
    assert not (run["broken"] or run["fallback_steps"] or run["unexplained_steps"])


@pytest.mark.parametrize("seed", [6355, 9679])
def test_a_step_is_solved_once_its_barrier_has_been_given_up(seed):
    assert not guarantee.check("robust", seed, seeing=False)["fallback_steps"]


@pytest.mark.parametrize("policy", ["nominal", "robust", "lookahead"])
def test_the_reserve_allows_for_demand_that_rises_from_under_the_floor(policy):
    summary = fairocp.run(Path(__file__).with_name("scenarios") / "reserve.toml", policy).summary
    assert summary["fallback_steps"] == 0 and 0.018 < summary["max_unfairness"] <= 0.02


def test_the_reserve_allows_for_estimates_of_demand_that_turn_from_high_to_low():
    users = {"price_sensitivity": 0.05, "base_dropout": 2e-4, "initial_waiting": 200, "demand": 4}
    settings = {"horizon": 5, "noise": 0, "fairness.threshold": 0.1, "fairness.window": 2}
    scenario = fairocp.load_scenario(
        "heavy", {**settings, "robust.arrivals_error": 0.5, "classes": [{"name": "all", **users}]}
    )
    told = 4 / np.where(np.arange(50) < 5, 0.51, 1.49)
    trial = edges.Trial(scenario, told, np.ones((50, 2)), tells_arrived=False)
    robust = edges.Misinformed(trial, fairocp.make_controller(scenario, "robust"))
    summary = fairocp.run(scenario, robust).summary
    assert summary["steps"] == {"ok": 50} and summary["limits_held"] and summary["revenue"] > 0


@pytest.mark.parametrize("slow", [0.05, 0.1, 0.2])
def test_a_slow_class_is_not_hidden_behind_one_that_leaves_within_the_window(slow):
    """With T_I < T_d, the window's end can be its least fair part."""
    classes = [
        {"name": "slow", "price_sensitivity": slow, "demand": 0, "initial_waiting": 3},
        {"name": "fast", "price_sensitivity": 0.6, "demand": 10},
    ]
    settings = {"horizon": 1, "noise": 0, "control.decision_window": 1, "classes": classes}
    limits = {"fairness.threshold": 1.02, "fairness.window": 0.5, "control.admission_max": 0.01}
    summary = fairocp.run(fairocp.load_scenario("heavy", {**settings, **limits}), "robust").summary
    assert summary["limits_held"] and summary["steps"] == {"ok": 1}


@pytest.mark.parametrize("seed", range(8))
@pytest.mark.slow
def test_lookahead_holds_them_under_a_wild_forecast(seed):
    scenario, random = random_scenario(seed, 40), np.random.default_rng(seed)

    def forecast(times):
        return scenario.service.max_rate * random.choice([0, 0.1, 10]) * random.random(len(times))

    summary = fairocp.run(
        scenario, fairocp.make_controller(scenario, "lookahead", forecast=forecast)
    ).summary
    assert summary["limits_held"] and summary["fallback_steps"] == 0
    assert summary["revenue"] > 0


@pytest.mark.filterwarnings("ignore::fairocp.FairocpWarning")
def test_a_controller_that_assumes_a_wrong_mix_fails_the_same_check():
    runs = [fairocp.run(random_scenario(seed), guarantee.EvenMix) for seed in range(4)]
    assert not all(run.summary["limits_held"] for run in runs)


@pytest.mark.parametrize("policy", ["nominal", "robust", "lookahead"])
@pytest.mark.parametrize("settings", [LOGISTIC, OUTAGE], ids=["logistic", "outage"])
def test_the_extensions_keep_the_guarantee(policy, settings):
    summary = fairocp.run(overloaded(settings), policy).summary
    assert summary["limits_held"] and summary["fallback_steps"] == 0
    assert summary["max_unfairness"] > 0.25


@pytest.mark.parametrize("seed", [0, 2, 3, 4, 6, 7])
def test_robust_holds_both_limits_when_dropout_curves_cross(seed):
    scenario, random = random_scenario(seed, 30), np.random.default_rng(seed)
    settings = {}
    for user in scenario.classes[:2]:
        curve = {
            "kind": "logistic",
            "midpoint": random.uniform(2, 8),
            "steepness": 1,
            "ceiling": random.random(),
        }
        settings |= {
            f"classes.{user.name}.dropout": curve,
            f"classes.{user.name}.price_sensitivity": None,
        }
    summary = fairocp.run(fairocp.load_scenario(scenario, settings), "robust").summary
    assert summary["limits_held"] and set(summary["steps"]) <= {"ok", "no_barrier"}


def test_knowing_only_the_last_arrivals_is_enough_within_the_stated_error():
    errors = {
        "robust.known_arrivals": "last",
        "robust.arrivals_error": 0.4,
        "robust.dropout_error": 0.1,
    }
    summary = fairocp.run(overloaded({"noise": 0.05, **errors}), "robust").summary
    assert summary["limits_held"] and set(summary["steps"]) <= {"ok", "no_barrier"}
    with pytest.warns(fairocp.FairocpWarning) as caught:
        unbounded = fairocp.run(
            overloaded({"noise": 0.05, "robust.known_arrivals": "last"}), "robust"
        )
    assert unbounded.summary["steps"]["unexplained"] > 10 and "do not fit" in str(caught[0].message)


@pytest.mark.parametrize("policy", ["nominal", "robust"])
def test_the_reserve_keeps_base_dropout_from_becoming_a_trap(policy):
    scenario = fairocp.load_scenario(
        "heavy", {"horizon": 30, "classes.inelastic.base_dropout": 0.004}
    )
    summary = fairocp.run(scenario, policy).summary
    assert summary["limits_held"] and summary["fallback_steps"] == 0


@pytest.mark.parametrize("policy", ["nominal", "robust", "lookahead"])
def test_when_nothing_is_feasible_the_safest_action_is_marked_and_warned_of_once(policy):
    with pytest.warns(fairocp.FairocpWarning) as caught:
        result = fairocp.run(overloaded({"classes.elastic.base_dropout": 0.4}), policy)
    (warning,) = [str(one.message) for one in caught if "fallback" in str(one.message)]
    steps = result.trajectory[result.trajectory["status"] == "fallback"]
    assert f"t = {steps['t'].iloc[0]:g}:" in warning and "fairness" in warning
    assert (steps["price"] == 0).all() and steps["admission"].max() > 0
    assert len(result.trajectory) == 61 and result.summary["fallback_steps"] == len(steps)
    assert result.summary["limits_broken"] == ["fairness"]


def test_an_observation_has_no_field_for_any_class():
    assert not any("class" in field.name for field in dataclasses.fields(fairocp.Observation))
    with pytest.raises(TypeError):
        observation(waiting_by_class=[1, 2])


@pytest.mark.parametrize(
    ("policy", "seed"), [*(("robust", seed) for seed in range(20, 32)), ("lookahead", 6)]
)
def test_it_holds_at_the_edges_for_users_who_balk_mind_the_backlog_or_hold_a_quote(policy, seed):
    run = guarantee.check(policy, seed, seeing=True)
    assert not (run["broken"] or run["fallback_steps"] or run["unexplained_steps"])
