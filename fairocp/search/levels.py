"""Other choices of price levels to try, near the best schedule so far."""

from collections.abc import Callable, Iterator

import numpy as np

from fairocp.arrays import Array
from fairocp.plant.simulator import Plant

MOST_REPEATS = 200
"""After this many draws in a row that were tried before, hardly any choice is left."""


def other_levels(best: Callable[[], Plant], tried: set[bytes]) -> Iterator[Plant]:
    """Schedules that move one or two holds of `best()` to other levels, and that were not `tried`.

    They are not repaired: whether a higher price can be afforded depends on the admissions, which
    are Ipopt's to find.
    """
    random, repeats = np.random.default_rng(0), 0
    while repeats < MOST_REPEATS:
        plant = best()
        prices = _moved(plant, random, boldness=repeats / MOST_REPEATS)
        if prices.tobytes() in tried or not _keeps_rate_limit(plant, prices):
            repeats += 1
            continue
        repeats = 0
        yield Plant.replay(plant.case, prices, plant.admission)


def _moved(plant: Plant, random: np.random.Generator, boldness: float) -> Array:
    """One hold goes up a level or down, and perhaps its neighbour the other way to pay for it.

    The bolder, the more holds are drawn anew as well.
    """
    posting, windows = plant.system.posting, plant.case.windows
    levels = np.array(posting.levels)
    chosen = np.searchsorted(levels, plant.price[posting.firsts(windows)])
    hold, direction = random.integers(len(chosen)), random.choice([-1, 1])
    chosen[hold] += direction
    if random.random() < 0.5:
        chosen[(hold + random.choice([-1, 1])) % len(chosen)] -= direction
    redrawn = random.random(len(chosen)) < boldness
    chosen = np.where(redrawn, random.integers(len(levels), size=len(chosen)), chosen)
    return levels[chosen.clip(0, len(levels) - 1)][posting.holds(windows)]


def _keeps_rate_limit(plant: Plant, prices: Array) -> bool:
    system = plant.system
    before = prices[0] if system.initial.price is None else system.initial.price
    return bool(
        abs(np.diff(prices, prepend=before)).max() <= system.largest_moves.price * (1 + 1e-9)
    )
