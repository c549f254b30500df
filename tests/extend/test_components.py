"""Whatever a user can write in Pyomo works in every policy, or is refused by name."""

import numpy as np
import pyomo.environ as pyo
import pytest
from pyomo.dae import ContinuousSet, DerivativeVar, Integral
from pyomo.gdp import Disjunction

import fairocp

END = 2
SMALL = {
    "horizon": END,
    "control.decision_window": 0.25,
    "offline.effort": 0.01,
    "lookahead.horizon": 1,
    "lookahead.replan": 0.5,
}


def small(settings=None):
    return fairocp.load_scenario("heavy", {**SMALL, **(settings or {})})


def charge(model, state):
    model.objective.expr = model.revenue - state


def second_derivative(m):
    m.y = pyo.Var(m.time)
    m.dy = DerivativeVar(m.y, wrt=m.time)
    m.ddy = DerivativeVar(m.y, wrt=(m.time, m.time))
    m.y[0].fix(0)
    m.dy[0].fix(0)
    m.push = pyo.Constraint(m.time, rule=lambda m, t: m.ddy[t] == 1)
    charge(m, m.y[m.time.last()])


def third_derivative_of_an_indexed_state(m):
    m.y = pyo.Var(["a"], m.time)
    m.d3, m.d1, m.d2 = (DerivativeVar(m.y, wrt=[m.time] * order) for order in (3, 1, 2))
    for variable in (m.y, m.d1, m.d2):
        variable["a", 0].fix(0)
    m.push = pyo.Constraint(m.time, rule=lambda m, t: m.d3["a", t] == 6)
    charge(m, m.y["a", m.time.last()])


def held_at_both_ends(m):
    m.y = pyo.Var(m.time)
    m.ddy = DerivativeVar(m.y, wrt=(m.time, m.time))
    m.y[0].fix(0)
    m.y[m.time.last()].fix(0)
    m.sag = pyo.Constraint(m.time, rule=lambda m, t: m.ddy[t] == -2)


def state_in_blocks_over_time(m):
    m.part = pyo.Block(m.time, rule=lambda block, _: block.add_component("y", pyo.Var()))
    m.y = pyo.Reference(m.part[:].y)
    m.dy = DerivativeVar(m.y, wrt=m.time)
    m.y[0].fix(0)
    m.pace = pyo.Param(m.time, initialize=lambda m, t: 2 * (m.now + t), mutable=True)
    m.lag = pyo.Expression(m.time, rule=lambda m, t: m.dy[t] - m.pace[t])
    m.grow = pyo.Constraint(m.time, rule=lambda m, t: m.lag[t] == 0)
    charge(m, m.y[m.time.last()])


@pytest.mark.parametrize(
    ("extend", "column", "solution"),
    [
        (second_derivative, "y", lambda t: t**2 / 2),
        (third_derivative_of_an_indexed_state, "y[a]", lambda t: t**3),
        (held_at_both_ends, "y", lambda t: t * (END - t)),
        (state_in_blocks_over_time, "part.y", lambda t: t**2),
    ],
)
def test_a_differential_equation_has_its_solution_in_every_run(extend, column, solution, capfd):
    runs = fairocp.compare(small(), ["surge", "lookahead", "offline"], extend=extend).results
    built = fairocp.solve_offline_model(fairocp.build_offline_model(small(), extend=extend))
    for result in (*runs.values(), built):
        rows, summary = result.trajectory, result.summary
        assert rows[column].tolist() == pytest.approx(solution(rows["t"]).tolist(), abs=1e-5)
        assert summary["objective"] == pytest.approx(summary["revenue"] - solution(END))
        assert summary["constraints_held"] and summary["steps"] == {"ok": 8}
    assert capfd.readouterr() == ("", "")


def test_lookahead_carries_a_slope_as_well_as_a_state():
    models = []

    def extend(model):
        second_derivative(model)
        models.append(model)

    fairocp.run(small(), "lookahead", extend=extend)
    assert models[-1].now == 0.5
    assert (models[-1].y[0].value, models[-1].dy[0].value) == pytest.approx((0.125, 0.5))


def test_a_rule_on_our_rates_of_change_holds_from_time_0():
    def extend(m):
        m.gentle = pyo.Constraint(m.time, rule=lambda m, t: m.service.change[t] <= 2)

    scenario = small({"noise": 0, "classes.inelastic.initial_waiting": 20, "initial.queue": 1})
    first = fairocp.run(scenario, "offline", extend=extend).trajectory.iloc[0]
    served = scenario.service.max_rate / scenario.service.critical_queue
    assert 1.5 < 20 * first["admission"] - served <= 2 + 1e-5


def test_the_second_derivative_of_our_state_sums_to_the_change_in_its_first():
    def extend(m):
        m.bend = DerivativeVar(m.service.queue, wrt=(m.time, m.time))
        m.slope = pyo.Var(m.time)
        m.d_slope = DerivativeVar(m.slope)
        m.slope[0].fix(0)
        m.same = pyo.Constraint(m.time, rule=lambda m, t: m.d_slope[t] == m.bend[t])

    result = fairocp.run(small(), "surge", extend=extend)
    rows, service = result.trajectory, result.scenario.service
    inflow = rows["admission"].shift() * (rows["waiting_elastic"] + rows["waiting_inelastic"])
    served = service.max_rate * (rows["queue"] / service.critical_queue).clip(upper=1)
    assert rows["slope"][1:].tolist() == pytest.approx((inflow - served)[1:].tolist(), abs=1e-6)


def adding(make):
    return lambda m: m.add_component("mine", make(m))


def in_domain(name, domain):
    return lambda m: setattr(m.find_component(name), "domain", domain)


def own_number(fixed_at=None, **declared):
    def extend(m):
        m.mine = pyo.Var(**declared)
        if fixed_at is not None:
            m.mine.fix(fixed_at, skip_validation=True)
        charge(m, m.mine)

    return extend


def logical(m):
    m.truth = pyo.BooleanVar()
    m.mine = pyo.LogicalConstraint(expr=m.truth.equivalent_to(~m.truth))


def fixed_between_integers(m):
    m.price.fix(1.5)
    m.price.domain = pyo.Integers


def number_with_no_value(m):
    m.mine = pyo.Param(mutable=True)
    charge(m, m.mine * m.price[0])


@pytest.mark.parametrize(
    ("extend", "words"),
    [
        (in_domain("price", pyo.NonNegativeIntegers), r"price\[0\] is not .*control.price_levels"),
        (in_domain("admission", pyo.Binary), r"admission\[0\] is not continuous"),
        (in_domain("service.queue", pyo.Integers), r"service.queue\[0.*\] is not continuous"),
        (fixed_between_integers, r"price\[0\] is fixed at 1.5"),
        (own_number(within=pyo.Binary), "mine is not continuous"),
        (own_number(0.5, within=pyo.Binary), "mine is fixed at 0.5"),
        (own_number(3, bounds=(0, 1)), "mine is fixed at 3"),
        (number_with_no_value, "mine has no value"),
        (logical, "mine is of type LogicalConstraint"),
        (adding(lambda m: pyo.SOSConstraint(var=m.price, sos=1)), "mine is of type SOS"),
        (
            adding(lambda m: Disjunction(expr=[[m.price[0] <= 1], [m.price[0] >= 9]])),
            "mine.* Disjunct",
        ),
        (adding(lambda m: pyo.Constraint(expr=(m.price[0], m.price[1], m.price[2]))), "mine"),
        (adding(lambda m: ContinuousSet(bounds=(0, 1))), "ContinuousSet mine"),
        (adding(lambda m: DerivativeVar(m.service.queue)), "defined as service.change"),
    ],
)
def test_what_cannot_be_checked_is_refused_by_name(extend, words):
    with pytest.raises(fairocp.InputError, match=words):
        fairocp.run(small(), "surge", extend=extend)


def test_a_domain_that_is_changed_after_building_is_refused_too():
    model = fairocp.build_offline_model(small())
    model.price.domain = pyo.NonNegativeIntegers
    with pytest.raises(fairocp.InputError, match="not continuous"):
        fairocp.solve_offline_model(model)


def test_a_fixed_integer_is_a_number_and_a_domain_is_a_bound():
    def extend(m):
        own_number(1, within=pyo.Binary)(m)
        m.price.domain = pyo.UnitInterval

    with pytest.warns(fairocp.FairocpWarning, match="surge breaks the bounds of price"):
        summary = fairocp.run(small(), "surge", extend=extend).summary
    assert summary["objective"] == pytest.approx(summary["revenue"] - 1)


def slack(m):
    m.room = pyo.Var(m.time, bounds=(0, None))
    m.left = pyo.Constraint(m.time, rule=lambda m, t: m.room[t] == 3 - m.service.queue[t])


def slack_in_blocks(m):
    @m.Block(m.time)
    def at(block, t):
        block.room = pyo.Var(within=pyo.NonNegativeReals)
        block.left = pyo.Constraint(expr=block.room == 3 - m.service.queue[t])


def square(m):
    m.cap = pyo.Constraint(m.time, rule=lambda m, t: 9 - m.service.queue[t] ** 2 >= 0)


@pytest.mark.parametrize("extend", [slack, slack_in_blocks, square])
def test_lookahead_holds_a_cap_on_the_queue_however_it_is_written(extend):
    result = fairocp.run(fairocp.load_scenario("heavy", {"horizon": 2}), "lookahead", extend=extend)
    assert 2.9 < result.summary["max_queue"] <= 3 + 1e-6 and not result.summary["warnings"]


@pytest.mark.slow
def test_lookahead_holds_a_rule_on_the_classes_once_it_has_learnt_their_mix():
    def extend(m):
        m.share = pyo.Var([0, 1], m.time)
        m.gain = DerivativeVar(m.share, wrt=m.time)
        m.share[:, 0].fix(0)

        @m.Constraint([0, 1], m.time)
        def served(m, i, t):
            return m.gain[i, t] == m.admission[m.window_of(t)] * m.demand.waiting[i, t] / (7, 4)[i]

        @m.Constraint(m.time)
        def gap(m, t):
            return m.share[1, t] - m.share[0, t] <= 0.1 * (m.now + t) + 1e-3

    settings = {"horizon": 6, "noise": 0, "fairness.window": 2, "lookahead.horizon": 2}
    summary = fairocp.run(small(settings), "lookahead", extend=extend).summary
    elastic, inelastic = (fate["served_share"] for fate in summary["classes"].values())
    assert 0.09 < inelastic - elastic <= 0.1 and summary["constraints_held"]


def test_a_warning_names_each_broken_constraint_with_its_worst_excess_and_its_time():
    def extend(m):
        slack_in_blocks(m)
        m.cheap = pyo.Constraint(range(5), rule=lambda m, k: m.price[k] <= 0.1)
        m.area = Integral(m.time, rule=lambda m, t: 1 + 0 * m.service.queue[t])
        m.brief = pyo.Constraint(expr=m.area <= 1.5)

    with pytest.warns(fairocp.FairocpWarning) as caught:
        result = fairocp.compare(small(), ["surge"], extend=extend)["surge"]
    rows = result.trajectory.set_index("t")
    early, queue = rows["price"].iloc[:5], rows["queue"]
    assert result.summary["warnings"] == [message := str(caught[0].message)]
    assert f"cheap, by {early.max() - 0.1:.4g} at t = {early.idxmax():g}" in message
    assert f"of at.room, by {queue.max() - 3:.4g} at t = {queue.idxmax():g}" in message
    assert "brief, by 0.5 at t = 2" in message


def test_a_sweep_and_several_seeds_pass_a_breach_on():
    with pytest.warns(fairocp.FairocpWarning, match="surge breaks the bounds of room, by 2"):
        fairocp.compare(small(), ["surge"], seeds=2, jobs=1, extend=slack)
    table = fairocp.sweep(small(), {"noise": [0]}, "surge", jobs=1, extend=slack).table
    assert "surge breaks the bounds of room, by 2" in table["warnings"][0]


def test_own_variables_follow_our_columns_under_names_of_their_own(tmp_path):
    names = ["queue", "own_queue", "timestamp", "least_waiting_elastic"]

    def extend(m):
        m.rows = pyo.ConstraintList()
        for number, name in enumerate(names):
            m.add_component(name, variable := pyo.Var(m.time))
            for t in m.time:
                m.rows.add(variable[t] == number + m.service.queue[t])
        m.fee = pyo.Var(m.windows, ["a"], [1])
        for k in m.windows:
            m.rows.add(m.fee[k, "a", 1] == 2 * m.price[k])

    plain, result = (fairocp.run(small(), "surge", extend=one) for one in (None, extend))
    rows, ours = result.trajectory, list(plain.trajectory)
    assert rows[ours].equals(plain.trajectory)
    theirs = ["own_own_queue", "own_queue", "own_timestamp", "own_least_waiting_elastic"]
    assert list(rows) == [*ours, *theirs, "fee[a,1]"]
    assert np.allclose(rows[theirs], np.add.outer(rows["queue"].to_numpy(), range(4)))
    assert np.allclose(rows["fee[a,1]"], 2 * rows["price"], equal_nan=True)
    assert fairocp.load_result(result.save(tmp_path, [])).trajectory.equals(rows)


@pytest.mark.parametrize("policy", ["surge", "nominal", "robust"])
def test_a_controller_that_cannot_use_an_extension_says_so(policy):
    with pytest.warns(fairocp.FairocpWarning, match=f"{policy} .* ignores extend"):
        fairocp.make_controller(small(), policy, extend=slack)
