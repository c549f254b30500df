"""Rounds of new patterns, each taken to its local optimum, for as long as they gain.

A round has two independent halves, each in a thread. So the outcome is the same on any machine.
"""

import math
import threading
from collections.abc import Callable, Iterator, Mapping
from concurrent.futures import ThreadPoolExecutor
from functools import partial
from typing import NamedTuple

from fairocp.plant.simulator import Plant
from fairocp.scenario.controls import Schedule
from fairocp.scenario.system import Case
from fairocp.search.ascent import Ascent, Worth
from fairocp.search.patterns import new_pattern
from fairocp.search.repair import faults, repair

WORK, MOST_ROUNDS = 9_000, 6
"""Rounds times windows times classes at effort 1: about three seconds."""
PATIENCE, LEAST_GAIN = 3, 1e-4
"""At effort 1 the rounds end once this many in a row gain under this share."""
STEPS, LAST_STEPS = 1500, 6000
"""Of an ascent. The first is enough to rank the patterns, and the second gains 0.2% more."""
LONG = 4_000
"""Beyond this many windows times classes the last ascent takes fewer steps, down to the others'."""
FIRST_SIZE = 0.03
SHAKES = 0.1, 0.3
"""Under rate limits there are no pulses to place, so a round shakes the best with long steps."""
NEWS = 0.4
"""The weight of a new schedule's shadow prices. Those of any single one mislead."""


class Climbed(NamedTuple):
    name: str
    plant: Plant
    worth: Worth
    rank: tuple[bool, float]


def rounds_for(case: Case, effort: float) -> int:
    return math.ceil(effort * min(WORK / case.arrivals.size, MOST_ROUNDS))


def can_climb(case: Case) -> bool:
    """Posted prices have the beam search, and with θ = 0 there is nothing to trade."""
    return not case.system.posting.restricted and case.system.threshold > 0


class Rounds:
    """`run` yields each schedule by name. `stalled` then says whether they had ceased to gain."""

    def __init__(self, starts: Mapping[str, Plant], effort: float, stop: Callable[[], bool]) -> None:
        """`starts` come best first."""
        self._starts, self._effort, self._late = starts, effort, stop
        self._ascent = Ascent(next(iter(starts.values())))
        self._case = self._ascent.case
        self._abandoned = threading.Event()
        self.stalled = False

    def run(self) -> Iterator[tuple[str, Plant]]:
        with ThreadPoolExecutor(2) as pool:
            try:
                yield from ((one.name, one.plant) for one in self._run(pool))
            finally:
                self._abandoned.set()

    def _stop(self) -> bool:
        return self._abandoned.is_set() or self._late()

    def _run(self, pool: ThreadPoolExecutor) -> Iterator[Climbed]:
        found = list(pool.map(self._from_start, list(self._starts)[:2]))
        yield from found
        best = max(found, key=lambda one: one.rank)
        worth, in_vain = best.worth, 0
        for number in range(rounds_for(self._case, self._effort)):
            if self._stop() or self.stalled:
                break
            halves = pool.map(partial(self._half, best, worth), (2 * number, 2 * number + 1))
            holds, objective = best.rank
            for one in filter(None, halves):
                yield one
                best = max(best, one, key=lambda one: one.rank)
                pairs = zip(worth, one.worth, strict=True)
                worth = Worth._make((1 - NEWS) * old + NEWS * new for old, new in pairs)
            gained = best.rank > (holds, objective + LEAST_GAIN * abs(objective))
            in_vain = 0 if gained else in_vain + 1
            self.stalled = in_vain >= PATIENCE * math.sqrt(self._effort)
        if not self._stop():
            share = min(self._effort * LONG / self._case.arrivals.size, 1)
            steps = max(round(share * LAST_STEPS), STEPS)
            yield self._climb(f"{best.name}, further", _schedule(best.plant), FIRST_SIZE, steps)

    def _from_start(self, name: str) -> Climbed:
        size = SHAKES[0] if self._case.system.rate_limited else FIRST_SIZE
        return self._climb(f"{name}, ascent", _schedule(self._starts[name]), size)

    def _half(self, best: Climbed, worth: Worth, variant: int) -> Climbed | None:
        if self._case.system.rate_limited:
            # Another number of steps keeps two shakes of the same schedule from ending alike.
            size, steps = SHAKES[variant % len(SHAKES)], 2 * STEPS + variant
            return self._climb(f"shaken {variant + 1}", _schedule(best.plant), size, steps)
        pattern = new_pattern(self._ascent, worth, variant, self._stop)
        return pattern and self._climb(f"pattern {variant + 1}", pattern, FIRST_SIZE)

    def _climb(self, name: str, schedule: Schedule, size: float, steps: int = STEPS) -> Climbed:
        schedule, worth = self._ascent.climb(schedule, steps, size, self._stop)
        plant = repair(self._case, *schedule)
        return Climbed(name, plant, worth, (not faults(plant), plant.objective))


def _schedule(plant: Plant) -> Schedule:
    return plant.price, plant.admission
