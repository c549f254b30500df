import pyomo.environ as pyo
import pytest
from pyomo import dae

import fairocp


def regulator(bounds):
    model = pyo.ConcreteModel()
    model.t = dae.ContinuousSet(bounds=(0, 1))
    model.x, model.u = pyo.Var(model.t), pyo.Var(model.t)
    model.dx = dae.DerivativeVar(model.x, bounds=bounds)
    model.ode = pyo.Constraint(
        model.t, rule=lambda m, t: m.dx[t] == m.u[t] - m.x[t] ** 3 if t else m.x[0] == 1
    )
    pyo.TransformationFactory("dae.collocation").apply_to(model, nfe=4, ncp=2)
    model.cost = pyo.Objective(expr=sum(model.x[t] ** 2 + 0.1 * model.u[t] ** 2 for t in model.t))
    model.dual = pyo.Suffix(direction=pyo.Suffix.IMPORT)
    return model


def test_substituted_derivatives_get_the_same_values_and_duals_as_kept_ones():
    found, sizes = [], []
    for model in (regulator((None, None)), regulator((-1e3, 1e3))):
        solver = fairocp.bind_solver(model, solver_options={"tol": 1e-11})
        assert solver.solve().converged
        sizes.append(len(solver.program.variables))
        found.append(
            [v for t, row in model.dx_disc_eq.items() for v in (model.dx[t].value, model.dual[row])]
        )
    assert sizes[1] - sizes[0] == 8
    assert found[0] == pytest.approx(found[1], abs=1e-7)


def test_a_bound_set_after_compiling_still_binds():
    solver = fairocp.bind_solver(model := regulator((None, None)))
    for derivative in model.dx.values():
        derivative.setlb(-0.5)
    assert solver.solve().converged
    assert model.x[1].value == pytest.approx(0.5, abs=0.02)
