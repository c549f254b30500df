"""The fluid guard on impatient users, and on users who are not as it was told."""

import pickle

import numpy as np
import pytest

import fairocp

pytestmark = pytest.mark.filterwarnings("ignore::fairocp.FairocpWarning")

HUB = {
    "horizon": 16,
    "service": {"max_rate": 40, "critical_queue": 20, "capacity": 30},
    "fairness": {"threshold": 0.2, "window": 4},
    "control": {"decision_window": 0.25, "price_max": 20, "admission_max": 4},
    "classes": [
        {"name": "hasty", "price_sensitivity": 0.2, "base_dropout": 0.1, "demand": 12},
        {"name": "calm", "price_sensitivity": 0.01, "base_dropout": 0.05, "demand": 12},
    ],
}


def hub(settings=None):
    return fairocp.load_scenario(HUB, settings)


def users(price=1.0, base=1.0):
    return {
        f"classes.{user['name']}.{key}": user[key] * factor
        for user in HUB["classes"]
        for key, factor in (("price_sensitivity", price), ("base_dropout", base))
    }


def in_truth(settings):
    return {f"plant.{key}": value for key, value in settings.items()}


def test_on_impatient_users_robust_earns_about_what_the_best_flat_price_does():
    table = fairocp.compare(hub(), ["flat", "robust"]).table
    assert table["limits_held"].all()
    assert table["revenue"]["robust"] >= 0.95 * table["revenue"]["flat"]


def test_the_reserve_is_small_where_the_service_keeps_up():
    """With nobody admitted, base dropout would take all of θ; with the gate open, a tenth."""
    settings = {"robust.demand_swing": 1, "service.max_rate": 400, "control.price_max": 200}
    rows = fairocp.run(hub(settings), "nominal").trajectory
    assert rows["unfairness"][8] > 0.8 * 0.2 and rows["unfairness"].max() <= 0.2 + 1e-6


def test_users_who_balk_are_not_priced_away_at_first():
    rows = fairocp.run(fairocp.load_scenario("quoted", {"horizon": 6}), "nominal").trajectory
    assert rows["price"].min() > 9 and rows["price"].max() < 12


def test_a_reserve_that_takes_the_whole_budget_is_given_as_the_reason():
    """The open gate loses 19.7%, against a limit of 20%."""
    settings = {"classes.hasty.base_dropout": 0.98, "classes.calm.base_dropout": 0.98}
    with pytest.warns(fairocp.FairocpWarning, match="lowest price .* because the reserve"):
        fairocp.run(hub({**settings, "initial.unfairness": 0.19}), "robust")


@pytest.mark.parametrize("policy", ["nominal", "robust"])
@pytest.mark.parametrize("truth", [users(price=3), users(price=1 / 3), users(base=3)])
def test_it_learns_to_earn_what_it_would_with_the_right_model(policy, truth):
    right = fairocp.run(hub(truth), policy).summary
    learnt = fairocp.run(hub(in_truth(truth)), policy).summary
    assert learnt["limits_held"] and learnt["steps"]["unexplained"] >= 1
    assert learnt["revenue"] >= 0.9 * right["revenue"]


def test_after_a_change_in_mid_run_only_learning_gets_back_under_the_limit():
    change = {**in_truth(users(price=3)), "plant.from_time": 6, "horizon": 20}
    late = {
        learning: fairocp.run(hub({**change, "robust.learning": learning}), "robust")
        .trajectory.query("t > 8")["unfairness"]
        .max()
        for learning in (True, False)
    }
    assert late[True] <= 0.2 + 1e-6 < late[False]


@pytest.mark.parametrize("policy", ["nominal", pytest.param("lookahead", marks=pytest.mark.slow)])
def test_it_learns_that_users_balk_less(policy):
    bolder = {"classes.elastic.balking.midpoint": 33, "classes.inelastic.balking.midpoint": 72}

    def revenue(settings):
        scenario = fairocp.load_scenario("quoted", {"horizon": 10, **settings})
        return fairocp.run(scenario, policy).summary["revenue"]

    stubborn = revenue({**in_truth(bolder), "robust.learning": False})
    assert revenue(in_truth(bolder)) >= 0.95 * revenue(bolder) > stubborn


@pytest.mark.parametrize("policy", ["nominal", "robust"])
def test_on_a_right_model_learning_changes_nothing(policy):
    noisy = {"noise": 0.2, "robust.dropout_error": 0.1, "robust.arrivals_error": 0.1}
    on, off = (fairocp.run(hub({**noisy, "robust.learning": one}), policy) for one in (True, False))
    assert on.trajectory.equals(off.trajectory) and "unexplained" not in on.summary["steps"]


def test_a_reset_forgets_what_was_learnt_even_after_pickling():
    scenario = hub({**in_truth(users(price=3)), "horizon": 3})
    controller = fairocp.make_controller(scenario, "robust")
    first = fairocp.run(scenario, controller).trajectory["price"]
    again = fairocp.run(scenario, pickle.loads(pickle.dumps(controller))).trajectory["price"]
    assert np.allclose(first, again, equal_nan=True)
