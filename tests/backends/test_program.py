import casadi as ca
import numpy as np
import pyomo.environ as pyo
import pytest

from fairocp.backends.program import Program

FUNCTIONS = [
    pyo.exp,
    pyo.log,
    pyo.log10,
    pyo.sqrt,
    pyo.sin,
    pyo.cos,
    pyo.tan,
    pyo.asin,
    pyo.acos,
    pyo.atan,
]
FUNCTIONS += [pyo.sinh, pyo.cosh, pyo.tanh, pyo.asinh, pyo.atanh, lambda x: pyo.acosh(1 + x)]


@pytest.mark.parametrize(("size", "graph"), [(20, ca.SX), (900, ca.MX)])
def test_compiled_rows_equal_pyomos_own_values(size, graph):
    rng = np.random.default_rng(0)
    model = pyo.ConcreteModel()
    model.x = x = pyo.Var(range(size), initialize=lambda *_: rng.uniform(0.1, 0.9))
    model.p = p = pyo.Param(range(size), mutable=True, default=1.0)
    x[3].fix()

    def row(_, i):
        body = (
            FUNCTIONS[i % 16](x[i]) * p[i]
            - x[i - 1 if i else 0] / (2 + i + x[0])
            + 2 ** x[i]
            - x[1] ** p[0]
        )
        return -abs(p[i]), body, i + 2 * p[1]

    model.rows = pyo.Constraint(range(size), rule=row)
    model.objective = pyo.Objective(expr=x[0] * x[3] - 3 * x[1], sense=pyo.maximize)
    program = Program(model)
    p.store_values(dict(enumerate(rng.uniform(-2, 2, size))))
    x[3].fix(0.5)
    inputs = program.read()
    f, g = ca.Function("values", [program.x, program.p], [program.f, program.g])(
        inputs["x0"], inputs["p"]
    )
    assert isinstance(program.x, graph)
    assert float(f) == pytest.approx(-pyo.value(model.objective))
    expected = [(row.lb, pyo.value(row.body), row.ub) for row in model.rows.values()]
    assert np.column_stack([inputs["lbg"], g.full(), inputs["ubg"]]) == pytest.approx(
        np.array(expected)
    )
