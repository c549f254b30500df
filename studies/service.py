"""Made-up services in SimPy that are not our model, to fit to and to control. Times are in hours.

Each user has a most that they would pay (log-normal), a patience (gamma) and an amount of work
(gamma). Those who accept the price keep it, and are let in first come, first served.

    python studies/service.py hub > log.csv    # four weeks under trial prices
"""

import argparse
import sys
from collections import Counter
from collections.abc import Callable, Iterator
from dataclasses import dataclass, replace
from typing import Any, NamedTuple

import numpy as np
import pandas as pd
import simpy

import fairocp

MONDAY = pd.Timestamp("2024-09-02")
"""Time 0."""
HOURS_A_PRICE = 3


class Gamma(NamedTuple):
    mean: float
    shape: float
    """1 is our model's exponential law, and more is more regular."""

    def draw(self, random: np.random.Generator, count: int) -> np.ndarray:
        return random.gamma(self.shape, self.mean / self.shape, count)


@dataclass(frozen=True)
class Group:
    name: str
    pays: float
    """The median of what its users would pay."""
    pays_spread: float
    patience: Gamma
    base: float
    """Arrivals an hour, around the clock."""
    peaks: tuple[tuple[float, float, float], ...]
    """On top of that, bells: each one's hour, its width and its height."""
    weekend: float = 1.0

    def rate(self, time: Any) -> Any:
        """The expected arrivals in the hour that holds this time."""
        hour = np.floor(np.asarray(time) + 1e-9)
        rate = self.base
        for at, width, height in self.peaks:
            apart = (hour + 0.5 - at + 12) % 24 - 12
            rate = rate + height * np.exp(-0.5 * (apart / width) ** 2)
        return rate * np.where(hour % 168 >= 120, self.weekend, 1.0)


@dataclass(frozen=True)
class Service:
    servers: int
    capacity: int
    work: Gamma
    groups: tuple[Group, ...]
    trial_prices: tuple[float, ...]
    price_max: float
    threshold: float
    window: float
    decision_window: float

    @property
    def rules(self) -> dict[str, float]:
        """What the operator knows without a log, as overrides for `fairocp.fit`."""
        return {
            "fairness.threshold": self.threshold,
            "fairness.window": self.window,
            "control.decision_window": self.decision_window,
            "control.price_max": self.price_max,
        }

    def paying(self, factor: float) -> "Service":
        """The same service, with users who would pay this many times as much."""
        groups = tuple(replace(group, pays=factor * group.pays) for group in self.groups)
        return replace(self, groups=groups)


SERVICES = {
    "hub": Service(
        servers=24,
        capacity=30,
        work=Gamma(0.45, 4),
        groups=(
            Group("driver", 12, 0.5, Gamma(0.35, 2), 4, ((8, 1.5, 42), (17.5, 2.2, 48)), 0.8),
            Group("van", 25, 0.35, Gamma(0.8, 1.5), 12, ((1, 3, 14), (12.5, 2, 12))),
        ),
        trial_prices=(4, 7, 11, 15),
        price_max=24,
        threshold=0.2,
        window=4,
        decision_window=0.125,
    ),
    "helpline": Service(
        servers=20,
        capacity=20,
        work=Gamma(0.12, 1.5),
        groups=(
            Group("household", 9, 0.65, Gamma(0.07, 0.8), 20, ((9, 2, 35), (19, 2.5, 70))),
            Group("business", 26, 0.45, Gamma(0.16, 1), 9, ((10.5, 2, 70), (15, 2, 55)), 0.5),
        ),
        trial_prices=(2, 4, 7, 11),
        price_max=20,
        threshold=0.15,
        window=2,
        decision_window=0.05,
    ),
    "car park": Service(
        servers=150,
        capacity=150,
        work=Gamma(2, 2),
        groups=(
            Group("shopper", 3.5, 0.5, Gamma(0.1, 2), 3, ((14, 3, 45),), 1.3),
            Group("worker", 6, 0.3, Gamma(0.15, 3), 4, ((8, 1.5, 55),), 0.3),
            Group("visitor", 9, 0.6, Gamma(0.25, 1), 14, ((19, 3, 25),)),
        ),
        trial_prices=(1, 2, 3.5, 5.5),
        price_max=8,
        threshold=0.25,
        window=6,
        decision_window=0.25,
    ),
}


@dataclass
class Posted:
    """A controller that posts the price of each time, whatever happens."""

    price_at: Callable[[float], float]

    def step(self, seen: fairocp.Observation) -> fairocp.Decision:
        return fairocp.Decision(price=self.price_at(seen.time), admission=0)


class Outcome(NamedTuple):
    revenue: float
    over: float
    """The share of decision times with I over the threshold."""
    unfairness: np.ndarray
    """I at the end of each window."""
    prices: np.ndarray
    log: pd.DataFrame


def users_of(service: Service, hours: int, seed: int) -> list[dict[str, Any]]:
    """In order of arrival. One seed gives every controller the same users."""
    random, tables = np.random.default_rng(seed), []
    for group in service.groups:
        hour = np.arange(hours).repeat(random.poisson(group.rate(np.arange(hours))))
        columns = {
            "arrived": hour + random.random(len(hour)),
            "class": group.name,
            "most": group.pays * random.lognormal(0, group.pays_spread, len(hour)),
            "patience": group.patience.draw(random, len(hour)),
            "work": service.work.draw(random, len(hour)),
        }
        tables.append(pd.DataFrame(columns))
    return pd.concat(tables).sort_values("arrived").to_dict("records")


def simulate(service: Service, controller: fairocp.Controller, hours: int, seed: int) -> Outcome:
    """Only the controller's price is used: users get in whenever there is room."""
    world, users = simpy.Environment(), users_of(service, hours, seed)
    places, servers = (simpy.Resource(world, size) for size in (service.capacity, service.servers))
    counts, prices, losses = Counter[str](), [], []

    def visit(user: dict[str, Any]) -> Iterator[simpy.Event]:
        user.update(price=prices[-1], outcome="waiting")
        counts["arrived"] += 1
        if user["price"] > user["most"]:
            user.update(outcome="balked", left=world.now)
            counts.update(["balked", "dropped"])
            return
        with places.request() as place:
            if place not in (yield place | world.timeout(user["patience"])):
                user.update(outcome="abandoned", left=world.now)
                counts["dropped"] += 1
                return
            user.update(outcome="admitted", left=world.now)
            with servers.request() as server:
                yield server
                yield world.timeout(user["work"])
            user["finished"] = world.now

    def arrivals() -> Iterator[simpy.Event]:
        for user in users:
            yield world.timeout(max(user["arrived"] - world.now, 0))
            world.process(visit(user))

    world.process(arrivals())
    step = service.decision_window
    for k in range(round(hours / step)):
        rate = float(sum(group.rate(k * step) for group in service.groups))
        seen = fairocp.Observation(
            time=k * step,
            queue=places.count,
            waiting=len(places.queue),
            arrival_rate=rate,
            **{name: counts.pop(name, 0) for name in ("arrived", "dropped", "balked")},
        )
        prices.append(controller.step(seen).price)
        world.run(until=(k + 1) * step)
        losses.append(counts["dropped"] / rate)

    lag = round(service.window / step)
    unfairness = pd.Series(losses).rolling(lag, min_periods=1).sum().to_numpy() / service.window
    log = pd.DataFrame(users, columns=["arrived", "left", "finished", "outcome", "price", "class"])
    for name in ("arrived", "left", "finished"):
        log[name] = (MONDAY + pd.to_timedelta(log[name], "h")).dt.floor("s")
    revenue = float(log["price"][log["outcome"] == "admitted"].sum())
    over = float(np.mean(unfairness > service.threshold + 1e-9))
    return Outcome(revenue, over, unfairness, np.array(prices), log)


def trial_log(
    service: Service, days: int = 28, seed: int = 0, *, labelled: bool = True
) -> pd.DataFrame:
    """The standard log of a trial, which posts a random trial price every few hours."""
    prices = np.random.default_rng([seed, 1]).choice(service.trial_prices, 24 * days)
    posted = Posted(lambda time: float(prices[int(time / HOURS_A_PRICE + 1e-9)]))
    log = simulate(service, posted, 24 * days, seed).log
    return log if labelled else log.drop(columns="class")


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__.splitlines()[0])
    parser.add_argument("service", choices=SERVICES)
    parser.add_argument("--days", type=int, default=28)
    parser.add_argument("--seed", type=int, default=0)
    parser.add_argument("--unlabelled", action="store_true", help="leave out the classes")
    options = parser.parse_args()
    service = SERVICES[options.service]
    log = trial_log(service, options.days, options.seed, labelled=not options.unlabelled)
    log.to_csv(sys.stdout, index=False, lineterminator="\n")


if __name__ == "__main__":
    main()
