"""Random scenarios at the edges of the guarantee's assumptions, and sensors at their worst.

Every scenario meets the assumptions of docs/guarantee.md, most of them only just. Assumption 4 is
about the backlog at the lowest price. It is first drawn for a run that admits all that it can, and
is drawn again if a controller's own backlog breaks it.
"""

import dataclasses
import functools
import itertools
import math
from collections.abc import Callable
from typing import Any

import numpy as np
import pandas as pd
from scipy import stats
from scipy.optimize import brentq
from scipy.special import expit, exprel

import fairocp

KINDS = (
    "no base dropout",
    "base dropout",
    "base dropout, demand under the floor",
    "base dropout, measurement errors",
    "measurement errors",
)
COUNTINGS = (("aggregate", True), ("worst_user", False), ("worst_user", True))
"""Beyond the paper's index: a measure, and whether waiting counts."""
INSIDE = 1 - 1e-9
"""How close to an edge a draw comes."""


@dataclasses.dataclass(frozen=True)
class Trial:
    """A scenario, and what a controller is told of it in each window."""

    scenario: fairocp.Scenario
    told_arrivals: np.ndarray
    dropout_factors: np.ndarray
    tells_arrived: bool
    base_loss: "BaseLoss | None" = None


class Misinformed:
    """A controller behind a trial's sensors."""

    observes_classes = True  # So that it is given exact measurements to distort.

    def __init__(self, trial: Trial, controller: fairocp.Controller) -> None:
        self.trial, self.controller = trial, controller

    def step(self, seen: fairocp.Observation) -> fairocp.Decision:
        k = round(seen.time / self.trial.scenario.control.decision_window)
        of_rate, of_total = self.trial.dropout_factors[k]
        told = fairocp.Observation(
            time=seen.time,
            queue=seen.queue,
            waiting=seen.waiting,
            dropout_rate=seen.dropout_rate * of_rate,
            dropped=seen.dropped * of_total,
            arrival_rate=self.trial.told_arrivals[k],
            arrived=seen.arrived if self.trial.tells_arrived else None,
            service_rate=seen.service_rate,
            balked=seen.balked * of_total if self.trial.tells_arrived else None,
            waited=seen.waited if self.trial.tells_arrived else None,
        )
        return self.controller.step(told)


class Hostile:
    """A policy that tries to break the limits, in spells of one tactic each."""

    def __init__(self, scenario: fairocp.Scenario) -> None:
        self.control = scenario.control
        self.random = np.random.default_rng(int(1e6 * scenario.fairness.threshold))
        self.left = 0

    def step(self, seen: fairocp.Observation) -> fairocp.Decision:
        if not self.left:
            self.left, self.tactic = self.random.integers(1, 15), self.random.integers(7)
        self.left -= 1
        shares = [
            (1, 1),  # Take all.
            (1, 0),  # Drive a growing backlog away.
            (0, 0),  # Store up a backlog.
            (0, 1),  # Flood the service.
            (self.left % 2, 1 - self.left % 2),
            self.random.random(2),
            self.random.choice([math.nan, math.inf, -1, 2], 2),
        ][self.tactic]
        highest = self.control.price_max, self.control.admission_max
        return fairocp.Decision(*np.multiply(shares, highest).astype(np.float32))


class Draws:
    def __init__(self, seed: int, windows: int) -> None:
        self.random, self.windows = np.random.default_rng(seed), windows

    def spread(self, low: float, high: float) -> float:
        """Even on a logarithmic scale."""
        return math.exp(self.random.uniform(math.log(low), math.log(high)))

    def sometimes(self, chance: float) -> bool:
        return bool(self.random.random() < chance)

    def in_spells(self, values: np.ndarray) -> np.ndarray:
        """The values, each held for the same random number of windows."""
        length = int(self.random.integers(1, self.windows // 2 + 1))
        return values[np.arange(self.windows) // length]

    def signs(self) -> np.ndarray:
        """±1 in spells. The worst is to be hopeful while spending, and gloomy when paying."""
        alternating = (-1.0) ** np.arange(self.windows) * self.random.choice([-1, 1])
        return self.in_spells(alternating) * INSIDE


def _total_demand(draws: Draws, kind: str, floor: float, swing: float) -> np.ndarray:
    """In units of the typical rate. With base dropout, max(K, K_floor) jumps by the whole swing."""
    random, windows = draws.random, draws.windows
    if not kind.startswith("base dropout"):
        return draws.in_spells(random.uniform(0.3, 2.5, windows) * (random.random(windows) > 0.2))
    high = draws.signs() > 0
    if "floor" in kind:
        return floor * np.where(high, swing * INSIDE, random.choice([0, 0.02, 0.5]))
    return random.uniform(0.5, 2) * np.where(high, swing * INSIDE, 1)


def _own_balking(steady: float, half: float, top: float, price: float, backlog: float) -> float:
    """A curve that is no logistic: some balk at any price, and more as the backlog grows."""
    at_any_price = steady * (1 + backlog / (backlog + half)) / 2
    return at_any_price + (1 - at_any_price) * (price / top) ** 2


@dataclasses.dataclass(frozen=True)
class BaseLoss:
    """Assumption 4, written apart from the guard. Arrays have an entry for each window.

    `queues` have two rows: the backlog, and a trickle from which nobody gives up.
    """

    scenario: dict[str, Any]
    most: np.ndarray
    least: np.ndarray
    """With `most`, the bounds on K above the line and below."""
    service: np.ndarray

    def ceiling(self) -> float:
        limit, control, classes = map(self.scenario.get, ("fairness", "control", "classes"))
        lag = limit["window"] / control["decision_window"]
        budget, windows = limit["threshold"] * lag, math.ceil(lag * (1 - 1e-10)) + 1
        weight = limit["waiting_weight"]
        base = max(user["base_dropout"] for user in classes) + weight
        curves = [user["balking"] for user in classes if "balking" in user]
        if curves or weight or base * limit["window"] > limit["threshold"]:
            balking = max((curve(0.0, 0.0) for curve in curves if callable(curve)), default=0.0)
            spare = budget - 1.25 * windows * (balking + base / control["admission_max"])
            most = math.inf if weight or limit["measure"] == "worst_user" else 1
            budget -= max(min(budget / 5, most, spare), 0)
        return budget / windows

    def left(self, waiting: float, arrivals: float, rate: float) -> float:
        """In a queue after a window at this admission rate, if nobody gives up."""
        step = self.scenario["control"]["decision_window"]
        return waiting * math.exp(-rate * step) + arrivals * step * exprel(-rate * step)

    def after(self, k: int, queues: np.ndarray, arrivals: float) -> list[float]:
        """The queues that the safest action leaves in window k."""
        control, service = self.scenario["control"], self.scenario["service"]
        (waiting, trickle), rate = queues, control["admission_max"]
        inflow = 0.9 * self.service[k] * min(service["capacity"] / service["critical_queue"], 1)

        def excess(rate: float) -> float:
            return rate * max(waiting, self.left(waiting, self.most[k], rate)) - inflow

        if "admission_rate_limit" in control:
            rate = 0.0
        elif excess(rate) > 0:
            rate = brentq(excess, 0, rate, xtol=1e-300)
        return [self.left(waiting, arrivals, rate), self.left(trickle, 1.0, rate)]

    def queues_in(self, run: pd.DataFrame) -> np.ndarray:
        trickle = [0.0]
        for rate in run["admission"][:-1]:
            trickle.append(self.left(trickle[-1], 1.0, rate))
        return np.array([run.filter(regex="^waiting_").sum(axis=1), trickle])

    def peaks(self, queues: np.ndarray) -> np.ndarray:
        ends = [self.after(k, both, self.most[k]) for k, both in enumerate(queues.T)]
        return np.maximum(queues, np.transpose(ends))

    def excess(self, queues: np.ndarray, peaks: np.ndarray) -> np.ndarray:
        """How far c is over its ceiling."""
        waiting, limit = queues[0], self.scenario["fairness"]
        dropout = balking = np.zeros(len(waiting))
        for user in self.scenario["classes"]:
            rates = user["base_dropout"] + user.get("backlog_sensitivity", 0) * waiting
            dropout = np.maximum(dropout, rates)
            if callable(curve := user.get("balking")):
                balking = np.maximum(balking, curve(0.0, waiting))
            elif curve:
                rise = curve["steepness"] * curve["backlog_cost"] * waiting
                middle = curve["steepness"] * curve["midpoint"]
                share = (expit(rise - middle) - expit(-middle)) / expit(middle)
                balking = np.maximum(balking, curve["ceiling"] * share)
        per_wait = dropout + limit["waiting_weight"]
        if limit["measure"] == "worst_user":
            return balking + per_wait * peaks[1] - self.ceiling()
        error = self.scenario["robust"]["dropout_error"]
        ratios = (balking * self.most + per_wait * peaks[0]) / self.least
        return (1 + error) / (1 - error) * ratios - self.ceiling()

    def bring_to_the_edge(self, scale_by: Callable[[float], None], queues: np.ndarray) -> None:
        peaks = self.peaks(queues)

        def excess(size: float) -> float:
            scale_by(size)
            return self.excess(queues, peaks).max()

        scale_by(brentq(excess, 0, 1e6, xtol=1e-300, maxiter=500) * INSIDE)
        if self.scenario["initial"]["unfairness"]:
            self.scenario["initial"]["unfairness"] = self.ceiling() * INSIDE


def _impatience(draws: Draws, scenario: dict[str, Any], rate: float) -> Callable[[float], None]:
    """Returns what sets the base dropout, in units of `rate`."""
    classes = scenario["classes"]
    shares = np.maximum(draws.random.random(len(classes)), draws.random.random(len(classes)) < 0.5)

    def scale_by(size: float) -> None:
        for user, share in zip(classes, shares, strict=True):
            user["base_dropout"] = size * share * rate

    return scale_by


def _let_them_see(
    draws: Draws, scenario: dict[str, Any], rate: float, largest: float
) -> Callable[[float], None]:
    """Add balking, impatience of the backlog or a quote. Returns what sets their base loss."""
    random, spread, sometimes = draws.random, draws.spread, draws.sometimes
    control, classes = scenario["control"], scenario["classes"]
    top, balks, quoted = control["price_max"], sometimes(0.8), sometimes(0.4)
    control["charge"] = "quoted" if quoted else "at_admission"
    for user in classes:
        if quoted:
            user.pop("dropout", None)
            user["price_sensitivity"] = 0.0
    shapes = [
        {
            "kind": "logistic",
            "midpoint": top * spread(0.1, 3),
            "steepness": spread(1, 20) / top,
            "ceiling": min(spread(0.05, 2), 1),
        }
        for _ in classes
    ]
    # What each class has of base dropout, impatience, a backlog cost, and a curve of its own.
    shares = random.random((len(classes), 4)) * (
        random.random((len(classes), 4)) < [0.7, 0.5, 0.5, 0.15]
    )
    shares[0, 1] += 0.01

    def scale_by(size: float) -> None:
        for user, shape, (base, impatience, cost, own) in zip(
            classes, shapes, size * shares, strict=True
        ):
            user["base_dropout"] = base * rate
            user["backlog_sensitivity"] = impatience * rate / largest
            if balks and own:
                user["balking"] = functools.partial(_own_balking, min(own, 1), largest / 3, top)
            elif balks:
                user["balking"] = {**shape, "backlog_cost": cost * top / largest}

    return scale_by


def draw_trial(
    seed: int,
    windows: int = 30,
    *,
    seeing: bool = False,
    counting: bool = False,
    queues: np.ndarray | float = 0.0,
) -> Trial:
    """Rates are drawn per decision window and per typical demand, and then given units.

    `seeing` users balk, mind the backlog or hold a quote. A `counting` limit is one of
    `COUNTINGS`. Assumption 4 holds up to these `queues` too.
    """
    draws, kind = Draws(seed, windows), KINDS[seed % len(KINDS)]
    random, spread, sometimes = draws.random, draws.spread, draws.sometimes
    measure, weighs = COUNTINGS[seed % len(COUNTINGS)] if counting else ("aggregate", False)
    step, size, price_max = spread(1e-4, 1e4), spread(0.01, 1e6), spread(0.1, 1e4)
    count, threshold = int(random.integers(1, 6)), spread(0.002, 0.3)
    # A reserve is tried hardest by a long T_I, whose whole budget is spent in its first windows.
    lag = random.uniform(0.4, 0.9) * windows if sometimes(0.6) else spread(0.4, 0.4 * windows)
    lag = math.ceil(lag) if sometimes(0.4) else lag
    swing = random.choice([1.0, 1.2, 2.0, 5.0]) / INSIDE
    floor = 1.0 if "floor" in kind else spread(0.005, 0.5)
    totals = _total_demand(draws, kind, floor, swing)
    backlog = spread(0.1, 3 if "floor" in kind else 1e4) * sometimes(0.85)

    dropout_error = arrivals_error = margin = 0.0
    if "errors" in kind:
        dropout_error, arrivals_error, margin = random.uniform(0, 0.5, 3) * (random.random(3) < 0.7)
    signs = draws.signs()
    told = np.maximum(totals + margin * signs, 0) / (1 - arrivals_error * signs)
    factors = 1 + dropout_error * np.column_stack([draws.signs(), draws.signs()])

    least = np.maximum(told * (1 - arrivals_error) - margin, floor)
    most = told * (1 + arrivals_error) + margin
    fastest = spread(2, 8) if sometimes(0.04) else spread(0.01, 0.5)
    rises = fastest * random.random(count) * (random.random(count) > 0.2)

    # A slow service lets the backlog grow, and one that keeps up makes the reserve smallest.
    service = np.full(windows, spread(1e-3, 1e3) if sometimes(0.15) else spread(0.05, 10))
    if sometimes(0.2):
        service *= np.append(1, draws.in_spells(random.choice([0, 1, 30], windows))[1:])
    capacity, admission_max = spread(2, 30), spread(0.02, 3)
    control = {
        "decision_window": step,
        "price_max": price_max,
        "admission_max": admission_max / step,
    }
    if sometimes(0.15):
        control["price_rate_limit"] = price_max * spread(0.02, 0.5) / step
        control["admission_rate_limit"] = admission_max * spread(0.02, 0.5) / step**2

    def profile(rates: np.ndarray) -> dict[str, Any]:
        return {"rates": rates * size / step, "interval": step}

    mixes = draws.in_spells(random.dirichlet(np.full(count, 0.2), windows))
    starts = backlog * size * random.dirichlet(np.full(count, 0.3))
    classes = [
        {
            "name": f"class {i}",
            "price_sensitivity": rises[i] / step / price_max,
            "demand": profile(totals * mixes[:, i]),
            "initial_waiting": starts[i],
        }
        for i in range(count)
    ]
    if sometimes(0.05):
        del classes[0]["price_sensitivity"]
        classes[0]["dropout"] = {
            "kind": "logistic",
            "midpoint": price_max * random.random(),
            "steepness": spread(2, 20) / price_max,
            "ceiling": fastest / step,
        }
    scenario = {
        "name": kind,
        "horizon": windows * step,
        "service": {
            "max_rate": profile(service),
            "critical_queue": capacity * size * random.uniform(0.1, 1.2),
            "capacity": capacity * size,
        },
        "fairness": {
            "threshold": threshold,
            "window": lag * step,
            "demand_floor": floor * size / step,
            "measure": measure,
            "waiting_weight": 0.0,
        },
        "control": control,
        "initial": {
            "queue": capacity * size * random.choice([0, random.random(), 1]),
            "unfairness": threshold * random.choice([0, 0, 1]),
        },
        "robust": {
            "dropout_error": dropout_error,
            "arrivals_error": arrivals_error,
            "arrivals_margin": margin * size / step,
            "demand_swing": swing,
        },
        "lookahead": {"horizon": 12 * step, "replan": 8 * step},
        "classes": classes,
    }
    tells_arrived = sometimes(0.3)
    if sometimes(0.15):
        control["price_hold"] = step * int(random.integers(2, 9))
    if sometimes(0.15):
        control["price_levels"] = [0.0, *(price_max * random.random(random.integers(1, 5)))]
    if sometimes(0.1):
        scenario["costs"] = {
            "waiting": price_max * spread(1e-3, 1) / step,
            "dropout": price_max * random.random(),
        }

    base_loss = BaseLoss(scenario, *(rates * size / step for rates in (most, least, service)))
    safest = [[backlog * size, 0.0]]
    for k, arrivals in enumerate(totals[:-1] * size / step):
        safest.append(base_loss.after(k, safest[-1], arrivals))
    assumed = np.maximum(np.transpose(safest), queues)
    largest = assumed[0].max() + least.min() * size
    rate = least.min() * size / step / largest
    if measure == "worst_user":
        rate = 1 / (assumed[1].max() + step)
    if seeing:
        scale_users = _let_them_see(draws, scenario, rate, largest)
    else:
        scale_users = _impatience(draws, scenario, rate)
    weight = spread(0.1, 100) if weighs else 0.0

    def scale_by(size: float) -> None:
        scale_users(size)
        scenario["fairness"]["waiting_weight"] = size * weight * rate

    scale_by(0.0)
    if kind.startswith("base dropout"):
        base_loss.bring_to_the_edge(scale_by, assumed)
    loaded = fairocp.load_scenario(scenario)
    return Trial(loaded, told * size / step, factors, tells_arrived, base_loss)


def _let_whole_users_see(draws: Draws, scenario: dict[str, Any], peak: float) -> None:
    """Add balking, a quote, impatience or a room gate. `peak` is the highest arrival rate."""
    random, spread, sometimes = draws.random, draws.spread, draws.sometimes
    control, service, limit = scenario["control"], scenario["service"], scenario["fairness"]
    step, top = control["decision_window"], control["price_max"]
    room, quoted = sometimes(0.6), sometimes(0.4)
    balks = quoted or not room or sometimes(0.6)
    control["charge"] = "quoted" if quoted else "at_admission"
    if room:
        scenario["users"]["gate"] = "room"
        control["admission_max"] = spread(0.3, 100) / step
    # The lowest price must be safe, so impatient users get a service that keeps up, and a limit
    # that a few of them cannot pass.
    impatient = limit["threshold"] * limit["window"] * peak > 25 and sometimes(0.8)
    if impatient:
        limit["demand_floor"] = peak / 5  # Or one dropout in an empty spell would pass θ.
        service["max_rate"] = peak * random.uniform(1, 1.5)
        service["capacity"] = max(service["capacity"], math.ceil(4 * service["max_rate"] * step))
        service["critical_queue"] = service["capacity"] * random.uniform(0.1, 0.5)
    patience = min(control["admission_max"], 1 / step) * limit["threshold"] / 8 * impatient
    usual_backlog = peak * (1 / control["admission_max"] + step)
    for user in scenario["classes"]:
        base, of_backlog, cost = random.random(3) * (random.random(3) < [0.8, 0.4, 0.4])
        user["base_dropout"] = base * patience
        user["backlog_sensitivity"] = of_backlog * patience / usual_backlog
        if quoted or (balks and sometimes(0.4)):
            user["price_sensitivity"] = 0.0
        if balks:
            user["balking"] = {
                "kind": "logistic",
                "midpoint": top * spread(0.4, 2),
                "steepness": spread(4, 20) / top,
                "backlog_cost": cost * impatient * top * limit["threshold"] / 8 / usual_backlog,
            }


def draw_whole(seed: int, windows: int = 200, *, seeing: bool = False) -> fairocp.Scenario:
    """Whole users, from a few to thousands in a fairness window, whose mix flips at once.

    `seeing` users balk, hold a quote or pass a room gate, and many are impatient.
    """
    draws = Draws(seed, windows)
    random, spread, sometimes = draws.random, draws.spread, draws.sometimes
    step, size, price_max = spread(1e-3, 1e3), spread(0.5, 100), spread(0.1, 1e3)
    count, threshold, lag = int(random.integers(1, 6)), spread(0.03, 0.4), spread(0.7, 60)
    totals = draws.in_spells(random.uniform(0.5, 2.5, windows) * (random.random(windows) > 0.15))
    base = np.zeros(count)
    if sometimes(0.25):
        # Even if nobody were admitted, base dropout alone would use a fifth of θ.
        totals = np.full(windows, random.uniform(0.5, 2.5))
        base = random.random(count) * threshold / 5 / windows
    mixes = draws.in_spells(random.dirichlet(np.full(count, 0.2), windows))
    rises = spread(0.02, 1) * random.random(count) * (random.random(count) > 0.2)
    capacity = math.ceil(size * spread(2, 30))
    control = {"decision_window": step, "price_max": price_max}
    control["admission_max"] = spread(0.05, 1) / step
    if sometimes(0.15):
        control["price_rate_limit"] = price_max * spread(0.02, 0.5) / step
    if sometimes(0.15):
        control["price_hold"] = step * int(random.integers(2, 9))
    if sometimes(0.15):
        control["price_levels"] = [0.0, *(price_max * random.random(3))]
    errors = {"dropout_error": random.uniform(0, 0.2), "arrivals_error": random.uniform(0, 0.3)}
    classes = [
        {
            "name": f"class {i}",
            "price_sensitivity": rises[i] / step / price_max,
            "base_dropout": base[i] / step,
            "demand": {"rates": totals * mixes[:, i] * size / step, "interval": step},
        }
        for i in range(count)
    ]
    scenario = {
        "horizon": windows * step,
        "seed": seed,
        "users": {"kind": "whole"},
        "service": {
            "max_rate": size / step,
            "critical_queue": capacity * random.uniform(0.1, 0.9),
            "capacity": capacity,
        },
        "fairness": {"threshold": threshold, "window": lag * step},
        "control": control,
        "initial": {"queue": int(random.integers(capacity + 1))},
        "robust": errors if sometimes(0.2) else {},
        "lookahead": {"horizon": 24 * step, "replan": 16 * step},
        "offline": {"effort": 0.01},
        "classes": classes,
    }
    if seeing:
        _let_whole_users_see(draws, scenario, max(totals.max(), 0.5) * size / step)
    return fairocp.load_scenario(scenario)


def draw_swinging(seed: int, windows: int = 200) -> fairocp.Scenario:
    """Whole users whose demand swings by all of `demand_swing`, while a long backlog drops out.

    θ is the least at which the lowest price alone is over it at a tenth of the risk.
    """
    random = np.random.default_rng([seed, 25])
    swing, spell = int(random.integers(2, 5)), int(random.integers(1, 4))
    backlog, dropouts, low, risk = 10**6, random.uniform(5, 40), 30, 0.01
    # A fairness window has a spell of each demand, and a user weighs `swing` times more in one.
    counts, each_spell = np.arange(400), stats.poisson(1.02 * dropouts * spell)
    allowed = next(
        most
        for most in itertools.count(round(dropouts * spell * (1 + swing)))
        if each_spell.pmf(counts) @ each_spell.sf(most - swing * counts) < risk / 10
    )
    user = {
        "name": "waiting",
        "demand": {"rates": [swing * low, low] * math.ceil(windows / 2 / spell), "interval": spell},
        "price_sensitivity": dropouts * swing / 10 / backlog,
        "base_dropout": dropouts / backlog,
        "initial_waiting": backlog,
    }
    scenario = {
        "horizon": windows,
        "seed": seed,
        "users": {"kind": "whole", "risk": risk},
        "service": {"max_rate": 25, "critical_queue": 5, "capacity": 100},
        "fairness": {
            "threshold": (allowed + 0.01) / (2 * spell * swing * low),
            "window": 2 * spell,
        },
        "control": {"decision_window": 1, "price_max": 10, "admission_max": 0.1},
        "robust": {"demand_swing": swing},
        "classes": [user],
    }
    return fairocp.load_scenario(scenario)
