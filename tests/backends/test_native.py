"""Machine code against CasADi's own interpreter."""

import casadi as ca
import numpy as np
import pytest

import fairocp
from fairocp.backends import native


def every_operation(x, y):
    algebra = [x + y, x - y, x * y, x / y, -x, x**2, x + x, 1 / y, 0.1 * x]
    return ca.vertcat(*algebra, ca.exp(x), ca.log(y), ca.sqrt(y), ca.tanh(x), y**x, y**0.3)


@pytest.mark.parametrize(
    ("formula", "compiles"), [(every_operation, True), (lambda x, y: ca.erf(x) + y, False)]
)
def test_the_results_stay_the_same_to_the_last_digit(formula, compiles, monkeypatch):
    monkeypatch.setattr(native, "CALLS_TO_REPAY", 2)
    x, y = ca.SX.sym("x", 2), ca.SX.sym("y")
    function = ca.Function("f", [x, y], [formula(x[1], y)])
    first, second, output = np.zeros(2), np.zeros(1), np.zeros(function.numel_out(0))
    evaluation = native.Evaluation(function, [first, second], output)
    for first[1], second[0] in np.random.default_rng(0).uniform([-3, 0], 3, (20, 2)):
        evaluation.run()
        assert output.tolist() == function(first, second).nonzeros()
    assert (evaluation.run is not evaluation._interpret) == compiles


@pytest.mark.parametrize("preset", ["heavy", "quoted"])
def test_a_run_does_not_show_when_it_was_compiled(preset, monkeypatch):
    scenario = fairocp.load_scenario(preset, {"horizon": 12})
    interpreted = fairocp.run(scenario, "robust").trajectory
    monkeypatch.setattr(native, "CALLS_TO_REPAY", 10)
    assert fairocp.run(scenario, "robust").trajectory.equals(interpreted)
