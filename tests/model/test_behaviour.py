"""Users who balk, mind the backlog or hold a quote."""

import numpy as np
import pyomo.environ as pyo
import pytest
from cases import BALKING, QUOTED, overloaded
from scipy.integrate import solve_ivp
from scipy.special import expit

import fairocp
from fairocp.model.behaviour import Behaviour, Factors, UserClass, scaled

SEEING = {
    **QUOTED,
    "horizon": 3,
    "initial.price": 2,
    "classes.elastic.balking.backlog_cost": 0.03,
    "classes.inelastic.balking": lambda price, backlog: price / 30 + backlog / (backlog + 400),
    "classes.inelastic.backlog_sensitivity": 0.002,
}


def slopes(_, state, price, admission, backlog):
    """`SEEING`, written out: the queues, what they owe, q, the losses and the revenue."""
    waiting, owed, queue = state[:2], state[2:4], state[4]
    deterred = (expit(0.8 * (price + 0.03 * backlog - 6)) - expit(-4.8)) / expit(4.8)
    balking = np.array([deterred, price / 30 + backlog / (backlog + 400)])
    arrivals, dropout = np.array([7, 4]), np.array([0.01, 0.002 * backlog])
    joining = arrivals * (1 - balking)
    return [
        *(joining - (dropout + admission) * waiting),
        *(price * joining - (dropout + admission) * owed),
        admission * waiting.sum() - 6 * min(queue / 5, 1),
        arrivals @ balking + dropout @ waiting,
        admission * owed.sum(),
    ]


def test_the_plant_follows_scipys_integrator():
    random = np.random.default_rng(0)
    prices, admissions = random.uniform(0, 10, 15), random.uniform(0, 0.2, 15)
    states = [np.array([25, 25, 50, 50, 12, 0, 0.0])]
    for controls in zip(prices, admissions, strict=True):
        posted = *controls, states[-1][:2].sum()
        states.append(solve_ivp(slopes, (0, 0.2), states[-1], args=posted, rtol=1e-11).y[:, -1])
    *_, queue, lost, revenue = expected = np.array(states).T
    rows = fairocp.replay(overloaded(SEEING), prices, admissions).trajectory
    found = rows[["waiting_elastic", "waiting_inelastic", "queue", "revenue"]].to_numpy().T
    assert found == pytest.approx(np.array([*expected[:2], queue, revenue]), rel=1e-6)
    unfairness = (lost - np.append(np.zeros(10), lost[:-10])) / 11 / 2
    assert rows["unfairness"].to_numpy() == pytest.approx(unfairness, rel=1e-6)


def test_a_controller_is_told_who_was_lost_and_who_of_them_balked():
    seen = []

    class Listener:
        def step(self, observation):
            seen.append(observation)
            return fairocp.Decision(6, 0)

    half = {"classes.elastic.balking": lambda price: price / 12, "horizon": 0.4}
    fairocp.run(overloaded({**half, "classes.elastic.price_sensitivity": None}), Listener())
    assert (seen[0].balked, seen[1].dropout_rate) == (0, 0)
    assert seen[1].balked == seen[1].dropped == pytest.approx(7 * 0.2 / 2)


def test_an_argument_with_a_default_is_not_taken_for_the_backlog():
    def revenue(dropout):
        own = {"classes.elastic.price_sensitivity": None, "classes.elastic.dropout": dropout}
        return fairocp.run(overloaded(own), "surge").summary["revenue"]

    assert revenue(lambda price, slope=0.05: slope * price) == revenue(lambda price: 0.05 * price)
    assert revenue(lambda price, backlog=0: 0.05 * price + backlog) < revenue(lambda p: 0.05 * p)


@pytest.mark.parametrize(
    ("settings", "message"),
    [
        ({**BALKING, "classes.elastic.balking.ceiling": 1.2}, "elastic.balking.ceiling: must be"),
        ({"classes.elastic.balking": lambda price: price / 5}, "elastic.balking is 2 at price 10"),
        ({"classes.elastic.balking": lambda price: price / 10 - 0.1}, "elastic.balking is -"),
        ({"classes.elastic.balking": lambda price: 1 - price / 10}, "elastic.balking falls at"),
        ({"classes.elastic.balking": lambda p, z: z / 60}, "elastic.balking is .* and backlog"),
        ({"classes.elastic.balking": lambda p, z: 1 / (1 + z)}, "falls as the backlog rises"),
        ({"classes.elastic.backlog_sensitivity": -1}, "elastic.backlog_sensitivity: must be"),
        ({"control.charge": "quoted"}, "elastic.price_sensitivity: .* classes.elastic.balking"),
        ({**QUOTED, "classes.elastic.dropout": lambda p, z: p * z / 1e4}, "elastic.dropout: with"),
    ],
)
def test_a_curve_that_cannot_be_is_refused_by_its_key(settings, message):
    with pytest.raises(fairocp.InputError, match=message) as refused:
        overloaded(settings)
    assert "\n" not in str(refused.value)


def test_a_saved_run_keeps_the_new_keys_and_other_runs_do_not_gain_them(tmp_path):
    saved = fairocp.run(overloaded(SEEING), "surge").save(tmp_path / "new", [])
    function = {"classes.inelastic.balking": SEEING["classes.inelastic.balking"]}
    with pytest.raises(fairocp.InputError, match="classes.inelastic.balking is the Python"):
        fairocp.run(saved, "surge")
    again = fairocp.run(fairocp.load_scenario(saved, function), "surge")
    assert again.trajectory.equals(fairocp.load_result(saved).trajectory)
    plain = fairocp.run(overloaded(), "surge").save(tmp_path / "plain", []) / "scenario.toml"
    assert not {"charge", "backlog_sensitivity", "balking"} & set(plain.read_text().split())


@pytest.mark.parametrize("policy", ["lookahead", "offline"])
def test_an_extension_can_limit_what_is_owed(policy):
    def extend(model):
        model.debt = pyo.Constraint(model.time, rule=lambda m, t: sum(m.demand.owed[:, t]) <= 130)

    scenario = overloaded({**SEEING, "fairness.threshold": 0.8, "initial.price": 0})
    free = fairocp.replay(scenario, [8] * 15, [0.02] * 15)
    held = fairocp.run(scenario, policy, extend=extend).summary
    assert held["constraints_held"] and held["limits_held"]
    assert held["revenue"] > free.summary["revenue"]


def test_the_model_that_a_user_holds_has_the_plants_quotes():
    model = fairocp.build_offline_model(overloaded({**SEEING, "fairness.threshold": 0.8}))
    model.demand.first_quote = 5
    result = fairocp.solve_offline_model(model)
    assert result.scenario.initial.price == 5
    assert pyo.value(model.revenue) == pytest.approx(result.summary["revenue"], rel=1e-3)


@pytest.mark.parametrize(
    "curves",
    [
        {"price_sensitivity": 0.1, "balking": lambda price, backlog: (price + backlog) / 100},
        {
            "dropout": lambda price: price**2 / 50,
            "balking": {"kind": "logistic", "midpoint": 5, "steepness": 1, "backlog_cost": 0.2},
        },
        {"dropout": {"kind": "logistic", "midpoint": 4, "steepness": 2, "ceiling": 1}},
    ],
)
def test_scaled_users_have_the_rates_that_are_tabulated_for_their_factors(curves):
    user = UserClass(name="a", demand=1, base_dropout=0.3, backlog_sensitivity=0.01, **curves)
    model, wrong = Behaviour([user]), Behaviour([scaled(user, Factors(2.0, 3.0, 0.5))])
    assert wrong.sees_backlog and wrong.balks_at_backlog == model.balks_at_backlog
    assert wrong.balking(3.0, 7.0) == pytest.approx(model.balking_if(3, 7, np.array([0.5]))[0])
    tabulated = model.dropout_if(3, 7, np.array([2.0]))[0]
    assert wrong.dropout(3.0, 7.0) == pytest.approx(tabulated + 2 * 0.37)
    assert tabulated > model.dropout(3.0, 7.0)
