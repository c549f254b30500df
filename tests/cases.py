"""Small scenarios that many tests share."""

import math
from dataclasses import replace

import numpy as np
import pytest
from scipy.optimize import LinearConstraint, milp

import fairocp
from fairocp.bound.mix import surplus_factors
from fairocp.bound.offers import Offers
from fairocp.bound.quotes import QuoteProgram
from fairocp.bound.relaxation import CORNERS, Relaxation
from fairocp.bound.tight import TightRelaxation
from fairocp.model import flows

RATE_LIMITS = {"control.price_rate_limit": 1.0, "control.admission_rate_limit": 0.5}
LOGISTIC = {
    "classes.elastic.price_sensitivity": None,
    "classes.elastic.dropout": {"kind": "logistic", "midpoint": 5, "steepness": 1, "ceiling": 0.6},
}
OUTAGE = {"service.max_rate": [[0, 6], [4, 6], [4, 0], [6, 0], [6, 6]]}
WORST_CLASS = {"fairness.measure": "worst_class"}
WORST_USER = {"fairness.measure": "worst_user"}
BALKING = {
    "classes.elastic.balking": {"kind": "logistic", "midpoint": 6, "steepness": 0.8},
    "classes.inelastic.balking": {"kind": "logistic", "midpoint": 14, "steepness": 0.5},
}
BACKLOG = {"classes.inelastic.backlog_sensitivity": 2e-4}
QUOTED = {
    **BALKING,
    "classes.elastic.price_sensitivity": None,
    "classes.elastic.base_dropout": 0.01,
    "control.charge": "quoted",
}


def overloaded(settings=None):
    """`heavy` in 60 windows: both limits bind from the start."""
    small = {
        "horizon": 12,
        "noise": 0,
        "control.decision_window": 0.2,
        "fairness.window": 2,
        "initial.queue": 12,
        "classes.elastic.initial_waiting": 25,
        "classes.inelastic.initial_waiting": 25,
        "offline.effort": 0.02,
        "lookahead.horizon": 4,
        "lookahead.replan": 2,
    }
    return fairocp.load_scenario("heavy", {**small, **(settings or {})})


def tiny(seed):
    """A random instance of 3 to 6 windows that starts part full, and is feasible."""
    random = np.random.default_rng(seed)
    step, windows, size = (
        random.choice([0.2, 0.5, 1.0]),
        int(random.integers(3, 7)),
        10 ** random.uniform(-1, 4),
    )
    capacity, threshold = size * step * random.uniform(1, 4), random.uniform(0.05, 0.4)
    users = [
        {
            "name": str(i),
            "price_sensitivity": random.uniform(0, 0.09),
            "demand": {"rates": size * random.uniform(0, 1.5, windows), "interval": step},
            "initial_waiting": size * random.uniform(0, 3),
        }
        for i in range(random.integers(1, 4))
    ]
    return fairocp.load_scenario(
        {
            "horizon": windows * step,
            "service": {
                "max_rate": size,
                "critical_queue": capacity * random.uniform(0.1, 1.2),
                "capacity": capacity,
            },
            "fairness": {"threshold": threshold, "window": step * random.uniform(0.6, 4)},
            "control": {"decision_window": step, "price_max": 10.0},
            "initial": {
                "queue": capacity * random.random(),
                "unfairness": threshold * random.random() / 2,
            },
            "classes": users,
        }
    )


def observation(**fields):
    rest = {
        "time": 0,
        "queue": 3,
        "waiting": 10,
        "dropout_rate": 0,
        "dropped": 0,
        "arrival_rate": 11,
    }
    return fairocp.Observation(**{**rest, **fields})


def largest_moves(result):
    """Of the price and the admission rate, per unit of time."""
    moves = result.trajectory[["price", "admission"]].diff().abs().max()
    return (moves / result.scenario.control.decision_window).to_numpy()


KINDS = ("no base dropout", "base dropout", "measurement errors", "no base dropout")


def random_scenario(seed: int, windows: int = 80) -> fairocp.Scenario:
    """2 to 10 classes, mixes that flip at once, and demand that stops if no base dropout."""
    random, kind = np.random.default_rng(seed), KINDS[seed % len(KINDS)]

    def spread(low: float, high: float) -> float:
        return math.exp(random.uniform(math.log(low), math.log(high)))

    count, step, size = int(random.integers(2, 11)), spread(0.05, 1.0), spread(0.01, 1e6)
    threshold, lag = random.uniform(0.03, 0.4), spread(0.6, 40)
    capacity = size * step * spread(2, 30)
    spells = np.arange(windows) // int(random.integers(1, windows // 3))
    mixes = random.dirichlet(np.full(count, 0.2), windows)[spells]
    totals = (
        size * random.uniform(0.3, 2.5, windows)[spells] * (random.random(windows) > 0.2)[spells]
    )
    base = np.zeros(count)
    if kind == "base dropout":
        # Steady total demand, and a base dropout within the assumption of docs/guarantee.md.
        totals = np.full(windows, size * random.uniform(0.3, 2.5))
        base = random.random(count) * min(
            threshold * lag / (math.ceil(lag) + 1) / ((windows + 1) * step), 0.2
        )
    slopes = random.random(count) * (random.random(count) > 0.2) * 0.08
    errors = {"dropout_error": random.uniform(0, 0.2), "arrivals_error": random.uniform(0, 0.3)}
    return fairocp.load_scenario(
        {
            "name": kind,
            "horizon": windows * step,
            "seed": seed,
            "service": {
                "max_rate": size,
                "critical_queue": capacity * random.uniform(0.1, 0.9),
                "capacity": capacity,
            },
            "fairness": {"threshold": threshold, "window": lag * step},
            "control": {"decision_window": step, "price_max": 10.0},
            "initial": {"queue": capacity * random.random() * (seed % 3 == 0)},
            "robust": errors if kind == "measurement errors" else {},
            "lookahead": {"horizon": 16 * step, "replan": 12 * step},
            "classes": [
                {
                    "name": f"class {i}",
                    "price_sensitivity": slopes[i],
                    "base_dropout": base[i],
                    "demand": {"rates": totals * mixes[:, i], "interval": step},
                }
                for i in range(count)
            ],
        }
    )


# The powers of time and of money in each key's unit.
UNITS = {
    **dict.fromkeys(["horizon", "window", "decision_window", "replan", "interval"], (1, 0)),
    **dict.fromkeys(["price_hold", "period"], (1, 0)),
    **dict.fromkeys(["max_rate", "demand", "rates", "demand_floor", "arrivals_margin"], (-1, 0)),
    **dict.fromkeys(["admission", "admission_max", "base_dropout", "ceiling"], (-1, 0)),
    **dict.fromkeys(["price", "price_min", "price_max", "midpoint", "price_levels"], (0, 1)),
    "steepness": (0, -1),
    "waiting": (-1, 1),
    "waiting_weight": (-1, 0),
    "unserved": (0, 1),
    "dropout": (0, 1),
    "price_sensitivity": (-1, -1),
    "price_rate_limit": (-1, 1),
    "admission_rate_limit": (-2, 0),
}


def restated(scenario, time, money):
    """The same system, with every time multiplied by `time` and every price by `money`."""

    def convert(key, value):
        if isinstance(value, dict):
            # A balking curve's ceiling is a share.
            same = {"ceiling": value["ceiling"]} if key == "balking" else {}
            return {inner: convert(inner, item) for inner, item in value.items()} | same
        if isinstance(value, tuple) and isinstance(value[0], tuple):
            return [[at * time, rate / time] for at, rate in value]
        if isinstance(value, tuple):
            return [convert(key, item) for item in value]
        if key not in UNITS:
            return value
        of_time, of_money = UNITS[key]
        return value * time**of_time * money**of_money

    return fairocp.load_scenario(
        convert("", scenario.model_dump(exclude_none=True, exclude={"barrier"}))
    )


def midpoint_plant(scenario, controls, substeps=40):
    """Revenue and the worst relative breach for columns of controls, by the midpoint rule."""
    users, service, step = scenario.classes, scenario.service, scenario.control.decision_window
    h, slopes = step / substeps, np.array([[user.price_sensitivity] for user in users])
    state = np.repeat(
        [[user.initial_waiting] for user in users] + [[scenario.initial.queue], [0], [0]],
        controls.shape[1],
        1,
    )
    path = [state]
    for k, (price, alpha) in enumerate(zip(10 * controls[::2], controls[1::2], strict=True)):
        arrivals = np.array([[user.demand.rates[k]] for user in users])

        def change(y, price=price, alpha=alpha, arrivals=arrivals):
            x, inflow = y[:-3], alpha * y[:-3].sum(0)
            served = service.max_rate * np.minimum(y[-3] / service.critical_queue, 1)
            ratio = (slopes * price * x).sum(0) / max(arrivals.sum(), service.max_rate / 100)
            return np.vstack(
                [arrivals - (slopes * price + alpha) * x, inflow - served, ratio, price * inflow]
            )

        for _ in range(substeps):
            path.append(state := state + h * change(state + h / 2 * change(state)))
    queue, spent, revenue = np.array(path).transpose(1, 0, 2)[-3:]
    window, back = scenario.fairness.window, np.arange(len(path)) - scenario.fairness.window / h
    whole, part = np.floor(back.clip(0)).astype(int), back.clip(0)[:, None] % 1
    before = (
        (1 - part) * spent[whole]
        + part * spent[whole + 1]
        + scenario.initial.unfairness * h * back.clip(max=0)[:, None]
    )
    excess = (
        np.maximum(
            queue / service.capacity, (spent - before) / window / scenario.fairness.threshold
        ).max(0)
        - 1
    )
    return revenue[-1], excess.clip(0)


def whole(settings=None, scale=1):
    """`overloaded` with whole users, and `scale` times as many of everything."""
    sizes = {
        "service.max_rate": 6,
        "service.critical_queue": 5,
        "service.capacity": 15,
        "initial.queue": 12,
        "classes.elastic.demand": 7,
        "classes.inelastic.demand": 4,
        "classes.elastic.initial_waiting": 25,
        "classes.inelastic.initial_waiting": 25,
    }
    sizes = {key: size * scale for key, size in sizes.items()}
    return overloaded({"users.kind": "whole", **sizes, **(settings or {})})


def at_corners(relaxation, run):
    """A run in the relaxation's terms: each corner's share, and each class's surplus exposure."""
    found, system, factors = relaxation.reach, run.case.system, surplus_factors(run.case)
    lowest = system.control.price_min
    priced = (run.price - lowest) / np.where(found.prices > lowest, found.prices - lowest, 1)
    admitting = run.admission / np.where(found.admissions, found.admissions, 1)
    shares = {
        corner: [1 - priced, priced][corner.price] * [1 - admitting, admitting][corner.admission]
        for corner in CORNERS
    }
    surpluses = {}
    for i in sorted(range(len(factors)), key=lambda i: len(factors[i])):
        shared = sum(factor * surpluses[j] for j, factor in factors[i].items() if j != i)
        surpluses[i] = run.exposure[:, i] / relaxation.users / system.step - shared
    return shares, surpluses


def fits(run, program=TightRelaxation):
    """Whether the program has a point with this run's shares and exposures, and its objective."""
    relaxation = program(run.case)
    form, (shares, surpluses) = relaxation.form(), at_corners(relaxation, run)
    pinned = []
    if program is TightRelaxation:
        pinned = [(relaxation.share[corner], share, 1e-8) for corner, share in shares.items()]
    pinned += [
        (variables, shares[corner] * surpluses[i], 1e-7)
        for (i, corner), variables in relaxation.surplus.items()
    ]
    for variables, values, give in pinned:
        form.low[variables.columns[:, 0]] = values - give
        form.high[variables.columns[:, 0]] = values + give
    if not run.system.as_in_paper:
        # What such a run loses is not settled by its exposures.
        lost = run.dropped / relaxation.users
        for i, terms in enumerate(relaxation.lost):
            relaxation.model.equal(terms, lost[:, i])
        form = replace(relaxation.form(), low=form.low, high=form.high)
    elastic = form.elastic()
    rows = LinearConstraint(elastic.matrix, elastic.row_low, elastic.row_high)
    closest = milp(-elastic.gain, bounds=(elastic.low, elastic.high), constraints=rows)
    objective = form.gain @ closest.x[: len(form.gain)] * relaxation.money
    return closest.fun < 1e-6 and objective == pytest.approx(run.objective, rel=1e-3, abs=1e-2)


def cohort_exposures(run):
    """∫ x / T_d by cohort, window and class. The first backlog is last."""
    step, windows = run.system.step, run.case.windows
    joining = np.eye(windows + 1, windows)[..., None] * (run.arrived - run.balked)
    waiting, exposures = np.zeros_like(joining[:, 0]), []
    waiting[-1] = run.waiting[0]
    for k in range(windows):
        flow = waiting, joining[:, k], (run.dropout[k] + run.admission[k]) * step, 1.0
        exposures.append(flows.exposure(*flow))
        waiting = flows.waiting(*flow)
    return np.stack(exposures, axis=1)


def cohort_columns(run, program):
    """What each cohort of a run earns, and what it adds to each row of the program for a quote."""
    system, windows, costs = run.system, np.arange(run.case.windows), run.system.costs
    exposure = cohort_exposures(run)[:-1] * system.step
    admitted = exposure.sum(2) * run.admission
    lost = exposure * run.dropout
    lost[windows, windows] += run.balked
    spent = costs.waiting * exposure.sum((1, 2)) + costs.dropout * lost.sum((1, 2))
    harm = exposure * (run.dropout + system.fairness.waiting_weight) * program.queued
    harm[windows, windows] += run.balked
    spent += costs.unserved * ((run.arrived - lost.sum(1)).sum(1) - admitted.sum(1))
    columns = np.zeros((len(windows), len(program.frame.row_high) + 1))
    columns[:, program.admission_rows] = admitted / program.users
    columns[:, program.loss_rows] = harm / program.users

    gates, backlogs = run.admission * system.step, run.waiting[:-1].sum(1)
    for k in windows:
        later = gates[k + 1 : k + 1 + program.cohorts.together]
        unserved = flows.survival(gates[k])[1] * np.exp(later - later.cumsum())
        columns[k, program.order_rows[k]] = -unserved.sum()
        offer = Offers.at(system, run.price[k : k + 1], backlogs[k : k + 1])
        for rows, entries in program.postings(offer):
            columns[k, rows[k]] += np.broadcast_to(entries, (len(windows), 1, 1))[k, 0, 0]
    return (run.price * admitted.sum(1) - spent) / program.money, columns[:, :-1]


def fits_its_program(run, tight):
    """The same for any users. Under a quote, the cohorts must leave room for the first backlog."""
    if not run.system.quoted:
        return fits(run, TightRelaxation if tight and run.system.as_in_paper else Relaxation)
    program = QuoteProgram(run.case, rate_limits=tight)
    frame, (gains, columns) = program.frame, cohort_columns(run, program)
    rows = LinearConstraint(frame.matrix, frame.row_low, frame.row_high - columns.sum(0) + 1e-9)
    best = milp(-frame.gain, bounds=(frame.low, frame.high), constraints=rows)
    return best.success and gains.sum() - best.fun >= run.objective / program.money - 1e-6
