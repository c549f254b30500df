"""Schedules from which a search starts. Each comes back replayed, and most repaired."""

import math
from collections.abc import Callable, Iterator

import numpy as np

from fairocp.arrays import Array
from fairocp.model.controls import Schedule
from fairocp.model.system import Case
from fairocp.plant.fluid import Plant
from fairocp.plant.peaks import unfairness
from fairocp.search.partway import Partway
from fairocp.search.posted import search
from fairocp.search.repair import repair
from fairocp.search.tuning import Family, families, tune

ROUNDS = 6
"""Of the random search at effort 1. Later rounds gain less than Ipopt's first iterations do."""
STAGE_UNITS = 20, 150
"""A stage lasts two or four fairness windows, each counted as within this many decision windows."""
HOPELESS = 0.7
"""A frugal search does not repair a rule that scores under this share of another family's."""
STAGED_GAIN = 1e-3
"""What stages must add to one rule's revenue. In a near tie they only leave needless breaks."""
PERIODS = 2, 3, 4, 5, 6, 8, 11, 16
NEARLY_FAIR, PULSES_REPAIRED = 1.1, 3
"""Of even pulses, the few shortest periods are repaired that come within a tenth of θ."""
FINALISTS, TINY_FINALISTS = 3, 40
"""Of the beam search with levels. The surrogate's error can reorder its best few. In a tiny problem
that error and the coarse admissions weigh more, and Ipopt can afford to try many."""
TINY_PROBLEM = 12
"""Up to this many windows, a solve takes no longer than its replay and its repair."""
SURROGATE_ERROR = 0.01
"""The share of θ by which the surrogate may misjudge a hold."""

Stop = Callable[[], bool]

FREE_STARTS = 20
"""With levels, these find a pulse that barely fits, which the surrogate's error would rule out."""
MOST_REPEATS = 200
"""After this many draws in a row that were tried before, hardly any choice is left."""


def from_the_surrogate(
    case: Case, effort: float, stop: Stop = lambda: False
) -> Iterator[tuple[str, Plant]]:
    """By name: the tuned feedback rules, and the beam search's best for a hold or levels."""
    if families(case):
        yield from tuned_rules(case, effort, stop)
    runs = (Plant.replay(case, *schedule) for schedule in even_pulses(case))
    fair = [run for run in runs if unfairness(run).max() <= NEARLY_FAIR * case.system.threshold]
    if repaired := [repair(case, run.price, run.admission) for run in fair[:PULSES_REPAIRED]]:
        yield "even pulses", max(repaired, key=lambda run: run.objective)
    if not case.system.posting.restricted:
        return
    for schedule in search(case, effort=effort, grace=-SURROGATE_ERROR, stop=stop):
        yield "beam search", repair(case, *schedule)
    if case.system.posting.levels:
        # A repair would drop a whole level where other admissions may do, so Ipopt goes first.
        count = TINY_FINALISTS if case.windows <= TINY_PROBLEM else FINALISTS
        bold = search(case, effort=effort, grace=SURROGATE_ERROR / 10, finalists=count, stop=stop)
        for number, schedule in enumerate(bold, 1):
            yield f"beam search, unrepaired {number}", Plant.replay(case, *schedule)


def even_pulses(case: Case) -> list[Schedule]:
    """The top price and open admission once in each period, and nothing between; shortest first.

    Where users balk and pay at admission, a pulse loses most of a window's arrivals at once. The
    tuned rules spend in smaller sums, and miss such schedules.
    """
    system = case.system
    free = system.posting.hold == 1 and not system.rate_limited
    if system.quoted or not (system.behaviour.balks and free):
        return []
    (low, high), k = system.control_range, np.arange(case.windows)
    pulses = [(k + 1) % period == 0 for period in PERIODS]
    return [(np.where(on, high.price, low.price), high.admission * on) for on in pulses]


def tuned_rules(
    case: Case, effort: float, stop: Stop = lambda: False, *, frugal: bool = False
) -> Iterator[tuple[str, Plant]]:
    """The best rule of each family, by name; then the best family, tuned anew for each stage.

    A `frugal` search has better ways to go on, so it tries only short stages of pulses.
    """
    rounds = max(2, round(ROUNDS * effort**0.5))
    best = {name: tune(case, family, rounds, stop=stop) for name, family in families(case).items()}
    top, earned = max(tuned.score for tuned in best.values()), {}
    for name, tuned in best.items():
        if frugal and top > 0 and tuned.score < HOPELESS * top:
            continue
        plant = repair(case, tuned.prices, tuned.admissions)
        yield name, plant
        earned[name] = plant.objective

    name = max(earned, key=earned.__getitem__)
    unit = int(np.clip(math.ceil(case.system.lag), *STAGE_UNITS))
    stages = [2 * unit] * (name == "pulse rule") if frugal else [2 * unit, 4 * unit]
    for stage in stages:
        if _with_look_ahead(stage) >= case.windows:
            continue
        if staged := _in_stages(case, families(case)[name], stage, rounds, stop):
            plant = repair(case, staged.price, staged.admission)
            if plant.objective - earned[name] > STAGED_GAIN * abs(earned[name]):
                yield f"{name}, stages of {stage}", plant


def _with_look_ahead(stage: int) -> int:
    """A stage's rule is judged on half a stage more, so that it minds what it leaves behind."""
    return stage + stage // 2


def _in_stages(case: Case, family: Family, stage: int, rounds: int, stop: Stop) -> Plant | None:
    """A run whose rule is tuned anew every `stage` windows, or None if stopped."""
    so_far, elite = Partway(case), None
    # Each stage goes on from the last one's best settings, so it needs fewer rounds.
    rounds = max(2, 2 * rounds // 3)
    while so_far.window < case.windows:
        if stop():
            return None
        part = so_far.ahead(_with_look_ahead(stage))
        prices, admissions, elite, _ = tune(part, family, rounds, ledger=so_far.ledger, elite=elite)
        kept = slice(stage if so_far.window + part.windows < case.windows else None)
        so_far.follow(prices[kept], admissions[kept])
    return so_far.plant


def perturbed(plant: Plant, random: np.random.Generator, share: float) -> Plant:
    """A schedule with about this share of its windows drawn anew."""
    control, windows = plant.system.control, plant.case.windows
    # Half of the draws land on a bound, where most optimal controls lie.
    heights, openings = random.uniform(-0.5, 1.5, (2, windows)).clip(0, 1)
    prices = control.price_min + heights * (control.price_max - control.price_min)
    admissions = openings * control.admission_max
    chosen = random.random(windows) < share
    chosen[random.integers(windows)] = True
    posting = plant.system.posting
    # A hold is drawn anew as a whole.
    prices = prices[posting.firsts(windows)][posting.holds(windows)]
    price_chosen = np.logical_or.reduceat(chosen, posting.firsts(windows))[posting.holds(windows)]
    return repair(
        plant.case,
        np.where(price_chosen, prices, plant.price),
        np.where(chosen, admissions, plant.admission),
    )


def other_levels(best: Callable[[], Plant], tried: set[bytes]) -> Iterator[Plant]:
    """Schedules that move one or two holds of `best()` to other levels, and that were not `tried`.

    They are not repaired: whether a higher price can be afforded depends on the admissions, which
    are Ipopt's to find.
    """
    random, repeats, case = np.random.default_rng(0), 0, best().case
    # These are off the levels, so Ipopt first moves their prices freely, and then rounds them.
    for _ in range(FREE_STARTS if case.windows <= TINY_PROBLEM else 0):
        yield Plant.replay(case, *random.uniform(*case.system.control_range, (case.windows, 2)).T)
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
