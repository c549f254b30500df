"""The fast path of Problems 2 and 4, against Ipopt and against a dense grid on the plant."""

import numpy as np
import pytest
from cases import LOGISTIC, overloaded

import fairocp
from fairocp.backends import vertex
from fairocp.plant import peaks
from fairocp.plant.fluid import Plant
from fairocp.scenario.case import case_of


@pytest.mark.parametrize("policy", ["nominal", "robust"])
@pytest.mark.parametrize(
    ("solver", "settings"), [("casadi", {"noise": 0.1}), ("casadi", LOGISTIC), ("cyipopt", {})]
)
def test_the_fast_path_agrees_with_ipopt(policy, solver, settings):
    pytest.importorskip(solver)
    scenario = overloaded({"horizon": 5, **settings})
    fast, slow = (
        fairocp.make_controller(scenario, policy, solver=name) for name in ("auto", solver)
    )

    class SideBySide:
        observes_classes = policy == "nominal"

        def step(self, seen):
            ours, theirs = fast.step(seen), slow.step(seen)
            assert (ours.price, ours.admission) == pytest.approx(
                (theirs.price, theirs.admission), abs=1e-3
            )
            assert ours.status == theirs.status
            return ours

    assert fairocp.run(scenario, SideBySide()).summary["max_unfairness"] > 0.29


def test_ipopt_takes_over_when_the_fast_path_is_unsure(monkeypatch):
    expected = fairocp.run(overloaded({"horizon": 1}), "nominal").summary["revenue"]
    monkeypatch.setattr(vertex, "solve", lambda *_, **__: vertex.Status.UNDECIDED)
    assert fairocp.run(overloaded({"horizon": 1}), "nominal").summary["revenue"] == pytest.approx(
        expected, rel=1e-5
    )


def test_a_failed_solve_is_never_applied():
    with pytest.warns(fairocp.FairocpWarning, match="not solved.*Maximum_Iterations.*fallback"):
        result = fairocp.run(
            overloaded({"horizon": 0.6}), "nominal", solver="casadi", solver_options={"max_iter": 0}
        )
    assert result.summary["fallback_steps"] == 3 and result.summary["limits_held"]


@pytest.mark.parametrize("seed", range(5))
def test_no_point_of_a_grid_on_the_plant_beats_a_step(seed):
    random = np.random.default_rng(seed)
    settings = {
        "horizon": 0.2,
        "initial.queue": random.uniform(7, 15),
        "initial.unfairness": random.uniform(0.2, 0.3),
        "classes.elastic.initial_waiting": random.uniform(1, 40),
        "barrier.lambda1": 1e3,
        "barrier.lambda2": 1e3,
    }
    scenario = overloaded(settings)
    chosen, case, best = fairocp.run(scenario, "nominal"), case_of(scenario), 0.0
    price, admission = chosen.trajectory.loc[0, ["price", "admission"]]
    near = np.linspace(0.97, 1.03, 7)
    for p in np.r_[np.linspace(0, 10, 21), near * price].clip(0, 10):
        for alpha in np.r_[np.linspace(0, 1, 21), near * admission].clip(0, 1):
            plant = Plant.replay(case, np.array([p]), np.array([alpha]))
            if plant.revenue[-1] > best and plant.queue[1] <= 15:
                held = peaks.queue_peaks(plant)[0] <= 15 and peaks.unfairness_peaks(plant)[0] <= 0.3
                best = plant.revenue[-1] if held else best
    assert chosen.summary["limits_held"]
    assert chosen.summary["revenue"] == pytest.approx(best, rel=3e-3)
