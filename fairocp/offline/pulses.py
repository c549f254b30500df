"""Pulse rules: cheap feedback rules, run side by side on a rough model and bred, to give Ipopt a good start.

A rule keeps the gate shut until the service queue has fallen to its `trigger`, then refills it at the highest price
up to its `level` that the fairness budget allows, provided that is at least `patience` times the level. With a
small backlog it simply admits everyone. While it waits it charges enough to spend what is left of the budget after
`thrift` times the cost of the pulses to come, because a smaller backlog makes those pulses cheaper. It spends no
more than `pace` times the even share of the budget, averaged since its last rest.
"""

import math
from collections.abc import Callable
from typing import Any, NamedTuple

import numpy as np
from scipy.special import exprel

from fairocp.arrays import Array
from fairocp.problems.ledger import Ledger
from fairocp.scenario.system import Case

# The columns are trigger, level, patience, thrift, pace and depth, each mapped from [0, 1].
SEEDS = np.array(
    [
        [1.0, 1.0, 0.0, 1.0, 1.0, 1.0],
        [0.5, 1.0, 0.0, 1.0, 1.0, 1.0],
        [0.5, 1.0, 0.9, 0.3, 1.0, 1.0],
        [0.5, 1.0, 1.0, 1.0, 0.1, 0.2],
        [1.0, 0.0, 0.0, 1.0, 1.0, 1.0],
    ]
)


class Schedules(NamedTuple):
    """A column for each rule."""

    prices: Array
    admissions: Array
    scores: Array


def simulate(case: Case, rules: Array, ledger: Ledger, backlog_cost: Array) -> Schedules:
    """Run rules from the case's start. The score is revenue, less the backlog's cost and a fine for any breach."""
    system, control, count = case.system, case.system.control, len(rules)
    step, capacity, threshold = system.step, system.capacity, min(system.threshold, 1e12)
    knee = min(system.critical_queue, capacity)
    trigger = np.interp(rules[:, 0], [0, 0.5, 0.9], [0, knee, 1.01 * capacity])
    level = control.price_min + np.minimum(1.25 * rules[:, 1], 1) * (control.price_max - control.price_min)
    patience, thrift = np.minimum(1.1 * rules[:, 2], 0.999), 0.8 / np.maximum(1 - rules[:, 3], 1e-9)
    refill = threshold / system.lag * (0.9 + rules[:, 4:5] / np.maximum(1 - rules[:, 4:5], 1e-3))
    depth = threshold * rules[:, 5:6] ** 2 + refill
    grid, table = system.dropout_table(2 if system.linear else 41)
    members = np.arange(count)

    def rates_at(price: Array) -> Array:
        at = (price - grid[0]) / (grid[1] - grid[0] or 1.0)
        below = np.minimum(at.astype(int), len(grid) - 2)
        return table[below] + (at - below)[:, None] * (table[below + 1] - table[below])

    def affordable(costs: Array, budget: Array) -> Array:
        """The highest price whose cost (rule, index, price) is within every index's budget."""
        excess = (costs - budget[..., None]).max(1)
        below = np.clip((excess <= 0).sum(1) - 1, 0, len(grid) - 2)
        low, high = excess[members, below], excess[members, below + 1]
        return grid[below] + (grid[1] - grid[0]) * np.clip(-low / np.maximum(high - low, 1e-300), 0, 1)

    past, back = ledger.remaining(), math.ceil(system.lag)
    early, late = back - system.lag, 1 - back + system.lag
    waiting, queue = np.tile(system.initial_waiting, (count, 1)), np.full(count, system.initial.queue)
    spent = np.zeros((case.windows + 1, count, len(past)))
    tokens, scores, breach = depth + spent[0], np.zeros(count), np.zeros(count)
    prices, admissions = np.zeros((2, case.windows, count))
    price: Any = system.initial.price
    admission: Any = system.initial.admission
    at_level = rates_at(level)
    for k, (arrivals, rate) in enumerate(zip(case.arrivals, case.service_rates.tolist(), strict=True)):
        weights = case.weights[k] / system.fairness_window
        room = threshold - spent[k]
        for ago, share in ((k + 1 - back, late), (k + 2 - back, early)):
            room = room + share * (spent[min(ago, k)] if ago >= 0 else -past[:, ago + back])
        budget = np.minimum(room, tokens)

        space = capacity - queue + step * rate * min(capacity / system.critical_queue, 1)
        pool = waiting + arrivals * (step / 2)
        reach = (pool * exprel(-at_level * step)).sum(1) * step + 1e-300
        fill = -np.log1p(-np.minimum(space.clip(0) / reach * step, 1 - 1e-9)) / step
        wanted = np.minimum(fill, control.admission_max)
        exposure = pool * (step * exprel(-(at_level + wanted[:, None]) * step))
        costs = (exposure[:, None] * weights) @ table.T
        offer = np.minimum(affordable(costs, budget), level)
        opens = ((fill >= control.admission_max) | (queue <= trigger)) & (offer >= patience * level)

        burst = np.minimum(control.admission_max * reach, np.maximum(capacity - trigger, 0) + rate * step) + 1e-300
        pulses = rate * system.fairness_window / burst
        spare = threshold - (thrift * pulses)[:, None] * ((exposure * at_level) @ weights.T)
        resting = affordable(costs, np.minimum(spare / system.lag, budget))
        price = _within(np.where(opens, offer, resting), price, system.largest_moves[0])
        admission = _within(wanted * opens, admission, system.largest_moves[1])

        dropout = rates_at(price)
        drain = (dropout + admission[:, None]) * step
        kept = exprel(-drain)
        exposure = step * (waiting * kept + arrivals * (step / 2) * exprel(-drain * (2 / 3)))
        waiting = waiting * (1 - drain * kept) + arrivals * step * kept
        admitted, cost = admission * exposure.sum(1), (exposure * dropout) @ weights.T
        fade = rate / system.critical_queue * step
        slow = queue * math.exp(-fade) + admitted * exprel(-fade)
        queue = np.maximum(queue + admitted - rate * step, slow)
        spent[k + 1], tokens = spent[k] + cost, np.minimum(tokens - cost + refill, depth)
        breach += (queue / capacity - 1.01).clip(0) + (cost - room - 0.003 * threshold).max(1).clip(0)
        queue = np.minimum(queue, capacity)
        prices[k], admissions[k] = price, admission
        scores += price * admitted
    return Schedules(prices, admissions, scores / (1 + 10 * breach) - waiting @ backlog_cost)


def _within(wanted: Array, before: Array | float | None, move: float) -> Array:
    return wanted if before is None or move == math.inf else wanted.clip(before - move, before + move)


def breed(
    case: Case,
    generations: int,
    *,
    size: int = 96,
    ledger: Ledger | None = None,
    backlog_cost: Array | None = None,
    parents: Array = SEEDS,
    stop: Callable[[], bool] = lambda: False,
) -> tuple[Schedules, Array]:
    """The last generation's schedules and rules, best first. The same input always gives the same output."""
    random = np.random.default_rng(0)
    ledger = ledger or Ledger(case.system, len(case.system.support))
    cost = np.zeros(case.arrivals.shape[1]) if backlog_cost is None else backlog_cost
    for generation in range(generations):
        children = parents[random.integers(len(parents), size=size - len(parents))]
        spread = random.choice([0.0, 0.03, 0.1, 0.5], children.shape) / (1 + generation / 2)
        rules = np.vstack([parents, (children + spread * random.standard_normal(children.shape)).clip(0, 1)])
        schedules = simulate(case, rules, ledger, cost)
        order = np.argsort(-schedules.scores, kind="stable")
        parents = rules[order[: size // 12]]
        if stop():
            break
    return Schedules(*(field[..., order] for field in schedules)), parents
