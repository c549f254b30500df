"""Whole users: an exact simulation, event by event, by Gillespie's method. See docs/whole-users.md.

Arrivals have a random stream of their own, so no control can change them. Only counts are kept,
and under a quote what each waiting user owes. `plant/log.py` follows each user, from the events.
"""

import math
from bisect import bisect_right
from collections.abc import Callable
from itertools import accumulate, chain
from typing import TypeVar

import numpy as np

from fairocp.arrays import Array
from fairocp.errors import InputError
from fairocp.limits import MAX_EVENTS
from fairocp.model.flows import admission_met
from fairocp.model.system import Case, System
from fairocp.plant.record import Record

BLOCK = 4096
"""Random numbers are drawn this many at a time, which makes NumPy's overhead negligible."""
EVENTS_A_USER = 3
"""At most: an arrival, an admission and the end of a service."""
ARRIVAL_STREAM, DEPARTURE_STREAM, QUOTE_STREAM = 3, 4, 5
"""Any numbers that differ from those of the noise and the sensors."""
BALKS, JOINS, DROPS, ENTERS, FINISHES = range(5)
"""The kinds of event."""

Entry = TypeVar("Entry")


def check_events(case: Case) -> None:
    users = case.arrivals.sum() * case.system.step + case.system.initial_waiting.sum()
    if (events := EVENTS_A_USER * users + case.system.initial.queue) > MAX_EVENTS:
        raise InputError(
            f"users.kind: this run of whole users has about {events:.3g} events, and the limit is "
            f'{MAX_EVENTS:,}; at that size use the fluid model, users.kind = "fluid"'
        )


def stream(seed: int, number: int) -> Callable[[], tuple[float, float]]:
    """Each call gives an exponential variate of mean 1, and a uniform one."""
    random = np.random.default_rng([seed, number])

    def block() -> "zip[tuple[float, float]]":
        gaps, picks = random.standard_exponential(BLOCK), random.random(BLOCK)
        return zip(gaps.tolist(), picks.tolist(), strict=True)

    return chain.from_iterable(iter(block, None)).__next__


def take_one(line: list[Entry], pick: float) -> Entry:
    """Remove the entry that a uniform variate picks, in constant time."""
    at = int(pick * len(line))
    line[at], line[-1] = line[-1], line[at]
    return line.pop()


class _Quotes:
    """The price that each waiting user saw, by class."""

    def __init__(self, system: System, seed: int) -> None:
        self.owed = [[system.first_quote] * int(count) for count in system.initial_waiting]
        self._next = stream(seed, QUOTE_STREAM)

    def take(self, i: int) -> float:
        """That of the user who leaves class i's queue. All are equally likely to."""
        return take_one(self.owed[i], self._next()[1])


class WholePlant(Record):
    """Each waiting user leaves at the rate f_i, and is admitted at α while the gate is open.

    It shuts when the window's quota is used up, and a `room` gate also while the queue is full.
    """

    def __init__(self, case: Case, seed: int) -> None:
        super().__init__(case)
        self.quota = np.full(case.windows, math.nan)
        self.peak_queue = self.system.initial.queue
        self._arrived, self._admitted, self._dropped = np.zeros((3, *case.arrivals.shape))
        self._spent_at_far_end = np.zeros_like(self.spent[1:])
        self._next_arrival = stream(seed, ARRIVAL_STREAM)
        self._next_departure = stream(seed, DEPARTURE_STREAM)
        self._arrival = self._next_arrival()
        """The next one: the expected arrivals that are still to pass before it, and its pick."""
        self._quotes = _Quotes(self.system, seed) if self.system.quoted else None
        self._full = float(self.system.places) if self.system.room_gate else math.inf
        self.events: list[tuple[int, float, int, int]] | None = None
        """If a list is put here, it gets each event's window, time within it, kind and class."""

    def hold(self, price: float, admission: float, quota: int | None = None) -> None:
        """Run the next window under these controls."""
        k, system, behaviour = self.window, self.system, self.case.behaviour_in(self.window)
        self.price[k], self.admission[k] = price, admission
        self.quota[k] = math.nan if quota is None else quota
        self.waiting[k + 1], self.queue[k + 1] = self.waiting[k], self.queue[k]
        backlog = sum(self.waiting[k].tolist())
        dropout = behaviour.dropout(price, backlog).tolist()
        balking = behaviour.balking(price, backlog) if behaviour.balks else None
        weights = self.case.weights[k] / system.fairness.window
        early = (math.ceil(system.lag) - system.lag) * system.step
        left = math.inf if quota is None else quota
        if early:
            left = self._run(k, 0.0, early, dropout, balking, left)
        early_harm = self._harm(k)
        self._run(k, early, system.step - early, dropout, balking, left)
        harm = self._harm(k)
        if system.fairness.by_trickle:
            met = admission_met(self._admitted[k].sum(), self.exposure[k].sum(), admission)
            trickle = behaviour.trickle(self.trickle[k], price, met, backlog)
            self.trickle[k + 1] = trickle.waiting(system.step)
            early_harm, harm = system.fairness.harm(trickle, np.array([[early], [system.step]]))
        self._spent_at_far_end[k] = self.spent[k] + weights @ early_harm
        self.spent[k + 1] = self.spent[k] + weights @ harm
        if not system.quoted:
            self.paid[k] = price * self._admitted[k].sum()
        self.window += 1

    def _harm(self, k: int) -> Array:
        """In the demand queues, so far in window k."""
        return self._dropped[k] + self.system.fairness.waiting_weight * self.exposure[k]

    @classmethod
    def replay(cls, case: Case, seed: int, prices: Array, admissions: Array) -> "WholePlant":
        plant = cls(case, seed)
        for price, admission in zip(prices.tolist(), admissions.tolist(), strict=True):
            plant.hold(price, admission)
        return plant

    def _run(
        self,
        k: int,
        since: float,
        length: float,
        dropout: list[float],
        balking: Array | None,
        quota: float,
    ) -> float:
        """Go on for this long, from `since` into window k. Returns what is left of the quota.

        This loop is nearly all of a large run's time, so it uses plain lists and local names.
        """
        waiting, queue, peak = self.waiting[k + 1].tolist(), float(self.queue[k + 1]), 0.0
        arrived, admitted, dropped, balked = ([0.0] * len(waiting) for _ in range(4))
        # Each user counts as waiting to the end, and gives the rest back on leaving.
        exposure = [count * length for count in waiting]
        bounds = list(accumulate(self.case.arrivals[k].tolist()))
        # The pick that gives an arrival's class also says if they balk: those at its top end do.
        joins = bounds if balking is None else (bounds - self.case.arrivals[k] * balking).tolist()
        arrival_rate, critical = bounds[-1], self.system.critical_queue
        each_server = float(self.case.service_rates[k]) / critical
        next_arrival, next_departure = self._next_arrival, self._next_departure
        quotes, full, paid = self._quotes, self._full, 0.0
        events = self.events
        price, admission = float(self.price[k]), float(self.admission[k])

        open_drains = [rate + admission for rate in dropout] if admission else dropout
        drains = open_drains if quota and queue < full else dropout
        leaving = [drain * count for drain, count in zip(drains, waiting, strict=True)]
        """The rate at which each class's users leave its queue, by either way."""
        all_leaving, now = sum(leaving), 0.0
        due, class_pick = self._arrival
        arrival_time = due / arrival_rate if arrival_rate else math.inf
        while True:
            serving = each_server * (queue if queue < critical else critical)
            gap, pick = next_departure()
            total = serving + all_leaving
            now += gap / total if total > 0 else math.inf
            if arrival_time < now:
                # An exponential clock has no memory, so it starts anew after the arrival.
                now = arrival_time
                if now >= length:
                    break
                i = bisect_right(bounds, pick := class_pick * arrival_rate)
                gap, class_pick = next_arrival()
                due += gap
                arrival_time = due / arrival_rate
                arrived[i] += 1
                if events is not None:
                    events.append((k, since + now, BALKS if pick >= joins[i] else JOINS, i))
                if pick >= joins[i]:
                    balked[i] += 1
                    continue
                if quotes:
                    quotes.owed[i].append(price)
                change = 1
            elif now >= length:
                break
            elif (pick := pick * total - serving) < 0:
                if queue == full and quota:
                    drains = open_drains
                    leaving = [f * count for f, count in zip(drains, waiting, strict=True)]
                    all_leaving = sum(leaving)
                queue -= 1
                if events is not None:
                    events.append((k, since + now, FINISHES, 0))
                continue
            else:
                for i, rate in enumerate(leaving):  # noqa: B007
                    if pick < rate:
                        break
                    pick -= rate
                else:
                    all_leaving = sum(leaving)  # Rounding had made the running sum too large.
                    continue
                change = -1
                if pick < dropout[i] * waiting[i] or drains is dropout:
                    dropped[i] += 1
                    if events is not None:
                        events.append((k, since + now, DROPS, i))
                    if quotes:
                        quotes.take(i)
                else:
                    admitted[i] += 1
                    if events is not None:
                        events.append((k, since + now, ENTERS, i))
                    if quotes:
                        paid += quotes.take(i)
                    queue, quota = queue + 1, quota - 1
                    peak = queue if queue > peak else peak
                    if not quota or queue == full:
                        drains = dropout
                        leaving = [f * count for f, count in zip(drains, waiting, strict=True)]
                        all_leaving = sum(leaving)
            waiting[i] += change
            exposure[i] += change * (length - now)
            leaving[i] = drains[i] * waiting[i]
            all_leaving += change * drains[i]

        self._arrival = max(due - arrival_rate * length, 0.0), class_pick
        self.waiting[k + 1], self.queue[k + 1] = waiting, queue
        self.peak_queue = max(self.peak_queue, peak)
        self._arrived[k] += arrived
        self._admitted[k] += admitted
        self._dropped[k] += dropped
        self.exposure[k] += exposure
        if balking is not None:
            self._dropped[k] += balked
            self.balked[k] += balked
        if quotes:
            self.paid[k] += paid
        return quota

    @property
    def arrived(self) -> Array:
        return self._arrived

    @property
    def admitted(self) -> Array:
        return self._admitted

    @property
    def dropped(self) -> Array:
        return self._dropped

    def dropped_in(self, k: int) -> Array:
        return self._dropped[k]

    def spent_at_far_end(self, k: int) -> Array:
        return self._spent_at_far_end[k]

    def unfairness(self) -> Array:
        """I at each decision time and at the horizon."""
        system, times = self.system, np.arange(self.window + 1)
        then = times - math.ceil(system.lag)
        before_the_start = system.initial.unfairness * (times / system.lag - 1)
        forgotten = np.where(
            then[:, None] < 0, before_the_start[:, None], self._spent_at_far_end[then.clip(0)]
        )
        return np.asarray((self.spent[times] - forgotten).max(1).clip(0))
