from types import SimpleNamespace

import highspy
import numpy as np
import pytest

from fairocp.backends.highs import ATTEMPTS, LinearProgram
from fairocp.backends.linear import LinearModel


def wyndor(least=0):
    """Hillier and Lieberman's first example, whose optimum is 36 at (2, 6)."""
    model = LinearModel()
    x, y = model.variables(1, least, 4), model.variables(1, least, 6)
    model.at_most(3 * x + 2 * y, 18)
    return model.maximising(3 * x + 5 * y + 1)


@pytest.mark.parametrize("options", ATTEMPTS)
def test_each_method_gives_a_bound_that_is_never_too_low(options, capfd):
    program = LinearProgram(wyndor())
    assert 37 <= program.solve(lambda: False, [options]).bound <= 37.01
    assert (*program.point, program.gain([1])) == pytest.approx((2, 6, 3), abs=0.01)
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

    def wild_duals(_):
        return SimpleNamespace(value_valid=False, dual_valid=True, row_dual=random.normal(size=1))

    infeasible = highspy.HighsModelStatus.kInfeasible
    monkeypatch.setattr(highspy.Highs, "getModelStatus", lambda _: infeasible)
    monkeypatch.setattr(highspy.Highs, "getSolution", wild_duals)
    outcome = LinearProgram(wyndor()).solve(lambda: False)
    assert not outcome.infeasible and not outcome.solved
    assert 37 <= outcome.bound <= 43.001  # The box alone gives 43.


@pytest.mark.parametrize(("least", "infeasible"), [(0.99, False), (1.01, True)])
def test_coefficients_that_highs_would_drop_still_count(least, infeasible):
    model = LinearModel()
    x = model.variables(1, 0, 1e12)
    model.at_least(1e-12 * x, least)
    outcome = LinearProgram(model.maximising(-1e-20 * x)).solve(lambda: False)
    assert outcome.infeasible == infeasible
    assert outcome.bound == (None if infeasible else pytest.approx(-0.99e-8, rel=1e-4, abs=0))
