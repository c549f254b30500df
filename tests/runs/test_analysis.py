import numpy as np
import pytest
from cases import BALKING, LOGISTIC, QUOTED, WORST_CLASS

import fairocp


def demands(elastic, inelastic, settings=None):
    chosen = {"noise": 0, "classes.elastic.demand": elastic, "classes.inelastic.demand": inelastic}
    return fairocp.load_scenario("heavy", {**chosen, **(settings or {})})


@pytest.mark.parametrize("inelastic", [0, 1, 2, 3])
def test_the_steady_price_has_its_closed_form(inelastic):
    allowed = 0.2 * (4 + inelastic)
    state = fairocp.steady_state(demands(4, inelastic, {"fairness.threshold": 0.2}))
    assert state.price == pytest.approx(min(10, allowed / (0.05 * (4 - allowed))))


@pytest.mark.parametrize(("elastic", "inelastic"), [(4, 0), (6.5, 2), (4, 2)])
def test_the_plant_settles_where_the_steady_state_says(elastic, inelastic):
    scenario = demands(elastic, inelastic, {"control.decision_window": 1})
    state = fairocp.steady_state(scenario)
    run = fairocp.replay(scenario, [state.price] * 100, [state.admission] * 100).trajectory
    assert run["revenue"].diff().iloc[-1] == pytest.approx(state.revenue_rate)
    assert (
        run["unfairness"].iloc[-1] == pytest.approx(state.unfairness)
        and state.unfairness <= 0.3 + 1e-9
    )
    assert run["queue"].iloc[-1] == pytest.approx(run["queue"].iloc[-2])


@pytest.mark.parametrize(
    "scenario",
    [demands(7, 2), demands(0.1, 7), demands(4, 0, {"classes.elastic.base_dropout": 0.5})],
)
def test_there_may_be_no_steady_state(scenario):
    assert fairocp.steady_state(scenario) is None


def test_it_refuses_rates_that_vary():
    with pytest.raises(fairocp.InputError, match="varies in time"):
        fairocp.steady_state("dynamic")


NO_LIMIT = {"fairness.threshold": float("inf")}
OWN = {
    "classes.elastic.price_sensitivity": None,
    "classes.elastic.dropout": lambda price, backlog: 0.02 * price**2 + 0.01 * backlog,
    "classes.inelastic.balking": lambda price, backlog: (
        0.01 * price + 0.2 * backlog / (5 + backlog)
    ),
}


def settle(scenario, price, admission):
    """The revenue rate at the end of a long run, the unfairness, and how fast the queue grows."""
    run = fairocp.replay(scenario, [price] * 100, [admission] * 100).trajectory
    last = run[["revenue", "queue"]].diff().iloc[-1]
    return last["revenue"], run["unfairness"].iloc[-1], last["queue"]


@pytest.mark.parametrize(
    ("elastic", "settings"),
    [
        (4, BALKING),
        (4, {**QUOTED, **NO_LIMIT}),
        (4, {**QUOTED, **WORST_CLASS, "classes.elastic.balking.backlog_cost": 0.3}),
        (4, {**LOGISTIC, "fairness.threshold": 0.2}),
        (4, OWN),
        (12, {"classes.inelastic.backlog_sensitivity": 0.01, **NO_LIMIT}),
    ],
)
def test_other_users_settle_there_too_and_no_constant_controls_earn_more(elastic, settings):
    scenario = demands(elastic, 2, {"control.decision_window": 1, **settings})
    state, limit = fairocp.steady_state(scenario), scenario.fairness.threshold + 1e-9
    settled = settle(scenario, state.price, state.admission)
    assert settled == pytest.approx((state.revenue_rate, state.unfairness, 0), abs=1e-6)
    assert state.unfairness <= limit
    for price in np.clip([0.99 * state.price, 1.01 * state.price, 2, 5, 10], 0, 10):
        for admission in (state.admission, min(1.2 * state.admission, 1), 0.5):
            revenue_rate, unfairness, growth = settle(scenario, price, admission)
            assert unfairness > limit or growth > 1e-6 or revenue_rate <= state.revenue_rate + 1e-6


def test_with_balking_the_price_may_be_under_the_highest_and_is_on_a_level():
    assert 4 < fairocp.steady_state(demands(4, 1, {**QUOTED, **NO_LIMIT})).price < 9
    levels = {**QUOTED, "control.price_levels": [1, 4, 10]}
    assert fairocp.steady_state(demands(4, 1, levels)).price == 4


def test_it_warns_of_a_state_that_the_plant_swings_about():
    settings = {**QUOTED, **NO_LIMIT, "control.decision_window": 1, "control.admission_max": 3}
    curve = {"kind": "logistic", "midpoint": 12, "steepness": 3, "backlog_cost": 6}
    scenario = demands(5, 0, {**settings, "classes.elastic.balking": curve, "control.price_max": 5})
    with pytest.warns(fairocp.FairocpWarning, match="swing"):
        state = fairocp.steady_state(scenario)
    run = fairocp.replay(scenario, [state.price] * 100, [state.admission] * 100).trajectory
    assert np.ptp(run["waiting_elastic"][-10:]) > 0.1
