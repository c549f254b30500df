"""A random search for the best settings of a feedback rule, to give Ipopt a good start.

Each round tries many settings on the surrogate, keeps the best few, and perturbs those for the next
round. The same input always gives the same output. See docs/offline.md.
"""

from collections.abc import Callable
from typing import NamedTuple

import numpy as np

from fairocp.arrays import Array
from fairocp.model.ledger import Ledger
from fairocp.model.system import Case
from fairocp.search.rules import Pulses, Waves
from fairocp.search.surrogate import Surrogate

POPULATION = 96
"""Rules in a round. With fewer, a round often finds nothing better than the last."""
ELITE = 8
"""The rules that are kept from one round to the next."""
STEP_SIZES = [0.0, 0.03, 0.1, 0.5]
"""Each setting moves by one of these, so that a round both refines and explores."""
BREACH_PENALTY = 10
"""A breach of 10% of a limit halves a rule's score, which is more than it could gain."""

Family = type[Pulses] | type[Waves]


class Tuned(NamedTuple):
    """The best rule's schedule, and the best settings, from which a later search may go on."""

    prices: Array
    admissions: Array
    elite: Array
    score: float


def families(case: Case) -> dict[str, Family]:
    """The rules that are worth trying here, by name."""
    if case.system.posting.hold > 1:
        return {}
    if case.system.rate_limited:
        return {"pulse rule": Pulses, "wave rule": Waves}
    return {"pulse rule": Pulses}


def tune(
    case: Case,
    family: Family,
    rounds: int,
    *,
    ledger: Ledger | None = None,
    elite: Array | None = None,
    stop: Callable[[], bool] = lambda: False,
) -> Tuned:
    """The rule of this family with the best objective, after a penalty for any breach."""
    random = np.random.default_rng(0)
    ledger = ledger or Ledger(case.system)
    elite = family.SEEDS if elite is None else np.vstack([elite, family.SEEDS])
    plant = Surrogate(case, ledger, POPULATION)
    prices, admissions = controls = np.zeros((2, case.windows, POPULATION))
    for done in range(rounds):
        population = np.vstack([elite, _perturbed(elite, random, cooling=1 + done / 2)])
        plant.restart(POPULATION)
        family(plant, population).run(controls)
        batch = plant.batch
        scores = batch.revenue / (1 + BREACH_PENALTY * batch.breach) - plant.costs()
        ranking = np.argsort(-scores, kind="stable")
        elite = population[ranking[:ELITE]]
        if stop():
            break
    best = ranking[0]
    return Tuned(
        prices[:, best].copy(), plant.rates_of(admissions[:, best]), elite, float(scores[best])
    )


def _perturbed(elite: Array, random: np.random.Generator, cooling: float) -> Array:
    """Enough perturbed copies of the elite to fill the population."""
    copies = elite[random.integers(len(elite), size=POPULATION - len(elite))]
    sizes = random.choice(STEP_SIZES, copies.shape) / cooling
    return (copies + sizes * random.standard_normal(copies.shape)).clip(0, 1)
