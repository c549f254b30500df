"""In a live loop, a controller is stored between steps, and its plan is read."""

import pickle

import pytest
from cases import LOGISTIC, observation, overloaded, whole

import fairocp

pytestmark = pytest.mark.filterwarnings("ignore::fairocp.FairocpWarning")


class Stored:
    def __init__(self, controller):
        self.controller = controller
        self.observes_classes = getattr(controller, "observes_classes", False)

    def step(self, seen):
        if round(seen.time / 0.2) in (7, 10):
            self.controller = pickle.loads(pickle.dumps(self.controller))
        return self.controller.step(seen)


def cap(model):
    model.price.setub(4)


@pytest.mark.parametrize("policy", ["surge", "nominal", "robust", "lookahead", "tariff"])
@pytest.mark.parametrize("scenario", [overloaded, whole])
def test_a_pickled_controller_decides_as_it_would_have(scenario, policy):
    scenario = scenario({"horizon": 4, "noise": 0.1})
    controller = fairocp.make_controller(scenario, policy)
    stored = fairocp.run(scenario, Stored(pickle.loads(pickle.dumps(controller)))).trajectory
    assert stored.equals(fairocp.run(scenario, controller).trajectory)


@pytest.mark.parametrize(
    ("settings", "policy", "options"),
    [
        (LOGISTIC, "robust", {"solver": "casadi"}),
        ({"control.price_hold": 1, "lookahead.period": 1}, "lookahead", {}),
        ({}, "lookahead", {"extend": cap}),
    ],
)
def test_also_with_ipopt_a_hold_or_an_extension(settings, policy, options):
    scenario = overloaded({"horizon": 3, **settings})
    one, other = (fairocp.make_controller(scenario, policy, **options) for _ in range(2))
    assert fairocp.run(scenario, Stored(one)).trajectory.equals(
        fairocp.run(scenario, other).trajectory
    )


@pytest.mark.parametrize("scenario", [overloaded, whole])
def test_the_current_plan_is_a_table(scenario):
    controller = fairocp.make_controller(scenario(), "lookahead")
    assert controller.plan is None
    for k in range(12):
        controller.step(observation(time=0.2 * k))
    plan = controller.plan
    assert plan["t"].tolist() == pytest.approx([2 + 0.2 * k for k in range(20)])
    assert plan.loc[0, ["arrival_rate", "waiting", "queue"]].tolist() == pytest.approx([11, 10, 3])
    assert plan["price"].between(0, 10).all() and plan["admission"].between(0, 1).all()
