import math
from functools import partial

import numpy as np
import pyomo.environ as pyo
import pytest
from pyomo import dae, gdp
from pyomo.util.infeasible import find_infeasible_constraints

import fairocp
from fairocp.backends.plugin import register_solver
from fairocp.errors import InputError

SUFFIXES = ("dual", "ipopt_zL_out", "ipopt_zU_out")


@pytest.fixture
def solver():
    register_solver()
    register_solver()
    with pyo.SolverFactory("fairocp_ipopt") as found:
        yield found


def cornered(sense=pyo.maximize):
    """The best is x = 1, y = 2, z = 2. A unit more on each limit is worth 1, ¼ and −3."""
    model = pyo.ConcreteModel()
    model.x, model.y, model.z = pyo.Var(bounds=(0, 1)), pyo.Var(), pyo.Var(bounds=(2, None))
    model.disc = pyo.Constraint(expr=model.y**2 <= 4)
    model.objective = pyo.Objective(expr=-sense * (model.x + model.y - 3 * model.z), sense=sense)
    for name in SUFFIXES:
        model.add_component(name, pyo.Suffix(direction=pyo.Suffix.IMPORT))
    return model


def one_variable(objective=None, constraint=None, **variable):
    model = pyo.ConcreteModel()
    model.x = pyo.Var(**variable)
    if objective:
        model.objective = pyo.Objective(expr=objective(model.x))
    if constraint:
        model.row = pyo.Constraint(expr=constraint(model.x))
    return model


def rosenbrock():
    model = one_variable(initialize=-1.2)
    model.y = pyo.Var(initialize=1.0)
    model.objective = pyo.Objective(expr=100 * (model.y - model.x**2) ** 2 + (1 - model.x) ** 2)
    return model


def values(model):
    return [variable.value for variable in model.component_data_objects(pyo.Var)]


def with_term(term, p, start=0):
    """(x − 3)² and a term in x and p. `p` is a mutable Param, and `f` a Var that is fixed at it."""
    model = one_variable(initialize=start)
    model.p, model.f = pyo.Param(mutable=True, initialize=p), pyo.Var()
    model.f.fix(p)
    model.named = pyo.Expression(expr=model.p)
    model.y = pyo.Var(bounds=(0, 9), initialize=1, domain=pyo.Integers)
    model.objective = pyo.Objective(expr=(model.x - 3) ** 2 + term(model))
    return model


def disjunctive():
    """The nearest point to 3 is 1 in the first part, and 4 in the second."""
    model = one_variable(lambda x: (x - 3) ** 2, bounds=(0, 9), initialize=1)
    model.parts = gdp.Disjunction(expr=[[model.x**2 <= 1], [model.x >= 4]])
    return model


def second_part():
    model = disjunctive()
    for part, chosen in zip(model.parts.disjuncts, (False, True), strict=True):
        part.indicator_var.fix(chosen)
    pyo.TransformationFactory("gdp.fix_disjuncts").apply_to(model)
    return model


def pinned_integer():
    model = with_term(lambda m: m.x * m.y, 0)
    model.y.bounds = 2, 2
    return model


def steady_state():
    """x' = 2 − x at rest, before any discretisation."""
    model = one_variable()
    model.t = dae.ContinuousSet(bounds=(0, 1))
    model.state = pyo.Var(model.t)
    model.slope = dae.DerivativeVar(model.state)
    model.slope[0].fix(0)
    model.row = pyo.Constraint(expr=model.slope[0] == 2 - model.x)
    return model


def many_rows():
    """Enough for a vector graph. Every other row is a first power, which starts at 0."""
    model = one_variable(initialize=0)
    model.v = v = pyo.Var(range(600), initialize=0)
    model.power = pyo.Param(range(600), mutable=True, initialize=lambda _, i: 1 + i % 2)
    model.rows = pyo.Constraint(range(600), rule=lambda m, i: v[i] ** m.power[i] <= 4)
    model.link = pyo.Constraint(expr=model.x == v[0] + v[1])
    model.objective = pyo.Objective(expr=sum((one - 3) ** 2 for one in v.values()))
    return model


UNDONE = {
    "first power": (lambda m: m.x**m.p, 1, 0, 2.5),
    "zeroth power": (lambda m: m.x**m.f, 0, 0, 3),
    "worked-out power": (lambda m: m.x ** (m.named - 1), 2, 0, 2.5),
    "power of zero": (lambda m: m.p**m.x, 0, 1, 3),
    "no root": (lambda m: m.p * pyo.sqrt(m.x), 0, 0, 3),
    "root of nothing": (lambda m: pyo.sqrt(m.f * m.x), 0, 0, 3),
    "no barrier": (lambda m: (m.p - 2) * pyo.log(2 - m.x), 2, 0, 3),
    "no quotient": (lambda m: m.named / m.x, 0, 0, 3),
    "no entropy": (lambda m: m.f * pyo.log(m.f), 0, 0, 3),
    "no integer": (lambda m: m.p * m.y, 0, 0, 3),
    "dead branch": (lambda m: pyo.Expr_if(m.f >= 1, m.x / m.p, m.x), 0, 0, 2.5),
    "dead constant": (lambda m: pyo.Expr_if(m.f >= 1, pyo.log(m.p), 2) * m.x, 0, 0, 2),
}
ANSWERS = {
    **{name: (partial(with_term, *case), best) for name, (*case, best) in UNDONE.items()},
    "many rows": (many_rows, 5),
    "fixed disjuncts": (second_part, 4),
    "pinned integer": (pinned_integer, 2),
    "steady state": (steady_state, 2),
    "abs": (lambda: one_variable(lambda x: abs(x) + (x + 3) ** 2), -2.5),
    "floor": (lambda: one_variable(lambda x: (x - 0.5) ** 2 + pyo.floor(x), initialize=0.2), 0.5),
    "if": (
        lambda: one_variable(lambda x: pyo.Expr_if(x >= 0, pyo.sqrt(x), x) + x**2, initialize=-2),
        -0.5,
    ),
    "ranged if": (
        lambda: one_variable(
            lambda x: pyo.Expr_if(pyo.inequality(1, x, 4), (x - 2) ** 2, 9 + x**2), initialize=3
        ),
        2,
    ),
    "square": (lambda: one_variable(constraint=lambda x: pyo.exp(x) == 3), math.log(3)),
    "no start": (lambda: one_variable(lambda x: x - pyo.log(x), bounds=(0, None)), 1),
}
ENDINGS = {
    "infeasible": (lambda: one_variable(lambda x: x, lambda x: x**2 <= -1, initialize=1), {}),
    "unbounded": (lambda: one_variable(lambda x: -(x**2), initialize=1), {}),
    "maxIterations": (rosenbrock, {"max_iter": 2}),
}


def test_it_looks_like_any_solver(solver):
    assert solver.available() and solver.license_is_valid() and solver.name == "fairocp_ipopt"
    assert len(solver.version()) == 4 and solver.version() >= (3, 14)
    assert solver.has_linear_solver("mumps") and not solver.has_linear_solver("custom")


@pytest.mark.parametrize("scaled", [False, True])
@pytest.mark.parametrize("sense", [pyo.maximize, pyo.minimize])
def test_the_suffixes_are_the_slopes_of_the_optimum(solver, sense, scaled, capfd):
    model = cornered(sense)
    if scaled:
        model.scaling_factor = pyo.Suffix(direction=pyo.Suffix.EXPORT)
        model.scaling_factor.update([(model.x, 5), (model.disc, 0.1), (model.objective, 3)])
        solver.options["nlp_scaling_method"] = "user-scaling"
    pyo.assert_optimal_termination(solver.solve(model, symbolic_solver_labels=True, keepfiles=True))
    assert values(model) == pytest.approx([1, 2, 2])
    slopes = model.ipopt_zU_out[model.x], model.dual[model.disc], model.ipopt_zL_out[model.z]
    assert slopes == pytest.approx([-sense, -sense / 4, 3 * sense], rel=1e-6)
    assert capfd.readouterr() == ("", "")


@pytest.mark.parametrize("name", ANSWERS)
def test_awkward_models_have_their_known_answers(solver, name):
    build, answer = ANSWERS[name]
    assert pyo.check_optimal_termination(solver.solve(model := build()))
    assert model.x.value == pytest.approx(answer, abs=1e-6)


def test_a_variable_whose_terms_vanish_keeps_its_value(solver):
    solver.solve(model := with_term(lambda m: m.p * m.y, 0))
    assert model.y.value == 1


def test_a_solution_may_be_fixed_and_solved_again(solver):
    model = one_variable(lambda x: -x, lambda x: 10 * x**2 - 10 <= 0)
    model.x.fix(1 + 1e-8)
    pyo.assert_optimal_termination(solver.solve(model))
    model.x.fix(1 + 1e-5)
    assert solver.solve(model).solver.termination_condition == "infeasible"


def test_user_scaling_reaches_every_block(solver):
    model = one_variable(initialize=0)
    model.part = part = pyo.Block()
    part.objective = pyo.Objective(expr=-1e-12 * pyo.cosh(model.x / 1e3 - 2))
    part.scaling_factor = pyo.Suffix(direction=pyo.Suffix.EXPORT)
    part.scaling_factor.update([(model.x, 1e-3), (part.objective, -1e12)])
    solver.solve(model, options={"nlp_scaling_method": "user-scaling"}, linear_presolve=False)
    assert model.x.value == pytest.approx(2000)


def test_gdpopt_works_with_it(solver):
    """It gives a part whose constraints are linear to the `mip_solver`, whatever the objective."""
    search = pyo.SolverFactory("gdpopt.enumerate")
    search.solve(model := disjunctive(), nlp_solver="fairocp_ipopt", mip_solver="fairocp_ipopt")
    assert model.x.value == pytest.approx(4)


def test_an_external_function_gives_its_own_derivatives(solver):
    def valley(arguments, _wanted, _fixed):
        x, word, y = arguments
        assert word == "steep"
        gradient = [-400 * x * (y - x**2) - 2 * (1 - x), 0, 200 * (y - x**2)]
        hessian = [1200 * x**2 - 400 * y + 2, 0, 0, -400 * x, 0, 200]
        return 100 * (y - x**2) ** 2 + (1 - x) ** 2, gradient, hessian

    model = rosenbrock()
    model.valley = pyo.ExternalFunction(fgh=valley)
    model.inner = pyo.Expression(expr=model.x)
    model.outer = pyo.Expression(expr=model.valley(model.inner, "steep", model.y))
    model.objective.expr = model.outer
    results = solver.solve(model)
    assert values(model) == pytest.approx([1, 1])
    assert results.solver.iterations == solver.solve(rosenbrock()).solver.iterations


@pytest.mark.parametrize("condition", ENDINGS)
def test_other_endings_have_their_usual_names(solver, condition):
    build, options = ENDINGS[condition]
    results = solver.solve(build(), options=options)
    assert (results.solver.status, results.solver.termination_condition) == ("warning", condition)


def test_an_infeasible_solve_leaves_a_point_to_inspect(solver):
    model = ENDINGS["infeasible"][0]()
    solver.solve(model)
    assert [row.name for row, *_ in find_infeasible_constraints(model)] == ["row"]
    assert model.x.value == pytest.approx(0, abs=1e-3)


def test_a_failed_solve_is_not_loaded(solver):
    model = one_variable(lambda x: pyo.log(x), initialize=-1)
    assert solver.solve(model, load_solutions=False).solver.status == "error"
    with pytest.raises(ValueError, match="bad status"):
        solver.solve(model)
    assert model.x.value == -1


def test_a_solution_can_be_loaded_later(solver):
    results = solver.solve(model := cornered(), load_solutions=False)
    assert values(model) == [None] * 3 and not len(model.dual)
    model.solutions.load_from(results)
    assert [*values(model), model.dual[model.disc]] == pytest.approx([1, 2, 2, 0.25])


def test_options_in_each_of_pyomos_spellings(solver):
    def iterations(**keywords):
        return solver.solve(rosenbrock(), **keywords).solver.iterations

    solver.options.update({"max_iter": np.int64(2), "halt_on_ampl_error": "yes", "tol": "1e-9"})
    assert iterations(options={"OF_max_iter": 3}) == 3
    assert iterations(options_string="max_iter=4") == 4
    assert iterations() == 2
    late = solver.solve(rosenbrock(), timelimit=1e-9)
    assert late.solver.termination_condition == "maxTimeLimit"


@pytest.mark.parametrize("tee", [False, True])
def test_the_log_goes_where_it_is_asked_for(solver, tee, tmp_path, monkeypatch, capfd):
    monkeypatch.chdir(tmp_path)
    (tmp_path / "ipopt.opt").write_text("max_iter 1\n")
    solver.solve(rosenbrock(), tee=tee, logfile="log.txt")
    log = (tmp_path / "log.txt").read_text()
    assert "Optimal Solution Found" in log
    assert capfd.readouterr().out == (log if tee else "")


def test_a_warm_start_saves_iterations(solver):
    model = cornered()
    model.dual.direction = pyo.Suffix.IMPORT_EXPORT
    cold = solver.solve(model).solver.iterations
    for side in "LU":
        model.add_component(f"ipopt_z{side}_in", suffix := pyo.Suffix(direction=pyo.Suffix.EXPORT))
        suffix.update(model.component(f"ipopt_z{side}_out"))
    pushes = {f"warm_start_{kind}_push": 1e-9 for kind in ("bound", "mult_bound", "slack_bound")}
    options = {"warm_start_init_point": "yes", "mu_init": 1e-9, **pushes}
    assert solver.solve(model, options=options).solver.iterations <= 1 < cold


def test_a_block_is_solved_alone(solver):
    model = one_variable(constraint=lambda x: x == 7)
    model.part = pyo.Block()
    model.part.row = pyo.Constraint(expr=model.x == 3)
    pyo.assert_optimal_termination(solver.solve(model.part))
    assert model.x.value == pytest.approx(3)


@pytest.mark.parametrize(
    ("model", "keywords", "message"),
    [
        (one_variable(lambda x: x**2, domain=pyo.Integers), {}, "x is not a continuous"),
        (pyo.AbstractModel(), {}, "needs a concrete model"),
        (rosenbrock(), {"options": {"tolerance": 1}}, "refuses `tolerance 1`"),
        (rosenbrock(), {"verbose": True}, "no keyword verbose"),
        (rosenbrock(), {"logfile": "absent/log.txt"}, "cannot write the log"),
    ],
)
def test_bad_input_is_named(solver, model, keywords, message):
    with pytest.raises(InputError, match=message):
        solver.solve(model, **keywords)


def test_pyomos_multistart_and_scaling_work_with_it(solver):
    wells = one_variable(lambda x: (x**2 - 1) ** 2 + x / 2, bounds=(-3, 1.5), initialize=1)
    pyo.SolverFactory("multistart").solve(
        wells, solver="fairocp_ipopt", strategy="midpoint", iterations=1
    )
    assert wells.x.value < -1

    model = cornered()
    model.scaling_factor = pyo.Suffix(direction=pyo.Suffix.EXPORT)
    model.scaling_factor.update([(model.y, 100), (model.disc, 0.1)])
    scaling = pyo.TransformationFactory("core.scale_model")
    solver.solve(scaled := scaling.create_using(model))
    scaling.propagate_solution(scaled, model)
    assert [*values(model), model.dual[model.disc]] == pytest.approx([1, 2, 2, 0.25])


def decay():
    """x' = −x from x = 1, which has no objective."""
    model = pyo.ConcreteModel()
    model.t = dae.ContinuousSet(bounds=(0, 1))
    model.x = pyo.Var(model.t)
    model.dx = dae.DerivativeVar(model.x)
    model.ode = pyo.Constraint(model.t, rule=lambda m, t: m.dx[t] == -m.x[t])
    pyo.TransformationFactory("dae.collocation").apply_to(model, nfe=5, ncp=3)
    model.x[0].fix(1)
    return model


def test_a_dae_model_is_simulated(solver):
    pyo.assert_optimal_termination(solver.solve(model := decay()))
    assert model.x[1].value == pytest.approx(1 / math.e, rel=1e-6)


def test_the_offline_model_has_the_same_optimum_as_on_the_default_route(solver):
    scenario = fairocp.load_scenario("light", {"horizon": 2, "offline.effort": 0.02})
    model = fairocp.build_offline_model(scenario)
    twin = model.clone()
    pyo.assert_optimal_termination(solver.solve(model))
    assert fairocp.bind_solver(twin).solve().converged
    assert pyo.value(model.objective) == pytest.approx(pyo.value(twin.objective), rel=1e-6)


@pytest.mark.parametrize(
    ("build", "options"),
    [
        *((build, {}) for build, _ in ANSWERS.values()),
        *ENDINGS.values(),
        *((build, {}) for build in (cornered, lambda: cornered(pyo.minimize), decay)),
    ],
)
def test_it_agrees_with_a_real_executable(solver, real_ipopt, build, options):
    def answer(solver):
        report = solver.solve(model := build(), options=options).solver
        suffixes = {
            (name, item.name): number
            for name in SUFFIXES
            for item, number in (model.component(name) or {}).items()
        }
        return (report.status, report.termination_condition), values(model), suffixes

    ending, point, suffixes = answer(pyo.SolverFactory("ipopt", executable=real_ipopt))
    assert answer(solver) == (
        ending,
        pytest.approx(point, abs=1e-4),
        pytest.approx(suffixes, abs=1e-6),
    )
