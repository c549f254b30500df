"""On services with impatient users, do the controllers earn what the best flat price does?"""

import math
import warnings
from functools import partial
from typing import Any

import numpy as np
import pandas as pd
from common import start

import fairocp

SERVICES, SEEDS, FAIRNESS_WINDOWS = 100, 4, 10
PRICES_SCANNED, HALVINGS = 6, 5
"""The best flat price is found to half a percent of the range, or better where it is low."""
POLICIES = {"robust": 0.95, "lookahead": 1.0}
"""Each with the share of the flat price's revenue that it should earn."""
USERS = ["drop out", "balk", "balk, quoted"]


def draw_service(seed: int, fairness_windows: int = FAIRNESS_WINDOWS) -> fairocp.Scenario:
    """From 20 to 2,000 arrivals in a fairness window, which is the unit of time."""
    random = np.random.default_rng([seed, 25])

    def spread(low: float, high: float) -> float:
        return float(np.exp(random.uniform(math.log(low), math.log(high))))

    users, room = USERS[seed % len(USERS)], random.random() < 0.5
    demand, lag, threshold = spread(20, 2000), round(spread(10, 48)), random.uniform(0.1, 0.3)
    swell = random.choice([0.0, 0.3])
    service_rate, service_time = demand * (1 + swell) / random.uniform(0.5, 1.1), 1 / spread(4, 30)
    servers = max(round(service_rate * service_time), 2)
    capacity = max(servers * random.uniform(1, 2), 0 if room else 3 * service_rate / lag + 2)
    admission = lag * spread(1, 30)
    impatience = min(spread(0.1, 2) / service_time, admission * threshold / 4)
    times = np.linspace(0, fairness_windows, 4 * fairness_windows + 1)
    classes = []
    for i, share in enumerate(random.dirichlet(np.full(random.integers(1, 4), 3.0))):
        wave = 1 + swell * np.sin(2 * math.pi * times / 5 + i)
        user: dict[str, Any] = {"base_dropout": impatience * spread(0.4, 1)}
        if users == "drop out":
            user["price_sensitivity"] = admission / 10 * spread(0.3, 3) / 4**i
        else:
            midpoint = spread(3, 7) * 2**i
            steepness = spread(3, 8) / midpoint
            user["balking"] = {"kind": "logistic", "midpoint": midpoint, "steepness": steepness}
        profile = np.column_stack([times, demand * share * wave]).tolist()
        classes.append({"name": f"class {i}", "demand": profile, **user})
    scenario = {
        "horizon": fairness_windows,
        "users": {"kind": "whole", "gate": "room" if room else "quota"},
        "service": {
            "max_rate": service_rate,
            "critical_queue": servers,
            "capacity": math.ceil(capacity),
        },
        "fairness": {"threshold": threshold, "window": 1},
        "control": {
            "decision_window": 1 / lag,
            "price_max": 10,
            "admission_max": admission,
            "charge": "quoted" if "quoted" in users else "at_admission",
        },
        "classes": classes,
    }
    return fairocp.load_scenario(scenario)


class Flat:
    def __init__(self, scenario: fairocp.Scenario, price: float) -> None:
        self._scenario, self._price = scenario, price

    def step(self, seen: fairocp.Observation) -> fairocp.Decision:
        scenario = self._scenario
        room = int(scenario.service.capacity - seen.queue)
        quota = None if scenario.users.gate == "room" else room
        return fairocp.Decision(self._price, scenario.control.admission_max, quota=quota)


def measure(scenario: fairocp.Scenario, policy: Any, seeds: int) -> tuple[float, float]:
    """The mean revenue, and the share of the decisions with I > θ."""
    with warnings.catch_warnings():
        warnings.simplefilter("ignore", fairocp.FairocpWarning)
        table = fairocp.compare(scenario, [policy], seeds=seeds, jobs=1, progress=False).table
    return table["revenue"].item(), table["share_over_threshold"].item()


def best_flat(scenario: fairocp.Scenario, seeds: int) -> tuple[float, float]:
    """With hindsight, on the same seeds: the price that earns most within the risk, and that."""
    revenues = {}

    def safe(price: float) -> bool:
        revenue, over = measure(scenario, Flat(scenario, price), seeds)
        if over <= scenario.users.risk:
            revenues[price] = revenue
        return over <= scenario.users.risk

    gap = scenario.control.price_max / PRICES_SCANNED
    for price in gap * np.arange(1, PRICES_SCANNED + 1):
        if not safe(price):
            break
    for _ in range(HALVINGS):
        gap /= 2
        best = max(revenues, key=revenues.__getitem__, default=0.0)
        if best + gap < scenario.control.price_max:
            safe(best + gap)
    return max(revenues.items(), key=lambda one: one[1], default=(math.nan, math.nan))


def compare_on(seed: int, seeds: int, fairness_windows: int) -> dict[str, Any]:
    scenario = draw_service(seed, fairness_windows)
    price, revenue = best_flat(scenario, seeds)
    arrivals = sum(np.array(user.demand)[:, 1] for user in scenario.classes)
    row = {
        "seed": seed,
        "users": USERS[seed % len(USERS)],
        "gate": scenario.users.gate,
        "classes": len(scenario.classes),
        "arrivals": arrivals.mean(),
        "peak_load": arrivals.max() / scenario.service.max_rate,
        "windows": round(1 / scenario.control.decision_window),
        "flat_price": price,
    }
    for policy in POLICIES if revenue > 0 else ():
        earned, row[f"{policy}_over"] = measure(scenario, policy, seeds)
        row[policy] = earned / revenue
    if any(row.get(policy, math.inf) < target for policy, target in POLICIES.items()):
        # The flat price was chosen with hindsight, so it need not keep the risk on other seeds.
        others = fairocp.load_scenario(scenario, {"seed": seeds})
        _, row["flat_over_on_other_seeds"] = measure(others, Flat(others, price), 10 * seeds)
    return row


def main() -> None:
    study = start(__file__, __doc__)
    services, seeds, length = (2, 2, 1) if study.quick else (SERVICES, SEEDS, FAIRNESS_WINDOWS)
    rows = study.map(partial(compare_on, seeds=seeds, fairness_windows=length), range(services))
    table = pd.DataFrame(rows).dropna(subset="flat_price")
    table.to_csv(study.out / "services.csv", index=False)
    totals = [
        {
            "policy": policy,
            "services": len(table),
            "median": table[policy].median(),
            f"under_{target:g}": (table[policy] < target).sum(),
            "over": table[f"{policy}_over"].mean(),
        }
        for policy, target in POLICIES.items()
    ]
    study.report(pd.DataFrame(totals), "impatient")
    short = [table[policy] < target for policy, target in POLICIES.items()]
    study.report(table[np.any(short, axis=0)], "exceptions")


if __name__ == "__main__":
    main()
