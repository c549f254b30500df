"""The bound and the proof of infeasibility, far from the sizes of the presets."""

from dataclasses import replace
from pathlib import Path

import numpy as np
import pytest
from cases import LOGISTIC, WORST_CLASS, at_corners, overloaded

import fairocp
from fairocp.backends.highs import LinearOutcome, LinearProgram
from fairocp.bound import reach
from fairocp.bound.relaxation import Relaxation
from fairocp.bound.upper import UpperBound, bound_details
from fairocp.model.system import TOLERANCE, Case
from fairocp.plant import peaks
from fairocp.plant.fluid import Plant
from fairocp.plant.peaks import faults
from fairocp.scenario.case import case_of


def idle(case):
    lowest = np.full(case.windows, case.system.control.price_min)
    return Plant.replay(case, lowest, np.zeros(case.windows))


def with_threshold(case, threshold):
    return replace(case, system=case.system.with_limit(threshold=threshold))


def extreme(seed):
    """Sizes spread over many powers of ten, and a limit that doing nothing only just holds."""
    random = np.random.default_rng(seed)

    def size(least, most):
        return 10 ** random.uniform(least, most)

    step, windows, service = size(-2, 1), int(random.integers(2, 16)), size(-2, 4)
    capacity = service * step * size(-2, 3)
    base = size(-9, -3) * (random.random() < 0.8)

    def user(name):
        curve = {"kind": "logistic", "midpoint": 5, "steepness": size(-1, 1), "ceiling": 0.5}
        linear = {"price_sensitivity": size(-6, -1.1) * (random.random() < 0.8)}
        rates = service * size(-3, 5) * random.random(windows) * (random.random(windows) < 0.8)
        return {
            "name": name,
            "base_dropout": base * random.choice([1, size(-1, 1)]),
            "demand": {"rates": rates, "interval": step},
            "initial_waiting": service * size(-3, 10) * (random.random() < 0.8),
            **(linear if random.random() < 0.85 else {"dropout": curve}),
        }

    lag = random.choice([random.integers(1, 8), size(-1, 1)])
    scenario = {
        "horizon": windows * step,
        "service": {
            "max_rate": service,
            "critical_queue": capacity * size(-3, 1),
            "capacity": capacity,
        },
        "fairness": {
            "threshold": 1.0,
            "window": float(lag * step),
            "measure": str(random.choice(["aggregate", "aggregate", "worst_class"])),
        },
        "control": {
            "decision_window": step,
            "price_max": 10.0,
            "admission_max": size(-3, 2) / step,
        },
        "initial": {"queue": capacity * random.choice([0, random.random(), 1])},
        "classes": [user(str(i)) for i in range(random.integers(1, 5))],
    }
    case = case_of(fairocp.load_scenario(scenario))
    unavoidable = peaks.unfairness_peaks(idle(case)).max()
    threshold = unavoidable * (1 + size(-9, 0)) - TOLERANCE if unavoidable else size(-8, 0)
    return with_threshold(case, max(float(threshold), 0.0))


def admissible_runs(case, count):
    """Random schedules, each shrunk towards doing nothing until it holds both limits."""
    random, control, runs = np.random.default_rng(0), case.system.control, [idle(case)]
    for _ in range(count):
        prices, admissions = random.random((2, case.windows)) ** random.choice([0, 1, 4])
        prices, admissions = prices * control.price_max, admissions * control.admission_max
        for _ in range(40):
            broken = faults(plant := Plant.replay(case, prices, admissions))
            if not broken:
                runs.append(plant)
                break
            if "capacity" in broken:
                admissions = admissions / 4
            else:
                prices = prices / 4
    return runs


def as_point(relaxation, form, plant):
    """The values of the relaxation's variables that a real run implies."""
    case, users, point = relaxation.case, relaxation.users, np.zeros(len(form.gain))

    def assign(variables, values):
        point[variables.columns[:, 0]] = values

    shares, surpluses = at_corners(relaxation, plant)
    for (i, corner), variables in relaxation.surplus.items():
        assign(variables, shares[corner] * surpluses[i])
    for i, waiting in enumerate(relaxation.waiting):
        assign(waiting, plant.waiting[:, i] / users)
        if not case.system.behaviour.linear:
            assign(relaxation.dropped[i], plant.dropped[:, i] / users)
    assign(relaxation.queue, plant.queue[1:] / users)
    assign(relaxation.served, (plant.admitted.sum(1) - np.diff(plant.queue)) / users)
    # The last rows give the change of each fairness index.
    changes = -(form.matrix @ point).reshape(-1, case.windows)[-len(relaxation.unfairness) :]
    for index, change in zip(relaxation.unfairness, changes, strict=True):
        assign(index, change.cumsum())
    return point


def check_contains(case, runs):
    relaxation = Relaxation(case)
    form = relaxation.form()
    for plant in runs:
        point = as_point(relaxation, form, plant)
        rows = form.matrix @ point
        assert (rows <= form.row_high + form.row_rounding).all()
        assert (rows >= form.row_low - form.row_rounding).all()
        # A variable that is worked out as a difference has the rounding of the larger numbers.
        room = 1e-9 * form.high + 1e-13 * case.system.capacity / relaxation.users
        assert (form.low - room <= point).all() and (point <= form.high + room).all()
        assert form.gain @ point * relaxation.money == pytest.approx(plant.revenue[-1], rel=1e-6)


@pytest.mark.parametrize("seed", range(12))
def test_the_relaxation_holds_every_admissible_run_and_bounds_it(seed):
    case = extreme(seed)
    runs = admissible_runs(case, 2)
    assert not faults(runs[0])
    check_contains(case, runs)
    best = max(plant.revenue[-1] for plant in runs)
    assert best <= UpperBound(case).objective < np.inf
    assert best <= reach.most_revenue(case, reach.reach(case)) <= reach.most_revenue(case)


def stored(name):
    return case_of(fairocp.load_scenario(Path(__file__).with_name("badly_scaled") / f"{name}.toml"))


@pytest.mark.parametrize(
    ("name", "earned", "known_bound"),
    [
        ("false-infeasible", 4.08e-5, 0.02),
        ("false-infeasible-bound", 7.329e-5, 8e-5),
        ("no-bound-optimal", 0.02061, 0.1028),
    ],
)
def test_a_huge_backlog_under_a_tiny_threshold_has_a_bound(name, earned, known_bound):
    upper = UpperBound(case := stored(name))
    assert not faults(idle(case))
    assert upper.wait().solved and earned <= upper.objective <= known_bound


@pytest.mark.parametrize("name", ["false-infeasible", "no-bound-optimal"])
@pytest.mark.parametrize(("factor", "infeasible"), [(1 + 1e-9, False), (0.999, True)])
def test_the_certificate_appears_just_past_the_edge(name, factor, infeasible):
    # So few of the backlog can be admitted that doing nothing is all but the fairest schedule.
    case = stored(name)
    unavoidable = peaks.unfairness_peaks(idle(case)).max()
    upper = UpperBound(with_threshold(case, unavoidable * factor - TOLERANCE))
    assert upper.wait().infeasible == infeasible
    assert (upper.objective is None) == infeasible


@pytest.mark.parametrize("lag", [0.5, 2.5])
def test_a_huge_turnover_does_not_overflow(lag):
    case = case_of(overloaded({"horizon": 1, "fairness.window": 0.2 * lag}))
    control = case.system.control.model_copy(update={"admission_max": 1e5})
    case = replace(case, system=replace(case.system, control=control))
    runs = admissible_runs(case, 2)
    check_contains(case, runs)
    assert 0 < max(plant.revenue[-1] for plant in runs) <= UpperBound(case).objective


def restated(case, time, money):
    """The same case, with every duration multiplied by `time` and every price by `money`."""

    def scaled(table, **factors):
        present = {key: getattr(table, key) for key in factors if getattr(table, key) is not None}
        return table.model_copy(update={key: x * factors[key] for key, x in present.items()})

    def user(old):
        new = scaled(old, price_sensitivity=1 / time / money, base_dropout=1 / time)
        if old.dropout is None:
            return new
        curve = scaled(old.dropout, midpoint=money, steepness=1 / money, ceiling=1 / time)
        return new.model_copy(update={"dropout": curve})

    old = case.system
    prices = {"price_min": money, "price_max": money}
    system = replace(
        old,
        classes=tuple(map(user, old.classes)),
        control=scaled(old.control, decision_window=time, admission_max=1 / time, **prices),
        service_scale=old.service_scale / time,
        fairness=replace(
            old.fairness,
            demand_floor=old.fairness.demand_floor / time,
            window=old.fairness.window * time,
        ),
    )
    return Case(system, case.arrivals / time, case.service_rates / time)


@pytest.mark.parametrize("settings", [{}, LOGISTIC, WORST_CLASS], ids=str)
def test_the_bound_changes_with_the_unit_and_nothing_else(settings):
    tight = {"horizon": 3, "fairness.threshold": 0.03, "fairness.window": 0.9}
    case = case_of(overloaded({**tight, **settings}))

    def optimum(case):
        relaxation = Relaxation(case)
        outcome = LinearProgram(relaxation.form()).solve(lambda: False, [{"solver": "simplex"}])
        return outcome.bound * relaxation.money

    bound = optimum(case)
    assert bound < 0.9 * reach.most_revenue(case)
    for time, money in [(3600, 1 / 3600), (1 / 3600, 3600), (60, 100)]:
        other = restated(case, time, money)
        assert optimum(other) == pytest.approx(bound * money, rel=1e-9)
        # The interior-point method stops a little short, at a point that the last digits move.
        assert UpperBound(other).objective == pytest.approx(bound * money, rel=2e-5)


def test_the_closed_form_stands_in_when_highs_fails(monkeypatch):
    monkeypatch.setattr(LinearProgram, "solve", lambda *_: LinearOutcome("Solve error"))
    case = case_of(overloaded())
    upper = UpperBound(case)
    # 3 free places and 12 × 6 services, at the price of 10.
    for source, reason in [(upper, "Solve error"), (None, "before the relaxation was built")]:
        details = bound_details(source, idle(case), admissible=True)
        assert (details["upper_bound"], details["gap"]) == pytest.approx((750, 1), rel=1e-6)
        assert details["loose_bound"].endswith(reason)
    assert upper.shadow_prices() is None and np.isfinite(upper.controls()).all()


@pytest.mark.parametrize(("demand", "gap"), [(1e-12, 1), (0, 0)])
def test_the_gap_is_zero_only_if_nothing_can_be_earned(demand, gap):
    settings = {"horizon": 1}
    for name in ("elastic", "inelastic"):
        settings |= {f"classes.{name}.demand": demand, f"classes.{name}.initial_waiting": 0}
    case = case_of(overloaded(settings))
    details = bound_details(UpperBound(case), idle(case), admissible=True)
    assert details["gap"] == gap and details["upper_bound"] <= 20 * demand
    assert "loose_bound" not in details
