import numpy as np
import pyomo.environ as pyo
import pytest
from scipy.optimize import approx_fprime, linprog

from fairocp.backends import vertex
from fairocp.backends.condensed import Condensed
from fairocp.backends.vertex import Status


def two_decisions():
    model = pyo.ConcreteModel()
    model.u, model.v = pyo.Var(initialize=0.0), pyo.Var(initialize=0.0)
    return model


def chain():
    """(a, b) solve a linear system that needs pivoting at u = 0, and c follows from them."""
    m = two_decisions()
    m.a, m.b, m.c = (pyo.Var(initialize=0.0) for _ in range(3))
    m.side = pyo.Param([0, 1], mutable=True, initialize=1.0)
    m.unused = pyo.Param(mutable=True, initialize=1.0)
    m.third = pyo.Constraint(expr=2 * m.c == m.a * m.b + pyo.exp(m.v))
    m.first = pyo.Constraint(expr=m.u * m.a + 2 * m.b == m.side[0])
    m.second = pyo.Constraint(expr=3 * m.a - m.v * m.b == m.side[1])
    m.limit = pyo.Constraint(expr=m.a + m.c <= abs(m.unused) + m.side[0])
    m.objective = pyo.Objective(expr=m.c, sense=pyo.maximize)
    return m


@pytest.mark.parametrize("decision", [(0.0, 0.0), (0.7, 1.3)])
@pytest.mark.parametrize("scale", [1.0, 10.0])
def test_condensed_values_and_gradients(decision, scale):
    def expected(scaled):
        u, v = scaled[0] / scale, scaled[1]
        a, b = np.linalg.solve([[u, 2], [3, -v]], [4, 5])
        c = (a * b + np.exp(v)) / 2
        return np.array([-c, (a + c - 5) * scale])

    model = chain()
    model.scaling_factor = pyo.Suffix()
    model.scaling_factor.update(
        (item, scale) for item in (model.u, model.b, model.first, model.limit)
    )
    condensed = Condensed(model, [model.u, model.v])
    condensed.values(model.side)[:] = 4, 5
    condensed.point[:] = point = decision * condensed.scales
    table = condensed.evaluate()
    assert table[:, 2] == pytest.approx(expected(point), rel=1e-12)
    assert table[:, :2] == pytest.approx(approx_fprime(point, expected), abs=1e-5)


def test_the_model_sees_new_values_once_they_are_published():
    model = chain()
    condensed = Condensed(model, [model.u, model.v])
    condensed.values(model.side)[:] = 4, 5
    assert model.side.extract_values() == {0: 1, 1: 1}
    condensed.publish()
    assert model.side.extract_values() == {0: 4, 1: 5}


def test_nonlinear_equalities_are_refused():
    model = chain()
    model.third.set_value(model.c**3 + model.c == model.a)
    with pytest.raises(ValueError, match="not linear"):
        Condensed(model, [model.u, model.v])


def test_random_linear_programs_match_linprog():
    model = two_decisions()
    model.table = table = pyo.Param(range(5), range(3), mutable=True, initialize=1.0)
    model.rows = pyo.Constraint(
        range(1, 5), rule=lambda m, i: table[i, 0] * m.u + table[i, 1] * m.v + table[i, 2] <= 0
    )
    model.objective = pyo.Objective(expr=table[0, 0] * model.u + table[0, 1] * model.v)
    condensed, rng, verdicts = Condensed(model, [model.u, model.v]), np.random.default_rng(0), set()
    for trial in range(200):
        # Small whole numbers give parallel rows, empty rows, ties and degenerate vertices.
        numbers = (rng.integers(-2, 3, (5, 3)) if trial % 2 else rng.normal(size=(5, 3))) - [
            0,
            0,
            1.0,
        ]
        low, high = (-1.0, 0.0), (2.0, 3.0 if trial % 5 else 0.0)
        condensed.values(table)[:] = numbers.ravel()
        expected = linprog(
            numbers[0, :2], numbers[1:, :2], -numbers[1:, 2], bounds=np.transpose([low, high])
        )
        verdicts.add(verdict := vertex.solve(condensed, low, high))
        assert verdict is (Status.SOLVED if expected.success else Status.INFEASIBLE)
        if expected.success:
            assert numbers[0, :2] @ condensed.point == pytest.approx(expected.fun, abs=1e-9)
    assert len(verdicts) == 2


def test_a_vertex_of_two_curves_is_found_to_full_precision():
    model = two_decisions()
    model.disc = pyo.Constraint(expr=model.u**2 + model.v**2 <= 25)
    model.parabola = pyo.Constraint(expr=model.u**2 - model.v <= 5)
    model.objective = pyo.Objective(expr=2 * model.u + model.v, sense=pyo.maximize)
    condensed = Condensed(model, [model.u, model.v])
    assert vertex.solve(condensed, (0, 0), (10, 10)) is Status.SOLVED
    assert condensed.point == pytest.approx([3, 4], abs=1e-9)


def test_an_optimum_that_is_no_vertex_is_left_undecided():
    model = two_decisions()
    model.objective = pyo.Objective(expr=(model.u - 0.3) ** 2 + (model.v - 0.6) ** 2)
    assert vertex.solve(Condensed(model, [model.u, model.v]), (0, 0), (1, 1)) is Status.UNDECIDED


def test_a_constraint_that_cannot_be_evaluated_is_left_undecided():
    model = two_decisions()
    model.undefined = pyo.Constraint(expr=pyo.log(model.u - 5) <= 0)
    model.objective = pyo.Objective(expr=model.u + model.v)
    assert vertex.solve(Condensed(model, [model.u, model.v]), (0, 0), (1, 1)) is Status.UNDECIDED
