"""Breeding feedback rules on the rough plant, to give Ipopt a good start."""

from collections.abc import Callable
from typing import NamedTuple

import numpy as np

from fairocp.arrays import Array
from fairocp.problems.ledger import Ledger
from fairocp.scenario.system import Case
from fairocp.search.rules import Pulses, Waves
from fairocp.search.surrogate import RoughPlant

POPULATION = 96
PARENTS = 8

Family = type[Pulses] | type[Waves]


class Bred(NamedTuple):
    """The best rule's schedule, and the best rules, from which a later breeding may go on."""

    prices: Array
    admissions: Array
    parents: Array


def families(case: Case) -> dict[str, Family]:
    """The rules that are worth trying here, by name."""
    return (
        {"pulse rule": Pulses, "wave rule": Waves}
        if case.system.rate_limited
        else {"pulse rule": Pulses}
    )


def breed(
    case: Case,
    family: Family,
    generations: int,
    *,
    ledger: Ledger | None = None,
    parents: Array | None = None,
    stop: Callable[[], bool] = lambda: False,
) -> Bred:
    """A rule's score is its revenue, fined for any breach. The same input always gives the same output."""
    random = np.random.default_rng(0)
    ledger = ledger or Ledger(case.system, len(case.system.support))
    parents = family.SEEDS if parents is None else np.vstack([parents, family.SEEDS])
    schedules = np.zeros((case.windows, 2, POPULATION))
    for generation in range(generations):
        children = parents[random.integers(len(parents), size=POPULATION - len(parents))]
        spread = random.choice([0.0, 0.03, 0.1, 0.5], children.shape) / (1 + generation / 2)
        genes = np.vstack(
            [parents, (children + spread * random.standard_normal(children.shape)).clip(0, 1)]
        )
        plant = RoughPlant(case, ledger, POPULATION)
        rule = family(plant, genes)
        for k in range(case.windows):
            plant.open(k)
            plant.hold(*rule())
            schedules[k] = plant.price, plant.admission
        order = np.argsort(-plant.revenue / (1 + 10 * plant.breach), kind="stable")
        parents = genes[order[:PARENTS]]
        if stop():
            break
    return Bred(schedules[:, 0, order[0]], schedules[:, 1, order[0]], parents)
