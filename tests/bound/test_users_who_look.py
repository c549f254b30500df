"""The bound for users who balk, mind the backlog or hold a quote."""

from pathlib import Path

import numpy as np
import pytest
from cases import QUOTED, cohort_columns, fits_its_program, overloaded, restated
from scipy.optimize import differential_evolution

import fairocp
from fairocp.bound import reach
from fairocp.bound.offers import Offers, grids, straying
from fairocp.bound.quotes import QuoteProgram
from fairocp.bound.upper import UpperBound
from fairocp.plant.peaks import faults
from fairocp.scenario.case import case_of
from fairocp.search.repair import repair

MODELS = Path(__file__).parents[2] / "models"


def looking(seed, windows=None, rules=True):
    """A small random scenario, mostly feasible. Three in four have a quote."""
    random = np.random.default_rng(seed)
    quoted, windows = seed % 4 != 3, windows or int(random.integers(2, 9))
    step, size = random.choice([0.2, 0.5, 2.0]), 10 ** random.uniform(-1, 3)
    crowd = size * step

    def sometimes(most, chance=0.4):
        return random.uniform(0, most) * (random.random() < chance)

    users = [
        {
            "name": str(i),
            "demand": {"rates": size * random.uniform(0, 1.5, windows), "interval": step},
            "initial_waiting": sometimes(3 * crowd),
            "base_dropout": sometimes(0.2 / step, 0.8),
            "price_sensitivity": 0.0 if quoted else sometimes(0.02 / step),
            "backlog_sensitivity": sometimes(0.03 / step / crowd, 0.2),
            "balking": {
                "kind": "logistic",
                "midpoint": random.uniform(3, 12),
                "steepness": random.uniform(0.3, 2),
                "backlog_cost": sometimes(0.7 / crowd, 0.2),
            },
        }
        for i in range(random.integers(1, 4))
    ]
    capacity = crowd * random.uniform(0.5, 3)
    control = {
        "decision_window": step,
        "price_max": 10.0,
        "price_min": sometimes(2),
        "admission_max": 10 ** random.uniform(-0.7, 1.3) / step,
        "charge": "quoted" if quoted else "at_admission",
    }
    initial = {"queue": capacity * random.random(), "price": random.uniform(2, 5)}
    if rules and random.random() < 0.3:
        control["price_hold"] = 2 * step
    if rules and random.random() < 0.2:
        control["price_levels"] = [2, 3.5, 6, 9]
        del initial["price"]
    elif rules and random.random() < 0.3:
        control["price_rate_limit"] = random.uniform(0.3, 2) / step
        control["admission_rate_limit"] = control["admission_max"] / 2 / step
        initial["admission"] = 0.0
    return fairocp.load_scenario(
        {
            "horizon": windows * step,
            "service": {
                "max_rate": size,
                "critical_queue": capacity * random.uniform(0.1, 1.2),
                "capacity": capacity,
            },
            "fairness": {
                "threshold": random.uniform(0.25, 0.8),
                "window": step * random.uniform(0.6, 4),
                "measure": "worst_class" if random.random() < 0.2 else "aggregate",
            },
            "control": control,
            "costs": {"waiting": sometimes(1 / step), "dropout": sometimes(4)},
            "initial": initial,
            "classes": users,
        }
    )


def random_runs(case, count):
    """Those of so many that are admissible."""
    random, (low, high) = np.random.default_rng(0), case.system.full_range
    for _ in range(count):
        prices = random.uniform(low.price, high.price, case.windows)
        gates = high.admission * random.uniform(-0.2, 1.3, case.windows).clip(0, 1) ** 3
        if not faults(run := repair(case, prices, gates)):
            yield run


# The seeds that are left out have no admissible run among three.
FEASIBLE = sorted(set(range(32)) - {0, 1, 2, 7, 10, 12, 16, 19, 20})


def feasible(seed):
    """Each seed has one of the ways to count, and a limit with room for it."""
    scenario, settings = looking(seed), {}
    if seed % 3:
        settings = {"fairness.threshold": 1.2, "costs.unserved": 6.0 * (seed % 2)}
        settings["fairness.waiting_weight"] = 0.03 / scenario.control.decision_window
    if seed % 3 == 2:
        settings["fairness.measure"] = "worst_user"
    return case_of(fairocp.load_scenario(scenario, settings))


@pytest.mark.parametrize("seed", FEASIBLE)
def test_admissible_runs_satisfy_every_row(seed):
    case = feasible(seed)
    found, runs = reach.reach(case), list(random_runs(case, 3))
    assert runs
    for run in runs:
        assert fits_its_program(run, tight=True)
        assert (found.low <= run.waiting * (1 + 1e-12)).all()
        assert (run.waiting <= found.high * (1 + 1e-12)).all()
        assert (found.backlog <= run.waiting.sum(1) * (1 + 1e-12)).all()
        assert run.objective <= reach.most_revenue(case, found)


@pytest.mark.parametrize("seed", [seed for seed in FEASIBLE if seed % 4 != 3])
def test_no_cohort_is_worth_more_than_its_best_plan(seed, monkeypatch):
    monkeypatch.setattr("fairocp.bound.cohorts.TOGETHER", 3)
    case, random = feasible(seed), np.random.default_rng(seed)
    program, windows = QuoteProgram(case, rate_limits=True), np.arange(case.windows)
    runs = list(random_runs(case, 3))
    assert runs
    for run in runs:
        gains, columns = cohort_columns(run, program)
        duals = random.exponential(0.5, columns.shape[1]) * random.integers(
            2, size=columns.shape[1]
        )
        for k in windows:
            offer = Offers.at(case.system, run.price[k : k + 1], run.waiting[k].sum(keepdims=True))
            worth, _ = program.worth(offer, duals, proving=True)
            assert gains[k] - columns[k] @ duals <= worth[k].item() + 1e-10


def simulated(scenario, controls, substeps=12):
    """The objective, by the midpoint rule, for columns of controls. A breach is fined."""
    users, service, control = scenario.classes, scenario.service, scenario.control
    count, h = len(users), control.decision_window / substeps

    def each(value):
        return np.array([[value(user)] for user in users])

    first = each(lambda user: user.initial_waiting) * np.ones(controls.shape[1])
    rest = np.outer([scenario.initial.queue, 0], first[0] * 0 + 1)
    path = [np.vstack([first, first * scenario.initial.price, 0 * first, rest])]
    for k, (price, gate) in enumerate(zip(controls[::2], controls[1::2], strict=True)):
        backlog, arrivals = path[-1][:count].sum(0), each(lambda user, k=k: user.demand.rates[k])
        seen = price + each(lambda user: user.balking.backlog_cost) * backlog
        steep, middle = each(lambda u: u.balking.steepness), each(lambda u: u.balking.midpoint)
        joining = arrivals * (1 + np.exp(-steep * middle)) / (1 + np.exp(steep * (seen - middle)))
        dropout = each(lambda user: user.base_dropout) + each(lambda u: u.price_sensitivity) * price
        dropout = dropout + each(lambda user: user.backlog_sensitivity) * backlog
        counted = arrivals if scenario.fairness.measure == "worst_class" else arrivals.sum()
        weight = 1 / np.maximum(counted, service.max_rate / 100)

        def change(y, now=(price, gate, arrivals, joining, dropout, weight)):
            price, gate, arrivals, joining, dropout, weight = now
            x, owed = y[:count], y[count : 2 * count]
            lost = arrivals - joining + dropout * x
            paid = gate * (owed if control.charge == "quoted" else price * x)
            gain = paid - scenario.costs.waiting * x - scenario.costs.dropout * lost
            served = service.max_rate * np.minimum(y[-2] / service.critical_queue, 1)
            demand = joining - (dropout + gate) * x, price * joining - (dropout + gate) * owed
            return np.vstack([*demand, weight * lost, gate * x.sum(0) - served, gain.sum(0)])

        for _ in range(substeps):
            path.append(path[-1] + h * change(path[-1] + h / 2 * change(path[-1])))
    path, limit = np.array(path), scenario.fairness
    spent = path[:, 2 * count : -2]
    spent = spent if limit.measure == "worst_class" else spent.sum(1, keepdims=True)
    before = (np.arange(len(path)) - round(limit.window / h)).clip(0)
    unfair = (spent - spent[before]).max((0, 1)) / limit.window / limit.threshold
    breach = np.maximum(unfair, path[:, -2].max(0) / service.capacity).clip(1) - 1
    return path[-1, -1] - breach * 100 * service.max_rate * scenario.horizon


def best_by_global_search(scenario):
    """Differential evolution on a model of its own. The plant has the last word on its answer."""
    case, control = case_of(scenario), scenario.control
    stable = min(control.admission_max, 12 / control.decision_window)
    ranges = [(control.price_min, control.price_max), (0, stable)] * case.windows
    best = differential_evolution(
        lambda controls: -simulated(scenario, controls),
        ranges,
        maxiter=40,
        rng=0,
        polish=False,
        vectorized=True,
        updating="deferred",
    ).x
    return repair(case, best[::2], best[1::2])


@pytest.mark.parametrize("seed", range(2, 8))
def test_a_global_search_does_not_beat_the_bound(seed):
    scenario = looking(seed, windows=2, rules=False)
    run = best_by_global_search(scenario)
    assert not faults(run)
    assert run.objective <= UpperBound(run.case).objective


def test_a_step_between_the_nodes_is_not_missed():
    """Everyone joins up to a price that is on no grid, and nobody above it."""
    steps = {
        f"classes.{name}.balking": lambda price: float(price > 4.321)
        for name in ("elastic", "inelastic")
    }
    roomy = {"service.max_rate": 100, "service.capacity": 1000, "horizon": 2}
    settings = {**QUOTED, **steps, **roomy, "initial.queue": 0}
    case = case_of(overloaded(settings))
    run = repair(case, np.full(case.windows, 4.321), np.ones(case.windows))
    assert run.price.min() == 4.321 and run.objective <= UpperBound(case).objective


def test_a_curve_stays_within_its_straying():
    wavy = {"classes.elastic.balking": lambda p, z: (p + np.sin(p)) / 20 + z / (40 + 2 * z)}
    system = case_of(overloaded({**QUOTED, **wavy})).system
    _, offers = grids(system, np.array([5.0, 20.0]), 200.0)
    allowed, random = straying(system, offers), np.random.default_rng(0)
    for _ in range(200):
        (p, z), (across, up) = random.integers(allowed.shape[:2]), random.random(2)
        across, up = np.array([1 - across, across]), np.array([1 - up, up])
        price, backlog = 10 * across @ offers.prices[p : p + 2], up @ offers.backlogs[z : z + 2]
        flat = np.einsum("p,z,pzi", across, up, offers.joining[p : p + 2, z : z + 2])
        assert (abs(1 - system.behaviour.balking(price, backlog) - flat) <= allowed[p, z]).all()


@pytest.mark.parametrize(("name", "earned"), [("steady", 1946.3), ("peak", 2107.3)])
def test_the_reference_scenarios_are_within_a_percent(name, earned):
    case = case_of(fairocp.load_scenario(MODELS / f"quoted-{name}.toml"))
    assert earned <= UpperBound(case).objective <= 1.01 * earned


def short_peak(settings):
    peak = [[4, 6], [4, 11], [10, 11], [10, 6]]
    short = {"horizon": 16, "fairness.window": 4, "classes.elastic.demand": peak}
    return fairocp.load_scenario(MODELS / "quoted-peak.toml", {**short, **settings})


@pytest.mark.slow
def test_a_quote_is_bounded_under_its_rate_limits_at_the_default_effort():
    slow = {"control.price_rate_limit": 0.2, "initial.price": 1, "control.price_hold": 2}
    summary = fairocp.run(short_peak(slow), "offline").summary
    assert "rate_limits" in summary["bound_assumes"] and 0 <= summary["gap"] <= 0.03
    assert UpperBound(case_of(short_peak(slow))).objective > 1.1 * summary["upper_bound"]


def test_the_bound_has_no_units():
    scenario = short_peak({"costs.waiting": 0.1})
    bounds = [UpperBound(case_of(one)).objective for one in (scenario, restated(scenario, 60, 1e3))]
    assert bounds[1] == pytest.approx(1e3 * bounds[0], rel=1e-3)


@pytest.mark.parametrize("charge", ["quoted", "at_admission"])
def test_balking_at_the_lowest_price_proves_that_no_schedule_holds(charge):
    # At a price of 5, a fifth of all who come balk.
    settings = {"control.price_min": 5, "control.charge": charge, "fairness.threshold": 0.19}
    assert UpperBound(case_of(short_peak(settings))).objective is None
    assert UpperBound(case_of(short_peak({**settings, "fairness.threshold": 0.4}))).objective > 0


def test_the_shadow_prices_of_a_quote_come_from_the_solve():
    summary = fairocp.run(short_peak({"classes.elastic.demand": 6}), "offline").summary
    assert summary["gap"] < 0.01 and summary["shadow_prices"]["source"] == "collocation"


def test_the_tolls_settle_though_plans_leave_out_the_backlogs_dropouts():
    assert UpperBound(case_of(looking(134)), tight=True).wait().solved


def test_the_closed_form_counts_a_first_quote_above_the_levels():
    settings = {**QUOTED, "initial.price": 10, "control.price_levels": [0, 1], "horizon": 2}
    case = case_of(overloaded(settings))
    run = repair(case, np.zeros(case.windows), np.ones(case.windows))
    stopped = UpperBound(case, lambda: True)
    assert run.admitted.sum() < run.objective <= stopped.objective
