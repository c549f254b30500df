"""`flat`: the best single price, with admission as the capacity allows."""

import math
import warnings
from collections.abc import Callable
from dataclasses import replace
from functools import partial
from typing import NamedTuple

import numpy as np
from scipy.optimize import brentq
from scipy.special import betainc

from fairocp.arrays import TINY, Array
from fairocp.control.loop import drive
from fairocp.control.messages import Decision, Observation
from fairocp.control.step import Step
from fairocp.errors import FairocpWarning, NoSolutionError
from fairocp.model.controls import Controls
from fairocp.model.flows import survival
from fairocp.model.settings import Robust, Users
from fairocp.model.system import TOLERANCE, Case, System
from fairocp.plant.fluid import Plant
from fairocp.plant.peaks import unfairness_peaks
from fairocp.plant.whole import WholePlant
from fairocp.progress import Advance
from fairocp.scenario.case import with_noise

PRICES_SCANNED, PRECISION = 33, 1e-4
WHOLE_PRICES_SCANNED, WHOLE_PRECISION = 9, 0.01
"""Coarser, since each price takes many runs, and chance hides finer differences."""
PEAKS = 3
"""The scan's peaks that are looked at closely, besides the best."""
NEAR_ZERO = 1e-3
"""Of the highest price. Below it, the precision is no longer relative to the price."""
TRIAL_WINDOWS, FEWEST_RUNS, MOST_RUNS = 8000, 8, 200
"""Whole users try each price for about a second, in enough runs to show the spread of I."""
AIM = 0.7
"""Of the risk. Those runs estimate a share of breaches only to within about a third."""
TRIAL_SEED = 2**63
"""Beyond any scenario's seed, so that the price is never fitted to the run that judges it."""


class FlatPrice:
    """It holds the capacity for any mix of classes, and counts the unfairness but ignores it."""

    name = "flat"

    def __init__(self, system: System, price: float, doubt: str | None = None) -> None:
        self._system, self.price, self._doubt = system, price, doubt
        # Classes are measured exactly, so with them in view it would escape the errors in [robust].
        self.observes_classes = system.fairness.by_class and system.robust == Robust()
        self.reset()

    def reset(self) -> None:
        self._step = Step(self.name, self._system)

    def step(self, observation: Observation) -> Decision:
        step, system = self._step, self._system
        step.begin(observation)
        if self._doubt:
            step.warn("risk", self._doubt)
        price, admission, quota = self._posted(), step.smooth.high.admission, None
        if not system.whole:
            admission = self._admission_that_fits(price, admission)
        elif not system.room_gate:
            quota = max(system.places - int(observation.queue), 0)
        step.mark_moves(chosen := Controls(price, admission))
        step.end(chosen, quota)
        return Decision(price, admission, step.status, None, quota, step.tally.unfairness)

    def _posted(self) -> float:
        """The flat price, or the nearest that a rate limit allows on the way to it."""
        step = self._step
        if step.held_price is not None:
            return step.held_price
        nearest = step.smooth.clip(Controls(self.price, 0.0)).price
        if nearest == self.price or not (levels := self._system.posting.levels):
            return nearest
        low, high = step.smooth.low.price, step.smooth.high.price
        near = [
            one for one in levels if low - step.price_rounding <= one <= high + step.price_rounding
        ]
        return min(near or levels, key=lambda level: abs(level - nearest))

    def _admission_that_fits(self, price: float, highest: float) -> float:
        """Up to q_max, μ(q) ≥ q μ(q_max) / q_max, which bounds q in closed form."""
        system, seen, robust = self._system, self._step.seen, self._system.robust
        served = system.service(self._step.service_rate).rate(system.capacity)
        kept, kept_of_inflow = survival(served / system.capacity * system.step)

        def inflow_that_fits(queue: float) -> float:
            return (system.capacity - kept * queue) / (kept_of_inflow * system.step)

        joining = seen.arrival_rate * (1 + robust.arrivals_error) + robust.arrivals_margin
        joining *= 1 - float(system.behaviour.balking(price, seen.waiting).min())
        everyone = seen.queue + seen.waiting
        if everyone <= system.capacity and joining <= inflow_that_fits(everyone):
            return highest
        inflow = max(inflow_that_fits(seen.queue), 0.0)
        dropout = float(system.behaviour.dropout(price, seen.waiting).min())

        def too_many(admission: float) -> float:
            """The backlog moves one way, so the inflow is highest at an end of the window."""
            of_backlog, of_arrivals = survival((dropout + admission) * system.step)
            last = of_backlog * seen.waiting + of_arrivals * joining * system.step
            return admission * max(seen.waiting, last) - inflow

        if too_many(highest) <= 0:
            return highest
        return float(brentq(too_many, 0.0, highest, xtol=1e-14 * highest))


class Trial(NamedTuple):
    """How a price fared."""

    price: float
    objective: float
    excess: float
    """Over the limit, or at most 0."""

    def rank(self) -> tuple[float, float]:
        return -max(self.excess, 0.0), self.objective


def best_price(
    system: System, trial: Callable[[float], Trial], scanned: int, precision: float
) -> Trial:
    """Try each level; or scan the range, and halve the gaps beside its peaks until they are small.

    Where prices break the limit, a peak is one that breaks it least, so a narrow stretch that holds
    it is found too. If none does, the result is the nearest miss.
    """
    if levels := system.posting.levels:
        return max(map(trial, levels), key=Trial.rank)
    low, high = system.control.price_min, system.control.price_max
    scan = [trial(price) for price in np.unique(np.linspace(low, high, scanned)).tolist()]

    def close_in(peak: Trial) -> Trial:
        gap = (high - low) / (scanned - 1)
        while gap > precision * max(peak.price, NEAR_ZERO * high):
            gap /= 2
            for price in (peak.price + gap, peak.price - gap):
                if low < price < high and (other := trial(price)).rank() > peak.rank():
                    peak = other
                    break
        return peak

    beside = [scan[max(at - 1, 0) : at + 2] for at in range(len(scan))]
    peaks = [
        one for one, near in zip(scan, beside, strict=True) if one is max(near, key=Trial.rank)
    ]
    promising = sorted(peaks, key=lambda peak: -peak.objective)[:PEAKS]
    chosen = dict.fromkeys([max(peaks, key=Trial.rank), *promising])
    return max(map(close_in, chosen), key=Trial.rank)


def best_flat(expected: Case, noise: float, advance: Advance) -> FlatPrice:
    """`noise` counts only for whole users, as part of their risk."""
    system, doubt = expected.system, None
    as_fluid = replace(expected, system=replace(system, users=Users()))
    on_the_fluid = partial(_on_the_fluid, as_fluid, advance)
    with warnings.catch_warnings():
        warnings.simplefilter("ignore", FairocpWarning)  # The real run warns for itself.
        if not system.whole:
            best = best_price(system, on_the_fluid, PRICES_SCANNED, PRECISION)
        elif (best := _best_for_whole_users(expected, noise, advance)).excess > 0:
            doubt = (
                f"found no single price that keeps users.risk; one of the safest, "
                f"{best.price:.4g}, is over the limit at about "
                f"{system.users.risk + best.excess:.1%} of the decisions"
            )
            best = on_the_fluid(best.price)
    if best.excess > 0:
        raise NoSolutionError(
            f"flat: found no single price that holds fairness.threshold {system.threshold:g} on "
            f"the expected demand; the nearest, {best.price:.4g}, takes the unfairness to "
            f"{system.threshold + best.excess:.4g}"
        )
    return FlatPrice(system, best.price, doubt)


def _on_the_fluid(case: Case, advance: Advance, price: float) -> Trial:
    plant = drive(case, FlatPrice(case.system, price), seed=0).plant
    assert isinstance(plant, Plant)
    advance()
    # A hair is let pass, for a run that starts at the limit.
    limit = case.system.threshold + TOLERANCE / 100
    return Trial(price, plant.objective, float(unfairness_peaks(plant).max()) - limit)


def _best_for_whole_users(expected: Case, noise: float, advance: Advance) -> Trial:
    """Its excess is over the risk. If every price has one, it is the best of about the safest."""
    risk, tried = expected.system.users.risk, []

    def trial(price: float) -> Trial:
        objective, share = on_whole_users(expected, noise, FlatPrice(expected.system, price))
        tried.append(Trial(price, objective, share - risk))
        advance()
        return Trial(price, objective, share - AIM * risk)

    best = best_price(expected.system, trial, WHOLE_PRICES_SCANNED, WHOLE_PRECISION)
    if best.excess <= 0:
        return best
    least = min(one.excess for one in tried)
    most = 0.0 if least <= 0 else (least + risk) / AIM - risk
    return max((one for one in tried if one.excess <= most), key=lambda one: one.objective)


def on_whole_users(expected: Case, noise: float, posting: FlatPrice) -> tuple[float, float]:
    """The mean objective, and the share of decisions with I > θ."""
    system, objectives, paths, breaches = expected.system, [], [], 0.0
    runs = min(max(TRIAL_WINDOWS // expected.windows, FEWEST_RUNS), MOST_RUNS)
    for seed in range(TRIAL_SEED, TRIAL_SEED + runs):
        case = replace(expected, arrivals=with_noise(expected.arrivals, noise, seed))
        posting.reset()
        plant = drive(case, posting, seed).plant
        assert isinstance(plant, WholePlant)
        objectives.append(plant.objective)
        paths.append(plant.unfairness()[1:])
        breaches += float((paths[-1] > system.threshold + TOLERANCE).mean())
        if breaches > system.users.risk * runs:
            break  # No further run can bring the mean back within the risk.
    share = max(breaches / len(paths), _fitted_share_over(np.array(paths), system.threshold))
    return float(np.mean(objectives)), share


def _fitted_share_over(paths: Array, threshold: float) -> float:
    """Breaches are too rare to count in a few runs, but the root of a count is close to normal.

    This is the unbiased estimate of a normal tail, from a sample's mean and spread.
    """
    roots, runs = np.sqrt(paths), len(paths)
    if runs < 3:
        return 0.0
    excess = (roots.mean(0) - math.sqrt(threshold + TOLERANCE)) / (roots.std(0, ddof=1) + TINY)
    within = (0.5 + excess * math.sqrt(runs) / (2 * (runs - 1))).clip(0, 1)
    return float(betainc(runs / 2 - 1, runs / 2 - 1, within).mean())
