"""Does the guarantee hold? `robust` and `lookahead` on random scenarios, beside a guesser."""

import dataclasses
import math
import warnings
from typing import Any

import loky
import numpy as np
import pandas as pd
from common import start

import fairocp

KINDS = ("no base dropout", "base dropout", "measurement errors", "no base dropout")


def random_scenario(seed: int, windows: int = 80) -> fairocp.Scenario:
    """2 to 10 classes, mixes that flip at once, and demand that stops if no base dropout."""
    random, kind = np.random.default_rng(seed), KINDS[seed % len(KINDS)]

    def spread(low: float, high: float) -> float:
        return math.exp(random.uniform(math.log(low), math.log(high)))

    count, step, size = int(random.integers(2, 11)), spread(0.05, 1.0), spread(0.01, 1e6)
    threshold, lag = random.uniform(0.03, 0.4), spread(0.6, 40)
    capacity = size * step * spread(2, 30)
    spells = np.arange(windows) // int(random.integers(1, windows // 3))
    mixes = random.dirichlet(np.full(count, 0.2), windows)[spells]
    totals = (
        size * random.uniform(0.3, 2.5, windows)[spells] * (random.random(windows) > 0.2)[spells]
    )
    base = np.zeros(count)
    if kind == "base dropout":
        # Steady total demand, and a base dropout within the assumption of docs/guarantee.md.
        totals = np.full(windows, size * random.uniform(0.3, 2.5))
        base = random.random(count) * min(
            threshold * lag / (math.ceil(lag) + 1) / ((windows + 1) * step), 0.2
        )
    slopes = random.random(count) * (random.random(count) > 0.2) * 0.08
    errors = {"dropout_error": random.uniform(0, 0.2), "arrivals_error": random.uniform(0, 0.3)}
    return fairocp.load_scenario(
        {
            "name": kind,
            "horizon": windows * step,
            "seed": seed,
            "service": {
                "max_rate": size,
                "critical_queue": capacity * random.uniform(0.1, 0.9),
                "capacity": capacity,
            },
            "fairness": {"threshold": threshold, "window": lag * step},
            "control": {"decision_window": step, "price_max": 10.0},
            "initial": {"queue": capacity * random.random() * (seed % 3 == 0)},
            "robust": errors if kind == "measurement errors" else {},
            "lookahead": {"horizon": 16 * step, "replan": 12 * step},
            "classes": [
                {
                    "name": f"class {i}",
                    "price_sensitivity": slopes[i],
                    "base_dropout": base[i],
                    "demand": {"rates": totals * mixes[:, i], "interval": step},
                }
                for i in range(count)
            ],
        }
    )


class EvenMix:
    """`nominal`, told that the backlog and the arrivals are split evenly among the classes."""

    def __init__(self, scenario: fairocp.Scenario) -> None:
        self.nominal, self.count = (
            fairocp.make_controller(scenario, "nominal"),
            len(scenario.classes),
        )

    def step(self, seen: fairocp.Observation) -> fairocp.Decision:
        totals = {name: getattr(seen, name) for name in ("waiting", "dropped", "arrival_rate")}
        guess = {
            f"{name}_by_class": [total / self.count] * self.count for name, total in totals.items()
        }
        return self.nominal.step(fairocp.ClassObservation(**dataclasses.asdict(seen), **guess))


def check(seed: int, windows: int = 80) -> list[dict[str, Any]]:
    scenario = random_scenario(seed, windows)
    with warnings.catch_warnings():
        warnings.simplefilter("ignore", fairocp.FairocpWarning)
        policies = {"robust": "robust", "lookahead": "lookahead", "even mix": EvenMix}
        results = fairocp.compare(scenario, policies, progress=False).results
    return [
        {
            "seed": seed,
            "kind": scenario.name,
            "policy": policy,
            "queue_excess": result.summary["max_queue"] / scenario.service.capacity - 1,
            "unfairness_excess": result.summary["max_unfairness"] - scenario.fairness.threshold,
            "fallback_steps": result.summary["fallback_steps"],
            "unexplained_steps": result.summary["steps"].get("unexplained", 0),
            "no_plan_steps": result.summary["steps"].get("no_plan", 0),
            "revenue": result.summary["revenue"],
        }
        for policy, result in results.items()
    ]


def main() -> None:
    study = start(__file__, __doc__)
    seeds = range(3 if study.quick else 500)
    runs = (
        map(check, seeds)
        if study.jobs == 1
        else loky.get_reusable_executor(study.jobs).map(check, seeds)
    )
    table = pd.DataFrame([row for rows in runs for row in rows])
    table["broken"] = (table["queue_excess"] > 1e-6) | (table["unfairness_excess"] > 1e-6)
    table.to_csv(study.out / "runs.csv", index=False)
    sums = dict.fromkeys(["broken", "fallback_steps", "unexplained_steps", "no_plan_steps"], "sum")
    totals = table.groupby(["policy", "kind"], sort=False).agg(
        {"seed": "count", **sums, "queue_excess": "max", "unfairness_excess": "max"}
    )
    study.report(totals.rename(columns={"seed": "scenarios"}).sort_index().reset_index(), "totals")
    ours = table[table["policy"] != "even mix"]
    if ours["broken"].any() or ours["fallback_steps"].any():
        raise SystemExit("The guarantee does not hold: see runs.csv.")
    print(f"The guarantee holds on all {len(seeds)} scenarios, with no fallback step.")


if __name__ == "__main__":
    main()
