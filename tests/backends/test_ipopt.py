import math
import subprocess
import sys

import numpy as np
import pyomo.environ as pyo
import pytest
from pyomo.dae import ContinuousSet, DerivativeVar

import fairocp
from fairocp.backends import ipopt, solver, tuning
from fairocp.backends.names import Route
from fairocp.control.built_in import nominal
from fairocp.control.loop import drive
from fairocp.errors import InputError
from fairocp.ocp.problem1 import HorizonProblem
from fairocp.plant.fluid import Plant
from fairocp.scenario.case import case_of
from fairocp.scenario.load import load_scenario

# Numbers 6, 35, 71 and 76 of Hock and Schittkowski (1981), and Rosenbrock's function:
# the start, the bounds, the objective, the constraints, the optimum and its value.
PUBLISHED = {
    "hs6": (
        [-1.2, 1],
        (None, None),
        lambda a, b: (1 - a) ** 2,
        lambda a, b: [10 * (b - a**2) == 0],
        [1, 1],
        0,
    ),
    "hs35": (
        [0.5] * 3,
        (0, None),
        lambda a, b, c: (
            9 - 8 * a - 6 * b - 4 * c + 2 * a**2 + 2 * b**2 + c**2 + 2 * a * b + 2 * a * c
        ),
        lambda a, b, c: [3 - a - b - 2 * c >= 0],
        [4 / 3, 7 / 9, 4 / 9],
        1 / 9,
    ),
    "hs71": (
        [1, 5, 5, 1],
        (1, 5),
        lambda a, b, c, d: a * d * (a + b + c) + c,
        lambda a, b, c, d: [a * b * c * d >= 25, a**2 + b**2 + c**2 + d**2 == 40],
        [1, 4.7429994, 3.8211503, 1.3794082],
        17.0140173,
    ),
    "hs76": (
        [0.5] * 4,
        (0, None),
        lambda a, b, c, d: a**2 + b**2 / 2 + c**2 + d**2 / 2 - a * c + c * d - a - 3 * b + c - d,
        lambda a, b, c, d: [a + 2 * b + c + d <= 5, 3 * a + b + 2 * c - d <= 4, b + 4 * c >= 1.5],
        [3 / 11, 23 / 11, 0, 6 / 11],
        -103 / 22,
    ),
    "rosenbrock": (
        [-1.2, 1],
        (None, None),
        lambda a, b: 100 * (b - a**2) ** 2 + (1 - a) ** 2,
        lambda *_: [],
        [1, 1],
        0,
    ),
}


def published(name):
    start, bounds, objective, constraints, *_ = PUBLISHED[name]
    model = pyo.ConcreteModel()
    model.x = pyo.Var(range(len(start)), bounds=bounds, initialize=dict(enumerate(start)))
    model.objective = pyo.Objective(expr=objective(*model.x.values()))
    model.rows = pyo.ConstraintList()
    for row in constraints(*model.x.values()):
        model.rows.add(row)
    return model


def disc():
    """The largest x + y with x² + y² ≤ size is at x = y = √(size / 2)."""
    model = pyo.ConcreteModel()
    model.x, model.y = pyo.Var(initialize=0.5), pyo.Var(initialize=0.25)
    model.size = pyo.Param(mutable=True, initialize=2.0)
    model.disc = pyo.Constraint(expr=model.x**2 + model.y**2 <= model.size)
    model.objective = pyo.Objective(expr=model.x + model.y, sense=pyo.maximize)
    model.dual = pyo.Suffix(direction=pyo.Suffix.IMPORT)
    return model


def point(model):
    return pytest.approx(
        [variable.value for variable in model.component_data_objects(pyo.Var)], abs=1e-5
    )


@pytest.mark.parametrize("name", PUBLISHED)
def test_published_optima(route, name, capfd):
    model = published(name)
    assert ipopt.bind(model, route).solve().converged
    assert point(model) == PUBLISHED[name][4]
    assert pyo.value(model.objective) == pytest.approx(PUBLISHED[name][5], abs=1e-6)
    assert capfd.readouterr() == ("", "")


@pytest.mark.parametrize(("sense", "scaled"), [(pyo.minimize, False), (pyo.maximize, True)])
def test_duals_are_the_slopes_of_the_optimum(route, sense, scaled):
    model = pyo.ConcreteModel()
    model.x = x = pyo.Var(range(5), initialize=1.0)
    model.side = side = pyo.Param(
        range(5), mutable=True, initialize=dict(enumerate([1.0, 3.0, 2.0, 4.0, 9.0]))
    )
    rows = [
        x[0] ** 2 <= side[0],
        x[1] >= side[1],
        x[2] * x[0] == side[2],
        (side[3], x[3], 7),
        x[4] <= side[4],
    ]
    model.rows = pyo.Constraint(range(5), rule=lambda _, i: rows[i])
    model.objective = pyo.Objective(
        expr=sense * sum((v - 2.5) ** 2 for v in x.values()), sense=sense
    )
    model.dual = pyo.Suffix(direction=pyo.Suffix.IMPORT)
    if scaled:
        model.scaling_factor = pyo.Suffix(direction=pyo.Suffix.EXPORT)
        model.scaling_factor.set_value(model.rows, 0.1, expand=False)
        model.scaling_factor.update([(model.rows[1], 20), (x[0], 5), (model.objective, 3)])
    bound = ipopt.bind(model, route, {"tol": 1e-10})

    def optimum(i, change):
        side[i] = side[i].value + change
        assert bound.solve().converged
        side[i] = side[i].value - change
        return pyo.value(model.objective)

    optimum(0, 0)
    duals = [model.dual[row] for row in model.rows.values()]
    assert duals == pytest.approx(
        [(optimum(i, 1e-3) - optimum(i, -1e-3)) / 2e-3 for i in range(5)], abs=1e-3
    )
    assert min(map(abs, duals[:4])) > 0.1


def test_new_parameters_and_bounds_need_no_rebuild(route, monkeypatch):
    model = disc()
    bound = ipopt.bind(model, route)
    monkeypatch.delattr(solver, "Program")
    for size, most, expected in [(2, None, [1, 1]), (8, None, [2, 2]), (25, 3, [3, 4])]:
        model.size, model.x.upper = size, most
        assert bound.solve().converged
        assert point(model) == expected


def walled():
    """(x − 3)² + x^power − weight log(2 − x)."""
    model = pyo.ConcreteModel()
    model.x = pyo.Var(initialize=0)
    model.power = pyo.Param(mutable=True, initialize=1)
    model.weight = pyo.Param(mutable=True, initialize=0)
    model.barrier = pyo.Expression(expr=-model.weight * pyo.log(2 - model.x))
    model.objective = pyo.Objective(expr=(model.x - 3) ** 2 + model.x**model.power + model.barrier)
    return model


def test_a_parameter_may_undo_a_term_in_one_solve_and_not_in_the_next(route):
    bound = ipopt.bind(model := walled(), route)
    for start, power, weight, best in [(0, 1, 0, 2.5), (0, 2, 2, 1), (5, 0, 0, 3)]:
        model.x, model.power, model.weight = start, power, weight
        assert bound.solve().converged
        assert point(model) == [best]


def test_a_term_with_no_weight_is_no_wall_on_the_way():
    model = walled()
    model.x, model.power = 1, 0
    assert fairocp.bind_solver(model).solve().converged
    assert point(model) == [3]


def test_a_condition_on_fixed_values_is_no_kink(route):
    model = disc()
    model.y.fix(0)
    model.limit = pyo.Constraint(expr=pyo.Expr_if(model.y >= 1, 4 * model.x, 2 * model.x) <= 1)
    bound = ipopt.bind(model, route)
    for fixed, most in [(0, 0.5), (1, 0.25)]:
        model.y.fix(fixed)
        assert bound.solve().converged
        assert point(model) == [most, fixed]


def test_what_no_active_part_uses_is_no_obstacle(route):
    model = disc()
    model.table = pyo.Param([1, 2, 3], mutable=True, within=pyo.Any, initialize={1: 0.5, 2: "a"})
    model.limit = pyo.Constraint(expr=model.x <= model.table[1])
    model.unused = pyo.Expression(expr=model.table[3])
    model.choice = pyo.BooleanVar()
    model.logic = pyo.LogicalConstraint(expr=model.choice)
    with pytest.raises(InputError, match="logic is of type LogicalConstraint"):
        ipopt.bind(model, route)
    model.logic.deactivate()
    assert ipopt.bind(model, route).solve().converged
    assert point(model) == [0.5, math.sqrt(1.75)]


def test_variables_may_be_fixed_moved_and_freed_between_solves(route):
    model = disc()
    bound = ipopt.bind(model, route)
    for fixed in (0.2, -1.0, None):
        model.x.unfix() if fixed is None else model.x.fix(fixed)
        assert bound.solve().converged
        assert point(model) == [fixed or 1, math.sqrt(2 - (fixed or 1) ** 2)]


def test_constraints_on_fixed_variables_alone_are_checked_and_set_aside(route):
    model = disc()
    model.pinned = pyo.Constraint(expr=model.x == 1)
    model.x.fix(1)
    bound = ipopt.bind(model, route)
    assert bound.solve().converged
    assert point(model) == [1, 1]
    model.y.fix(0)
    assert bound.solve().converged
    model.x.fix(0)
    outcome = bound.solve()
    assert (outcome.status, outcome.message) == ("infeasible", "The fixed values break pinned")


def test_named_expressions_may_nest(route):
    model = disc()
    model.disc.deactivate()
    model.one = pyo.Expression(expr=1)
    model.square = pyo.Expression([0, 1], rule=lambda _, i: (model.x, model.y)[i] ** 2 * model.one)
    model.radius = pyo.Expression(expr=pyo.sqrt(model.square[0] + model.square[1]))
    model.inside = pyo.Constraint(
        expr=model.radius + model.square[0] - model.square[0] <= abs(-model.size)
    )
    assert ipopt.bind(model, route).solve().converged
    assert point(model) == [2**0.5, 2**0.5]


def test_scaling_factors_rescue_a_tiny_objective(route):
    model = pyo.ConcreteModel()
    model.x = pyo.Var(initialize=0.0)
    model.objective = pyo.Objective(expr=1e-12 * pyo.cosh(model.x / 1e3 - 2))
    model.scaling_factor = pyo.Suffix(direction=pyo.Suffix.EXPORT)
    model.scaling_factor.update([(model.x, 1e-3), (model.objective, 1e12)])
    assert ipopt.bind(model, route).solve().converged
    assert model.x.value == pytest.approx(2000)


def undiscretised(model):
    model.time = ContinuousSet(bounds=(0, 1))
    model.state = pyo.Var(model.time)
    return DerivativeVar(model.state)


def counted(model):
    model.count = pyo.Var(domain=pyo.Integers)
    return pyo.Constraint(expr=model.x <= model.count)


@pytest.mark.parametrize(
    ("extra", "message"),
    [
        (lambda m: pyo.Constraint(expr=abs(m.x) <= 1), "extra uses abs"),
        (lambda m: pyo.Constraint(expr=pyo.ceil(m.x) <= 1), "extra uses ceil"),
        (lambda m: pyo.Constraint(expr=pyo.Expr_if(m.x >= 0, m.x, 0) <= 1), "extra uses Expr_if"),
        (counted, "count is not a continuous variable"),
        (undiscretised, "extra is of type DerivativeVar.*discretise the model first"),
        (lambda m: pyo.Objective(expr=m.x), "one active objective, and has 2"),
    ],
)
def test_what_ipopt_cannot_take_is_refused_by_name(route, extra, message):
    model = disc()
    model.extra = extra(model)
    with pytest.raises(InputError, match=message):
        ipopt.bind(model, route)


def test_a_parameter_with_no_value_is_named(route):
    model = disc()
    model.most = pyo.Param(mutable=True)
    model.extra = pyo.Constraint(expr=model.x <= model.most)
    with pytest.raises(InputError, match="most has no value"):
        ipopt.bind(model, route).solve()


@pytest.mark.parametrize(
    ("name", "setting"),
    [("tolerance", 1), ("tol", -1.0), ("tol", "tight"), ("mu_strategy", 1), ("mu_strategy", "x")],
)
def test_a_bad_option_is_named_in_one_line(route, name, setting, capfd):
    with pytest.raises(
        InputError, match=f"^solver {route.name}: Ipopt refuses `{name} {setting}`; [^\n]*$"
    ):
        ipopt.bind(disc(), Route(route.name, {name: setting}), {"max_iter": 50})
    assert capfd.readouterr() == ("", "")


def test_our_own_options_are_dropped_where_a_build_lacks_them(route):
    bound = ipopt.bind(published("rosenbrock"), route, {"not_in_this_build": 1, "max_iter": 2})
    outcome = bound.solve()
    assert (outcome.status, outcome.iterations) == ("stopped", 2)


def test_all_of_our_tuning_reaches_ipopt(route):
    bound = ipopt.bind(disc(), route, tuning.FROM_A_GOOD_START)
    assert bound.options == {**tuning.ALWAYS, **tuning.FROM_A_GOOD_START}


@pytest.mark.parametrize("text", ["max_iter 1\n", "no such option\n"])
def test_a_stray_option_file_is_ignored(route, text, tmp_path, monkeypatch, capfd):
    usual = ipopt.bind(published("rosenbrock"), route).solve()
    monkeypatch.chdir(tmp_path)
    monkeypatch.setenv("ipopt_options", "max_iter=1")
    (tmp_path / "ipopt.opt").write_text(text)
    outcome = ipopt.bind(published("rosenbrock"), route).solve()
    assert (outcome.status, outcome.iterations) == ("converged", usual.iterations)
    assert capfd.readouterr() == ("", "")


def test_files_that_the_user_names_are_read_and_written(route, tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    (tmp_path / "ipopt.opt").write_text('max_iter 3\noutput_file "my log.txt"\n')
    for more, iterations in [({}, 3), ({"max_iter": 4}, 4)]:
        named = Route(route.name, {"option_file_name": "ipopt.opt", **more})
        outcome = ipopt.bind(published("rosenbrock"), named, tuning.PRECISELY).solve()
        assert (outcome.status, outcome.iterations) == ("stopped", iterations)
    assert (tmp_path / "my log.txt").exists()
    with pytest.raises(InputError, match="absent.opt"):
        ipopt.check_route(Route(route.name, {"option_file_name": "absent.opt"}))


def test_every_policy_on_a_real_executable_matches_the_default_route(real_ipopt):
    scenario = load_scenario("light", {"horizon": 2, "offline.effort": 0.05})
    default, real = (fairocp.compare(scenario, solver=name) for name in ("auto", "ipopt"))
    assert len(real.table) == 5 and real.table["limits_held"].all()
    assert list(real.table["revenue"]) == pytest.approx(list(default.table["revenue"]), rel=1e-4)
    assert not any(result.summary["fallback_steps"] for result in real.results.values())
    starts = real["offline"].summary["search"]["starts"]
    solves = [solve for start in starts for solve in start["ipopt"]]
    assert solves[0]["status"] == "converged" and solves[0]["iterations"] > 0


def test_a_linear_solver_that_the_build_lacks_is_a_bad_option():
    with pytest.raises(InputError, match="refuses `linear_solver custom`"):
        ipopt.check_route(Route("auto", {"linear_solver": "custom"}))


def test_whole_numbers_suit_options_of_either_kind(route):
    assert ipopt.bind(disc(), Route(route.name, {"mu_init": 1, "max_iter": 1e3})).solve().converged


def test_the_users_options_outrank_the_defaults_and_the_iteration_budget(route):
    bound = ipopt.bind(
        published("rosenbrock"), Route(route.name, {"max_iter": 2}), {"max_iter": 500}
    )
    assert bound.solve(iterations=500).status == "stopped"


@pytest.mark.parametrize(("size", "least"), [(-1, None), (2, 5)])
def test_an_infeasible_model_is_left_untouched(route, size, least):
    model = disc()
    model.size, model.x.bounds = size, (least, 4)
    outcome = ipopt.bind(model, route).solve()
    assert (outcome.status, model.x.value, model.y.value, len(model.dual)) == (
        "infeasible",
        0.5,
        0.25,
        0,
    )


def test_a_failed_solve_leaves_the_model_untouched(route):
    model = disc()
    model.undefined = pyo.Constraint(expr=pyo.log(model.x - 5) <= 1)
    assert (ipopt.bind(model, route).solve().status, model.x.value) == ("failed", 0.5)


def test_a_stopped_solve_leaves_its_point_and_no_duals(route):
    model = disc()
    bound = ipopt.bind(model, route)
    assert bound.solve().converged
    model.size = 50
    outcome = bound.solve(iterations=2)
    assert (outcome.status, outcome.iterations, len(model.dual)) == ("stopped", 2, 0)
    assert point(model) != [1, 1]


@pytest.mark.parametrize("error", [KeyboardInterrupt, ZeroDivisionError])
def test_a_monitor_can_stop_or_interrupt_a_solve(route, error):
    def interrupt():
        raise error

    bound = ipopt.bind(disc(), route)
    assert bound.solve(monitor=lambda: True).status == "stopped"
    with pytest.raises(error):
        bound.solve(monitor=interrupt)
    assert bound.solve(monitor=lambda: False).converged


def overload(windows):
    start = {"initial.queue": 13, "classes.elastic.initial_waiting": 20, "initial.unfairness": 0.29}
    return case_of(
        load_scenario("heavy", {"horizon": windows / 10, "fairness.window": 1.05, **start})
    )


def closed_loop(case, route):
    run = drive(case, nominal(case.system, route), 0)
    assert set(run.statuses) == {"ok"}
    return run.plant


def test_problem_2_agrees_with_the_fast_path(route):
    slow, fast = closed_loop(overload(5), route), closed_loop(overload(5), Route())
    assert np.array([slow.price, slow.admission]) == pytest.approx(
        np.array([fast.price, fast.admission]), abs=1e-3
    )


def test_problem_1_improves_on_its_start_and_replays(route):
    case = overload(24)
    start, problem = closed_loop(case, Route()), HorizonProblem(case, 2, 1)
    problem.start_from(start)
    bound = ipopt.bind(problem.model, route, tuning.FROM_A_GOOD_START)
    assert bound.solve(iterations=3).status == "stopped"
    assert bound.solve(iterations=500).converged
    plant = Plant.replay(case, *problem.controls())
    assert plant.revenue[-1] > 1.1 * start.revenue[-1]
    assert max(problem.errors(plant).values()) < 1e-3


@pytest.mark.parametrize("order", ["cyipopt, highspy, casadi", "casadi, highspy, cyipopt"])
@pytest.mark.slow
def test_the_native_libraries_share_a_process(install_ipopt, order):
    pytest.importorskip("cyipopt")
    install_ipopt()
    script = (
        f"import {order}; from fairocp.backends.probe import probe; "
        "print([p for p in probe() if not p.works])"
    )
    done = subprocess.run(
        [sys.executable, "-c", script], capture_output=True, text=True, check=True
    )
    assert done.stdout.splitlines()[-1] == "[]"
