import itertools

import numpy as np
import pytest
from cases import (
    LOGISTIC,
    OUTAGE,
    RATE_LIMITS,
    WORST_CLASS,
    fits,
    midpoint_plant,
    overloaded,
    tiny,
)

import fairocp
from fairocp.bound import floors, reach
from fairocp.bound.upper import UpperBound
from fairocp.model import flows
from fairocp.plant.peaks import faults
from fairocp.scenario.case import case_of
from fairocp.search import starts
from fairocp.search.repair import repair


def crowded(seed):
    """Three windows with a backlog, and a rate limit in every other instance."""
    scenario = tiny(seed)
    step = scenario.control.decision_window
    settings = {"horizon": 3 * step, "initial.unfairness": 0}
    if seed % 2:
        settings["control.price_rate_limit"] = 2.6 / step
    for user in scenario.classes:
        settings[f"classes.{user.name}.initial_waiting"] = user.initial_waiting * (1 + seed % 5)
    return fairocp.load_scenario(scenario, settings)


def brute_force(scenario):
    """The best of a grid of schedules, and then of ever finer grids around it."""
    steps = np.array(list(itertools.product([-1, 0, 1], repeat=6))).T
    centre, best = np.full((6, 1), 0.5), 0.0
    for width in (0.5, 0.25, 0.25, 0.12, 0.06, 0.03):
        controls = (centre + width * steps).clip(0, 1)
        if scenario.control.price_rate_limit:
            controls = controls[:, (abs(np.diff(controls[::2], axis=0)) <= 0.26).all(0)]
        revenue, excess = midpoint_plant(scenario, controls, substeps=8)
        revenue[excess > 0] = -1
        centre, best = controls[:, [revenue.argmax()]], max(best, revenue.max())
    return best


def quick_and_slow(quick, slow):
    return pytest.mark.parametrize(
        "seeds",
        [pytest.param(quick, id="few"), pytest.param(slow, id="many", marks=pytest.mark.slow)],
    )


# The few are those whose best schedule is nearest to the bound. Odd ones have a rate limit.
@quick_and_slow([25, 35, 38, 80, 87, 107, 115, 126, 132, 135, 176, 190], range(200))
def test_brute_force_never_beats_the_tighter_bound(seeds):
    shares = []
    for scenario in map(crowded, seeds):
        shares.append(brute_force(scenario) / UpperBound(case_of(scenario), tight=True).objective)
    # The midpoint rule errs by this much.
    assert 0.99 < max(shares) <= 1.002


def keeps_its_floors(run):
    """At the end of each window, and at five times within it."""
    case = run.case
    found = floors.floors(case, reach.reach(case, floors.least_population(case)))
    drains = case.system.behaviour.dropout_at(run.price) + run.admission[:, None]
    times = np.linspace(0, case.system.step, 5)[:, None, None]
    within = flows.waiting(run.waiting[:-1], case.arrivals, drains, times)
    at_the_ends = run.waiting[1:] @ found.weights.T >= found.heights
    return at_the_ends.all() and (within @ found.weights.T >= found.lows).all()


@pytest.mark.parametrize(
    "settings",
    [
        {},
        LOGISTIC,
        OUTAGE,
        WORST_CLASS,
        RATE_LIMITS,
        {**RATE_LIMITS, "initial.price": 1, "initial.admission": 0.1, "control.price_min": 0.1},
        {"control.price_hold": 1, "costs.waiting": 0.1},
        {"classes.inelastic.price_sensitivity": 0.02, "fairness.window": 1.3},
        {"classes.elastic.base_dropout": 0.003, "service.critical_queue": 20},
        {"fairness.window": 0.1},
        {"fairness.threshold": float("inf")},
    ],
    ids=str,
)
def test_every_admissible_run_satisfies_every_row(settings):
    case = case_of(overloaded({"noise": 0.3, "horizon": 8, "fairness.threshold": 0.15, **settings}))
    windows, random = np.arange(case.windows), np.random.default_rng(0)
    greedy = repair(case, np.full(case.windows, 10.0), np.ones(case.windows))
    pulsing = repair(case, 10.0 * (windows % 20 == 19), 1.0 * (windows % 20 == 19))
    runs = [
        run for run in (greedy, pulsing, starts.perturbed(greedy, random, 0.5)) if not faults(run)
    ]
    assert runs
    for run in runs:
        assert fits(run)
        assert not floors.rationed(case) or keeps_its_floors(run)


def in_bursts(seed, swing=1):
    """A random overloaded run that spends, admits and idles in phases of its own.

    Demand jumps by up to the factor `swing`, and with it the users that fairness lets go.
    """
    random = np.random.default_rng(seed)

    def maybe(value, otherwise=0.0):
        return value if random.random() < 0.4 else otherwise

    lag, windows = random.integers(2, 16) + maybe(random.random()), np.arange(48)
    settings = {
        "horizon": 0.2 * len(windows),
        "seed": seed,
        "noise": maybe(maybe(0.2)),
        "fairness.window": 0.2 * lag,
        "fairness.threshold": random.uniform(0.03, 0.3),
        "service.capacity": (capacity := random.uniform(2, 15)),
        "initial.queue": capacity * maybe(random.random(), 1.0),
        "control.admission_max": random.uniform(0.5, 5),
        "control.price_rate_limit": maybe(random.uniform(2, 20), None),
        "classes.elastic.price_sensitivity": random.uniform(0.02, 0.09),
        "classes.inelastic.price_sensitivity": maybe(random.uniform(0, 0.03)),
        "classes.elastic.initial_waiting": random.uniform(0, 60),
        "classes.inelastic.initial_waiting": random.uniform(0, 40),
    }

    def phases(period):
        return (windows + random.integers(period)) % period < random.integers(1, period + 1)

    prices = 10.0 * phases(int(lag) + maybe(1, 0)) * (windows >= maybe(random.integers(30)))
    admissions = 5.0 * phases(random.integers(1, 20)) * (windows >= maybe(random.integers(30)))
    if seed % 2:  # The floors are nearest where the queue is always full.
        admissions = np.full(len(windows), 5.0)
    if swing > 1:
        factors = swing ** random.uniform(-0.5, 0.5, 16).repeat(3)
        for name, rate in (("elastic", 7), ("inelastic", 4)):
            settings[f"classes.{name}.demand"] = {"rates": rate * factors, "interval": 0.2}
    return repair(case_of(overloaded(settings)), prices, admissions)


def check_bursts(seeds, swing):
    runs = {seed: in_bursts(seed, swing) for seed in seeds}
    admissible = {seed: run for seed, run in runs.items() if not faults(run)}
    assert len(admissible) > 0.75 * len(runs)
    assert [seed for seed, run in admissible.items() if not keeps_its_floors(run)] == []
    assert [seed for seed, run in admissible.items() if not fits(run)] == []


# The few are those that come nearest to the rows, and so fail first if one is too tight.
@quick_and_slow([0, 4, 6, 23, 31, 65, 75, 76, 79], range(80))
def test_a_run_in_bursts_satisfies_every_row(seeds):
    check_bursts(seeds, swing=1)


@quick_and_slow(range(6), range(6, 60))
def test_the_rows_hold_where_the_allowance_changes_from_window_to_window(seeds):
    check_bursts(seeds, swing=6)


def test_a_whole_budget_spent_at_once_reaches_the_floor():
    shut = {"horizon": 2, "fairness.threshold": 0.1, "control.admission_max": 1e-6}
    case = case_of(overloaded(shut))
    run = repair(case, 10.0 * (np.arange(10) == 9), np.zeros(10))
    # Of 25 elastic users and 2 × 7 more, fairness lets θ T_I K = 0.1 × 2 × 11 go.
    floor = floors.floors(case, reach.reach(case)).heights[-1, 0]
    assert floor == pytest.approx(25 + 14 - 2.2, abs=1e-3)
    assert not faults(run) and floor <= run.waiting[-1, 0] < floor + 0.05


def test_a_floor_that_goes_on_from_an_earlier_one_still_holds(monkeypatch):
    case = case_of(overloaded({"noise": 0.3, "fairness.threshold": 0.1}))
    run = repair(case, np.full(case.windows, 10.0), np.ones(case.windows))
    whole_past = floors.floors(case, reach.reach(case)).heights[-1, 0]
    monkeypatch.setattr(floors, "MEMORY", 25)
    found = floors.floors(case, reach.reach(case))
    assert (run.waiting[1:] @ found.weights.T >= found.heights).all()
    assert run.waiting[0, 0] < found.heights[-1, 0] < whole_past


def test_effort_narrows_a_wide_gap_and_counts_the_rate_limits():
    settings = {"horizon": 6, "fairness.threshold": 0.1, "offline.effort": 0.02, **RATE_LIMITS}
    scenario = overloaded(settings)
    quick = fairocp.run(scenario, "offline").summary
    assert "offline.effort = 10" in quick["gap_advice"] and "tight_bound" not in quick
    tight = UpperBound(case_of(scenario), tight=True).objective
    free = overloaded({key: value for key, value in settings.items() if key not in RATE_LIMITS})
    without = UpperBound(case_of(free), tight=True).objective
    assert quick["revenue"] < tight < 0.8 * without < 0.8 * quick["upper_bound"]
