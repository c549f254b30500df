import numpy as np
import pytest
from cases import RATE_LIMITS, WORST_CLASS, largest_moves, observation, overloaded
from scipy.integrate import solve_ivp

import fairocp


@pytest.mark.parametrize("policy", ["surge", "robust"])
def test_a_controller_on_another_plant_does_what_it_does_on_ours(policy):
    scenario, slopes, demand = overloaded(), np.array([0.05, 0]), np.array([7, 4])
    controller, state, price, prices = (
        fairocp.make_controller(scenario, policy),
        np.array([25, 25, 12, 0.0]),
        0,
        [],
    )
    for k in range(60):
        x, queue, dropped = state[:2], state[2], state[3]
        seen = observation(
            time=0.2 * k,
            queue=queue,
            waiting=x.sum(),
            dropout_rate=price * slopes @ x,
            dropped=dropped,
        )
        decision = controller.step(seen)
        prices.append(price := decision.price)

        def change(_, y, p=price, alpha=decision.admission):
            return [
                *(demand - (slopes * p + alpha) * y[:2]),
                alpha * y[:2].sum() - 6 * min(y[2] / 5, 1),
                p * slopes @ y[:2],
            ]

        state = solve_ivp(change, (0, 0.2), [*x, queue, 0], rtol=1e-11, atol=1e-12).y[:, -1]
    assert prices == pytest.approx(
        fairocp.run(scenario, policy).trajectory["price"][:-1].tolist(), abs=1e-4
    )


class Flat:
    def __init__(self, scenario=None, price=2.0):
        self.price = price

    def step(self, observation):
        return fairocp.Decision(self.price, 0.1)


def test_a_policy_of_ones_own_may_be_an_object_a_class_or_a_function():
    policies = {
        "object": Flat(price=1),
        "class": Flat,
        "function": lambda _: Flat(price=3),
        "ours": "surge",
    }
    table = fairocp.compare(overloaded(), policies).table
    assert table["mean_price"][:3].to_dict() == {"object": 1, "class": 2, "function": 3}
    assert fairocp.run(overloaded(), Flat).policy == "Flat"


def test_a_controller_is_reset_for_each_run():
    controller = fairocp.make_controller(overloaded(), "lookahead")
    first, second = (fairocp.run(overloaded(), controller).trajectory for _ in range(2))
    assert first.equals(second)


@pytest.mark.parametrize(
    ("policies", "words"),
    [
        ([Flat(price=11)], "at t = 0 the policy chose price 11"),
        ([Flat(price=float("nan"))], "price must be a finite number"),
        ([lambda _: 3], "object with step"),
        (["nominl"], "choose from surge"),
        (["surge", "surge"], "two policies"),
        ({"../up": Flat}, "names a folder"),
        ({"offline": Flat}, "kept for the benchmark"),
        ([], "no policy"),
    ],
)
def test_a_bad_policy_is_refused(policies, words):
    with pytest.raises(fairocp.InputError, match=words):
        fairocp.compare(overloaded(), policies)


def test_a_skipped_window_is_refused_and_the_controller_goes_on():
    controller = fairocp.make_controller("heavy", "robust")
    controller.step(observation())
    with pytest.raises(fairocp.InputError, match="does not follow"):
        controller.step(observation(time=0.3))
    assert controller.step(observation(time=0.1, dropout_rate=2)).status == "ok"


def test_a_measurement_that_no_mix_explains_is_marked():
    with pytest.warns(fairocp.FairocpWarning, match="unexplained"):
        decision = fairocp.make_controller("heavy", "robust").step(
            observation(price=2, admission=0.5, dropout_rate=9)
        )
    assert decision.status == "unexplained" and decision.waiting_range == ([0, 0], [10, 10])


@pytest.mark.parametrize("answer", [[1, 2], -1, float("nan"), "many"])
def test_a_bad_forecast_is_refused(answer):
    with pytest.raises(fairocp.InputError, match="forecast"):
        fairocp.make_controller(overloaded(), "lookahead", forecast=lambda _: answer).step(
            observation()
        )


@pytest.mark.filterwarnings("ignore::fairocp.FairocpWarning")
@pytest.mark.parametrize("policy", ["nominal", "robust"])
def test_a_rate_limit_gives_way_only_in_marked_steps(policy):
    result = fairocp.run(overloaded(RATE_LIMITS), policy)
    moves = result.trajectory[["price", "admission"]].diff().abs() / 0.2
    too_fast = (moves > np.array([1, 0.5]) * (1 + 1e-6)).any(axis=1)
    assert too_fast.any() and too_fast.equals(result.trajectory["status"] == "rate_limit")
    assert result.summary["limits_held"]


def test_lookahead_sees_the_trap_coming():
    result = fairocp.run(overloaded({**RATE_LIMITS, "lookahead.horizon": None}), "lookahead")
    assert (largest_moves(result) <= np.array([1, 0.5]) * (1 + 1e-6)).all()
    assert result.summary["limits_held"] and result.summary["steps"] == {"ok": 60}


def test_a_measure_by_class_is_held_by_those_who_see_classes_and_refused_by_the_rest():
    scenario = overloaded(WORST_CLASS)
    comparison = fairocp.compare(scenario)
    assert set(comparison.skipped) == {"robust", "lookahead"}
    assert comparison.table["limits_held"].to_dict() == {
        "surge": False,
        "nominal": True,
        "offline": True,
    }
    with pytest.raises(fairocp.InputError, match="sees only aggregates"):
        fairocp.compare(scenario, ["nominal", "robust"])
