"""Rounds of new patterns, each taken to its local optimum, for as long as they gain.

A round has two independent halves, each in a thread. The outcome does not depend on their timing.
"""

import math
import threading
from collections.abc import Callable, Mapping
from concurrent.futures import ThreadPoolExecutor
from functools import partial

import numpy as np

from fairocp.model.controls import Schedule
from fairocp.model.system import Case
from fairocp.plant.fluid import Plant
from fairocp.process import map_on
from fairocp.progress import Advance
from fairocp.search.ascent import Ascent, Climbed, Costates
from fairocp.search.patterns import new_pattern
from fairocp.search.repair import repair

WORK, MOST_ROUNDS = 9_000, 40
"""Rounds times windows times classes at effort 1: about three seconds."""
PATIENCE, PATIENT_SHARE, LEAST_GAIN = 4, 0.5, 1e-4
"""The rounds end once this many in a row, and this share of all, gain under a share LEAST_GAIN."""
PLAIN_ROUNDS, FEW_WINDOWS = 5, 400
"""Over few windows, or under rate limits, later rounds would mostly repeat these. So they also
perturb the best schedule at random. Over many, a new pattern gains more than one local change."""
LONGEST_CHANGE, LONGEST_SHIFT = 40, 3
"""In windows: about two pulses of a slow service, and a shift that gradient steps cannot make."""
STEPS, LAST_STEPS = 1200, 5000
"""Of an ascent. The first is enough to rank the patterns, and the second gains 0.2% more."""
LONG = 4_000
"""Beyond this many windows times classes, one start is taken up and the last ascent is shorter."""
NEAR_THE_BOUND = 0.03
"""Within this gap such a long problem gets no round, since patterns have so little to gain."""
FIRST_SIZE = 0.03
RESTART_SIZES = 0.1, 0.3
"""Under rate limits no pulses can be placed, so a round takes long steps from the best."""
NEWS = 0.4
"""The weight of a new schedule's shadow prices. Those of any single one mislead."""

Named = tuple[str, Climbed]


def rounds_for(case: Case, effort: float) -> int:
    return math.ceil(effort * min(WORK / case.arrivals.size, MOST_ROUNDS))


class Rounds:
    """Schedules are ranked by the ascent's own estimate, and only the best are replayed."""

    def __init__(
        self, starts: Mapping[str, Plant], effort: float, stop: Callable[[], bool]
    ) -> None:
        """`starts` come best first."""
        self._starts, self._effort, self._late = starts, effort, stop
        self._ascent = Ascent(next(iter(starts.values())))
        self._case = self._ascent.case
        self._abandoned = threading.Event()
        self.stalled = False
        """Whether the rounds ended because they had ceased to gain."""

    def run(self, bound: float, tolerance: float, advance: Advance) -> tuple[str, Plant]:
        """The best schedule, by name. The rounds end once it is within `tolerance` of `bound`."""
        share = self._effort * LONG / self._case.arrivals.size
        # Half of the tolerance is left for the repair.
        enough = bound - max(tolerance / 2, NEAR_THE_BOUND * (share < 1)) * abs(bound)
        starts = list(self._starts)[: 1 if share < 1 else 2]
        with ThreadPoolExecutor(2) as pool:
            try:
                first = max(map_on(pool, self._from_start, starts), key=_estimate)
                name, best = self._best_of_rounds(pool, first, enough, advance)
            finally:
                self._abandoned.set()
        if not self._late():
            steps = max(round(min(share, 1) * LAST_STEPS), STEPS)
            further = self._ascent.climb(best.schedule, steps, FIRST_SIZE, self._late)
            best = max(best, further, key=lambda one: one.estimate)
        return name, repair(self._case, *best.schedule)

    def _stop(self) -> bool:
        return self._abandoned.is_set() or self._late()

    def _best_of_rounds(
        self, pool: ThreadPoolExecutor, best: Named, enough: float, advance: Advance
    ) -> Named:
        worth, in_vain = best[1].worth, 0
        rounds = rounds_for(self._case, self._effort)
        for number in range(rounds):
            before = _estimate(best)
            if self._stop() or self.stalled or before >= enough:
                break
            halves = map_on(pool, partial(self._half, best[1], worth), (2 * number, 2 * number + 1))
            for half in filter(None, halves):
                best = max(best, half, key=_estimate)
                pairs = zip(worth, half[1].worth, strict=True)
                worth = Costates._make((1 - NEWS) * old + NEWS * new for old, new in pairs)
            in_vain = 0 if _estimate(best) > before + LEAST_GAIN * abs(before) else in_vain + 1
            self.stalled = in_vain >= max(PATIENCE, PATIENT_SHARE * rounds)
            advance()
        return best

    def _from_start(self, name: str) -> Named:
        plant = self._starts[name]
        size = RESTART_SIZES[0] if self._case.system.rate_limited else FIRST_SIZE
        climbed = self._ascent.climb((plant.price, plant.admission), STEPS, size, self._stop)
        return f"{name}, after an ascent", climbed

    def _half(self, best: Climbed, worth: Costates, variant: int) -> Named | None:
        climb = self._ascent.climb
        repeats = self._case.windows <= FEW_WINDOWS or self._case.system.rate_limited
        turn = variant % 4 if repeats and variant >= 2 * PLAIN_ROUNDS else None
        if turn:
            schedule = _perturbed(best.schedule, self._case, np.random.default_rng(variant))
            size = FIRST_SIZE if turn == 1 else RESTART_SIZES[0]
            return f"perturbed {variant + 1}", climb(schedule, STEPS, size, self._stop)
        if turn is None and self._case.system.rate_limited:
            # Another number of steps keeps two restarts from the same schedule from ending alike.
            size, steps = RESTART_SIZES[variant % len(RESTART_SIZES)], 2 * STEPS + variant
            return f"restart {variant + 1}", climb(best.schedule, steps, size, self._stop)
        if (pattern := new_pattern(self._ascent, worth, variant, self._stop)) is None:
            return None
        return f"pattern {variant + 1}", climb(pattern, STEPS, FIRST_SIZE, self._stop)


def _estimate(named: Named) -> float:
    return named[1].estimate


def _perturbed(schedule: Schedule, case: Case, random: np.random.Generator) -> Schedule:
    """With one stretch shifted in time, or else replaced by steady controls."""
    controls, (low, high) = np.array(schedule), case.system.control_range
    first = random.integers(case.windows)
    stretch = controls[:, first : first + random.integers(2, LONGEST_CHANGE)]
    if shift := random.integers(-LONGEST_SHIFT, LONGEST_SHIFT + 1):
        stretch[:] = np.roll(stretch, shift, axis=1)
    else:
        stretch[:] = random.uniform(low, high)[:, None]
    return controls[0], controls[1]
