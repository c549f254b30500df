import numpy as np
import pyomo.core as pyo
import pytest

from fairocp.backends import highs
from fairocp.backends.highs import ATTEMPTS, LinearProgram


def wyndor(least=0):
    """Hillier and Lieberman's first example, whose optimum is 36 at (2, 6)."""
    model = pyo.ConcreteModel()
    model.x, model.y = pyo.Var(bounds=(least, 4)), pyo.Var(bounds=(least, 6))
    model.plant = pyo.Constraint(expr=3 * model.x + 2 * model.y <= 18)
    model.objective = pyo.Objective(expr=3 * model.x + 5 * model.y + 1, sense=pyo.maximize)
    return model


@pytest.mark.parametrize("options", ATTEMPTS)
def test_each_method_gives_a_bound_that_is_never_too_low(options, capfd):
    program = LinearProgram(model := wyndor())
    assert 37 <= program.solve(lambda: False, [options]).bound <= 37.01
    program.load()
    assert (model.x.value, model.y.value, program.gain(model.y)) == pytest.approx(
        (2, 6, 3), abs=0.01
    )
    assert capfd.readouterr().out == ""


def test_a_method_that_is_missing_is_passed_over():
    assert LinearProgram(wyndor()).solve(
        lambda: False, [{"solver": "unknown"}, {}]
    ).bound == pytest.approx(37)


def test_there_is_no_bound_when_infeasible_or_stopped():
    infeasible, stopped = (
        LinearProgram(wyndor(4)).solve(lambda: False),
        LinearProgram(wyndor()).solve(lambda: True),
    )
    assert (infeasible.bound, infeasible.infeasible, stopped.bound, stopped.infeasible) == (
        None,
        True,
        None,
        False,
    )


def test_a_claim_of_infeasibility_needs_a_certificate(monkeypatch):
    random = np.random.default_rng(0)

    def lying(*_):
        return highs._Answer("Infeasible", True, None, random.normal(size=1))

    monkeypatch.setattr(highs, "_run", lying)
    outcome = LinearProgram(wyndor()).solve(lambda: False)
    assert not outcome.infeasible and not outcome.solved
    assert 37 <= outcome.bound <= 43.001  # The box alone gives 43.


@pytest.mark.parametrize(("least", "infeasible"), [(0.99, False), (1.01, True)])
def test_coefficients_that_highs_would_drop_still_count(least, infeasible):
    model = pyo.ConcreteModel()
    model.x = pyo.Var(bounds=(0, 1e12))
    model.row = pyo.Constraint(expr=1e-12 * model.x >= least)
    model.objective = pyo.Objective(expr=-1e-20 * model.x, sense=pyo.maximize)
    outcome = LinearProgram(model).solve(lambda: False)
    assert outcome.infeasible == infeasible
    assert outcome.bound == (None if infeasible else pytest.approx(-0.99e-8, rel=1e-4, abs=0))
