import subprocess
import sys

import numpy as np
import pyomo.environ as pyo
import pytest
from cases import overloaded
from pyomo import dae

import fairocp


def test_the_model_is_a_pyomo_dae_model_with_controls_by_window():
    model = fairocp.build_offline_model(overloaded({"horizon": 1, "offline.points": 3}))
    info = model.time.get_discretization_info()
    assert isinstance(model.time, dae.ContinuousSet) and isinstance(
        model.demand.change, dae.DerivativeVar
    )
    assert (info["scheme"], info["ncp"], info["nfe"]) == ("LAGRANGE-RADAU", 3, 5)
    assert list(model.price) == list(range(5))


def test_a_constraint_of_ones_own_holds_in_an_ordinary_result(tmp_path):
    model = fairocp.build_offline_model(overloaded({"horizon": 6})).clone()
    model.gentle = pyo.Constraint(expr=sum(model.price.values()) <= 30)
    result = fairocp.solve_offline_model(model)
    assert (
        result.summary["mean_price"] == pytest.approx(1, abs=1e-5) and result.summary["limits_held"]
    )
    assert result.summary["revenue"] == pytest.approx(pyo.value(model.objective), rel=1e-3)
    assert result.summary["revenue"] < result.summary["upper_bound"]
    assert model.service.capacity.value == 15
    assert fairocp.load_result(result.save(tmp_path, ())).summary == result.summary


def test_an_error_of_collocation_is_drawn_in_and_not_passed_on():
    coarse = overloaded({"horizon": 4, "initial.queue": 0, "offline.points": 1})
    assert fairocp.solve_offline_model(fairocp.build_offline_model(coarse)).summary["limits_held"]


def at_decisions(variable, result):
    return np.array([variable[t].value for t in result.trajectory["t"]])


def with_room(model):
    model.room = pyo.Var(model.time, bounds=(0, None))
    model.left = pyo.Constraint(model.time, rule=lambda m, t: m.room[t] == 20 - m.service.queue[t])


@pytest.mark.parametrize(
    "settings", [{}, {"initial.queue": 12, "service.max_rate": [[0, 9], [3, 4]]}]
)
def test_a_solved_model_holds_the_plants_queue_and_what_follows_from_it(settings):
    scenario = fairocp.load_scenario("light", {"horizon": 3, "noise": 0, **settings})
    model = fairocp.build_offline_model(scenario, extend=with_room)
    result = fairocp.solve_offline_model(model)
    queue = result.trajectory["queue"].to_numpy()
    assert at_decisions(model.service.queue, result) == pytest.approx(queue, abs=5e-3)
    assert at_decisions(model.room, result) == pytest.approx(20 - queue, abs=5e-3)
    for t, rate in model.service.rate.items():
        fullness = min(model.service.queue[t].value / scenario.service.critical_queue, 1)
        assert rate.value == pytest.approx(model.service.max_rate[model.window_of(t)]() * fullness)
    for row in model.component_data_objects(pyo.Constraint, active=True):
        assert not row.equality or abs(row.slack()) < 1e-5, row.name
        assert row in model.dual


def test_the_error_in_the_queue_is_that_of_the_model_on_either_side():
    signs = set()
    for start in (0, 14):
        settings = {"horizon": 3, "offline.points": 1, "initial.queue": start}
        model = fairocp.build_offline_model(fairocp.load_scenario("light", settings))
        model.admission.setub(0.01 if start else 1)
        result = fairocp.solve_offline_model(model)
        worst = max(at_decisions(model.service.queue, result) - result.trajectory["queue"], key=abs)
        error = result.summary["collocation_error"]["queue"]
        assert error == pytest.approx(abs(worst) / 15) and error > 1e-3
        signs.add(np.sign(worst))
    assert signs == {-1, 1}


@pytest.mark.parametrize("sense", [pyo.maximize, pyo.minimize])
def test_another_solver_leaves_the_plants_queue_in_the_model_too(sense):
    def extend(model):
        model.objective.expr, model.objective.sense = -sense * model.revenue, sense

    scenario = fairocp.load_scenario("light", {"horizon": 3, "noise": 0})
    model = fairocp.build_offline_model(scenario, extend=extend)
    fairocp.solve_offline_model(model)
    assert fairocp.bind_solver(model).solve().converged
    controls = (list(one[:].value) for one in (model.price, model.admission))
    result = fairocp.replay(scenario, *controls)
    queue = result.trajectory["queue"].to_numpy()
    assert at_decisions(model.service.queue, result) == pytest.approx(queue, abs=0.01)
    assert -sense * model.objective() == pytest.approx(result.summary["revenue"], rel=1e-5)


def test_no_bound_is_claimed_once_a_limit_is_lifted():
    model = fairocp.build_offline_model(overloaded({"horizon": 2}))
    model.service.limit.deactivate()
    summary = fairocp.solve_offline_model(model).summary
    assert summary["limits_broken"][0] == "capacity" and summary["upper_bound"] is None


def test_an_impossible_constraint_gives_no_result():
    model = fairocp.build_offline_model(overloaded({"horizon": 1}))
    model.flood = pyo.Constraint(model.windows, rule=lambda m, k: m.admission[k] >= 0.9)
    with pytest.raises(fairocp.NoSolutionError, match="Infeasible"):
        fairocp.solve_offline_model(model)


def test_another_model_is_refused():
    with pytest.raises(fairocp.InputError, match="did not come from build_offline_model"):
        fairocp.solve_offline_model(pyo.ConcreteModel())


@pytest.mark.slow
def test_pyomos_writers_and_factories_work_with_no_import_of_environ(tmp_path):
    script = """
import fairocp
from pyomo.core import TransformationFactory
from pyomo.opt import SolverFactory

scenario = fairocp.load_scenario("light", {"horizon": 0.5})
model = fairocp.build_offline_model(scenario, start=fairocp.run(scenario, "surge"))
model.write("p.nl")
model.write("p.gms")
TransformationFactory("core.add_slack_variables").apply_to(model)
assert "ipopt" in SolverFactory
"""
    subprocess.run([sys.executable, "-c", script], cwd=tmp_path, check=True)
    assert (tmp_path / "p.nl").read_text().startswith("g3")
