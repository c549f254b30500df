"""The blocks, put together with no solver: a run on the plant must satisfy them."""

import numpy as np
import pyomo.environ as pyo
import pytest
from pyomo.core.expr import identify_variables

from fairocp.model.behaviour import Law
from fairocp.ocp import controls, fairness, revenue, scaling, service
from fairocp.ocp import service as barrier
from fairocp.ocp.demand import Demand
from fairocp.ocp.mesh import Mesh
from fairocp.ocp.problem1 import HorizonProblem
from fairocp.plant import peaks
from fairocp.plant.fluid import Plant
from fairocp.scenario.case import case_of, system_of
from fairocp.scenario.load import load_scenario


def system_with(changes):
    return system_of(load_scenario("heavy", changes))


def rows(component):
    return list(component.component_data_objects(pyo.Constraint, active=True))


@pytest.mark.parametrize("measure", ["aggregate", "worst_class"])
@pytest.mark.parametrize("lag", [0.04, 0.2, 0.33])
def test_a_run_on_the_plant_satisfies_the_equations_and_the_limits_bound_its_peaks(measure, lag):
    changes = {
        "horizon": 0.8,
        "fairness.window": lag,
        "fairness.measure": measure,
        "initial.unfairness": 0.2,
    }
    changes |= {
        "initial.queue": 12,
        "classes.elastic.initial_waiting": 9,
        "classes.inelastic.base_dropout": 0.1,
    }
    case = case_of(load_scenario("heavy", changes))
    prices, admissions = np.random.default_rng(0).random((2, 8))
    plant = Plant.replay(case, 10 * prices, admissions)
    problem = HorizonProblem(case, 3, 2)
    problem.start_from(plant)
    model, mesh = problem.model, problem.mesh
    for t in mesh.times[1:]:
        k = mesh.window(t)
        model.service.queue[t] = float(plant.stretches[k][0].queue_at(np.array(t - k / 10)))

    residuals = {row.name: abs(row.uslack()) for row in rows(model) if row.equality}
    assert max(residuals.values()) < 5e-3, max(residuals, key=residuals.get)
    assert pyo.value(model.objective) == pytest.approx(plant.revenue[-1])
    for block, limit, peak in (
        (model.service, 15, peaks.queue_peaks(plant).max()),
        (model.fairness, 0.3, peaks.unfairness_peaks(plant).max()),
    ):
        assert (
            peak - 1e-5 <= limit - min(row.uslack() for row in block.limit.values()) <= peak + 2e-3
        )


@pytest.mark.parametrize(("points", "elements"), [(1, 1), (4, 2)])
def test_a_window_leaves_only_its_two_controls_free(points, elements):
    system, model = system_with({}), pyo.ConcreteModel()
    mesh = Mesh(model, 1, system.step, points, elements)
    controls.define_controls(model, system)
    demand = Demand(mesh, [Law(lambda price, _: 0.05 * price), Law(lambda *_: 0.0)])
    service.define_service_queue(mesh, demand, 15)
    service.define_service_line(mesh)
    fairness.define_fairness(mesh, demand, system, system.support)
    mesh.discretise()
    barrier.define_barrier(mesh, demand, system)
    model.objective = pyo.Objective(expr=revenue.window_revenues(mesh, demand)[0])
    scaling.define_scaling(model, system, 1.0)
    used = {id(v): v for row in rows(model) for v in identify_variables(row.body)}
    assert len(used) - sum(row.equality for row in rows(model)) == 2
    assert all(
        item.parent_component() in model.scaling_factor for item in [*used.values(), *rows(model)]
    )


def test_only_admitted_queues_feed_the_service():
    model = pyo.ConcreteModel()
    mesh = Mesh(model, 1, 0.1, 1)
    controls.define_controls(model, system_with({}))
    demand = Demand(mesh, [Law(lambda *_: 0.1)] * 3, admitted=[0, 2])
    model.admission[0] = 0.5
    model.demand.waiting.set_values({(0, 0.1): 1, (1, 0.1): 10, (2, 0.1): 100})
    assert pyo.value(demand.inflow(0.1, 0)) == 50.5


def test_rate_limits_are_per_unit_of_time_and_only_where_asked():
    system, model = system_with({"control.price_rate_limit": 5}), pyo.ConcreteModel()
    Mesh(model, 4, system.step, 1)
    controls.define_controls(model, system)
    controls.define_rate_limits(model, system)
    model.price.set_values(dict(enumerate([0, 1, 3, 2])))
    assert [(row.lb, pyo.value(row.body), row.ub) for row in rows(model)] == [
        (-0.5, d, 0.5) for d in (1, 2, -1)
    ]


@pytest.mark.parametrize(
    ("before", "expected"),
    [
        ((None, None), [[1, 0], [10, 1]]),
        ((5, 0.5), [[4.5, 0.3], [5.5, 0.7]]),
        ((1.2, 0.9), [[1, 0.7], [1.7, 1]]),
    ],
)
def test_the_first_move(before, expected):
    system = system_with(
        {"control.price_min": 1, "control.price_rate_limit": 5, "control.admission_rate_limit": 2}
    )
    assert np.array(system.range_after(*before)) == pytest.approx(np.array(expected))
