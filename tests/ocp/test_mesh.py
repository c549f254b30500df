from collections import Counter

import numpy as np
import pyomo.environ as pyo
import pytest
from numpy.polynomial import Polynomial
from pyomo.dae import DerivativeVar
from pyomo.repn import generate_standard_repn
from scipy.interpolate import BPoly

from fairocp.ocp.mesh import Mesh, bernstein_matrix, radau_nodes


def one_state(windows, step, points, elements=1):
    model = pyo.ConcreteModel()
    mesh = Mesh(model, windows, step, points, elements)
    model.x = pyo.Var(model.time)
    model.change = DerivativeVar(model.x)
    return mesh


@pytest.mark.parametrize("points", range(1, 9))
@pytest.mark.parametrize(("start", "end"), [(0.0, 1.0), (0.0, 0.3), (0.35, 1.0)])
def test_bernstein_coefficients_give_the_polynomial_and_bound_it(points, start, end):
    values = np.random.default_rng(points).normal(size=points + 1)
    times = np.linspace(start, end, 200)
    curve = Polynomial.fit(radau_nodes(points), values, points)(times)
    coefficients = bernstein_matrix(points, start, end) @ values
    assert BPoly(coefficients[:, None], [start, end])(times) == pytest.approx(curve, abs=1e-8)
    assert curve.max() <= coefficients.max() + 1e-8


@pytest.mark.parametrize(
    ("step", "points", "elements"),
    [(0.1, 2, 1), (0.1, 3, 3), (1 / 3, 1, 2), (1e-3, 8, 1), (1e-7, 4, 3)],
)
def test_every_window_owns_the_same_number_of_points(step, points, elements):
    mesh = one_state(70, step, points, elements)
    mesh.discretise()
    assert Counter(map(mesh.window, mesh.times[1:])) == dict.fromkeys(range(70), points * elements)
    assert (
        mesh.times[:: points * elements]
        == mesh.decision_times
        == pytest.approx(np.arange(71) * step)
    )
    assert [mesh.window(time) for time in mesh.decision_times] == [0, *range(70)]


@pytest.mark.parametrize("points", [1, 2, 3, 5, 8])
def test_the_radau_scheme_equals_that_of_pyomo_dae(points):
    def equations(model):
        rows = {t: generate_standard_repn(row.body) for t, row in model.change_disc_eq.items()}
        return {
            (t, variable.name): coefficient
            for t, row in rows.items()
            for variable, coefficient in zip(row.linear_vars, row.linear_coefs, strict=True)
        }

    ours, theirs = one_state(4, 0.1, points, 2), one_state(4, 0.1, points, 2)
    ours.discretise()
    pyo.TransformationFactory("dae.collocation").apply_to(
        theirs.model, nfe=8, ncp=points, scheme="LAGRANGE-RADAU"
    )
    assert equations(ours.model) == pytest.approx(equations(theirs.model), rel=1e-12)
    assert ours.times[: points + 1] == pytest.approx(0.05 * radau_nodes(points), abs=1e-6)


@pytest.mark.parametrize(("lag", "count"), [(0.0, 6), (2.0, 6), (1.5, 6), (0.3, 12), (1.85, 12)])
def test_pieces_tile_the_mesh_and_stay_in_one_element_when_moved_back(lag, count):
    pieces = np.array(one_state(3, 0.1, 2, elements=2).pieces(lag))
    assert len(pieces) == count
    assert [*pieces[:, 0], 6] == pytest.approx([0, *pieces[:, 1]])
    for moved in (pieces, pieces - 2 * lag):
        assert (np.floor(moved[:, 0] + 1e-9) == np.floor(moved[:, 1] - 1e-9)).all()
