"""Does the guarantee hold? The guarded policies at the edges of its assumptions.

As a control, a controller that guesses the mix meets the same scenarios. With --seeing, the users
balk, mind the backlog or hold a quote. With --counting, the limit is worst_user, or counts waiting.
"""

import dataclasses
import warnings
from typing import Any

import numpy as np
import pandas as pd
from common import start
from edges import Hostile, Misinformed, Trial, draw_trial

import fairocp

SCENARIOS = {"robust": 10_000, "lookahead": 500, "nominal": 500, "hostile": 2000, "even mix": 500}
SPARE = 1.01
"""More patient users leave a larger backlog, so a new draw allows for this many times the last."""


class EvenMix:
    """`nominal`, told that the backlog and the arrivals are split evenly among the classes."""

    def __init__(self, scenario: fairocp.Scenario) -> None:
        stubborn = fairocp.load_scenario(scenario, {"robust.learning": False})
        self.nominal = fairocp.make_controller(stubborn, "nominal")
        self.count = len(scenario.classes)

    def step(self, seen: fairocp.Observation) -> fairocp.Decision:
        totals = {name: getattr(seen, name) for name in ("waiting", "dropped", "arrival_rate")}
        guess = {
            f"{name}_by_class": [total / self.count] * self.count for name, total in totals.items()
        }
        return self.nominal.step(fairocp.ClassObservation(**dataclasses.asdict(seen), **guess))


def play(policy: str, trial: Trial) -> fairocp.Result:
    if policy == "even mix":
        controller = EvenMix(trial.scenario)
    elif policy == "hostile":
        controller = fairocp.make_controller(trial.scenario, fairocp.guarded(Hostile))
    else:
        controller = fairocp.make_controller(trial.scenario, policy)
    told = controller if policy == "nominal" else Misinformed(trial, controller)
    with warnings.catch_warnings():
        warnings.simplefilter("ignore", fairocp.FairocpWarning)
        return fairocp.run(trial.scenario, told, progress=False)


def check(policy: str, seed: int, seeing: bool, counting: bool = False) -> dict[str, Any]:
    """A run whose own backlog breaks assumption 4 is drawn again, with more patient users."""
    assumed: np.ndarray | float = 0.0
    while True:
        trial = draw_trial(seed, seeing=seeing, counting=counting, queues=assumed)
        result, base_loss = play(policy, trial), trial.base_loss
        rows = result.trajectory[:-1]
        queues = base_loss.queues_in(rows)
        excess = base_loss.excess(queues, base_loss.peaks(queues))
        if not (excess[rows["price"] == 0] > 0).any():
            break
        assumed = np.maximum(assumed, queues * SPARE)
    scenario, summary = trial.scenario, result.summary
    return {
        "policy": policy,
        "kind": scenario.name,
        "seed": seed,
        "broken": not summary["limits_held"],
        "queue_excess": summary["max_queue"] / scenario.service.capacity - 1,
        "unfairness_excess": summary["max_unfairness"] - scenario.fairness.threshold,
        "near_threshold": summary["max_unfairness"] > 0.9 * scenario.fairness.threshold,
        "drawn_again": bool(np.any(assumed)),
        "fallback_steps": summary["fallback_steps"],
        "unexplained_steps": summary["steps"].get("unexplained", 0),
        "no_plan_steps": summary["steps"].get("no_plan", 0),
    }


def main() -> None:
    flags = {flag: {"action": "store_true"} for flag in ("--seeing", "--counting")}
    study = start(__file__, __doc__, flags)
    runs = [
        (policy, seed, study.options.seeing, study.options.counting)
        for policy, count in SCENARIOS.items()
        for seed in range(3 if study.quick else count)
    ]
    table = pd.DataFrame(study.map(check, *zip(*runs, strict=True)))
    table.to_csv(study.out / "runs.csv", index=False)
    counted = ["near_threshold", "broken", "fallback_steps", "unexplained_steps", "no_plan_steps"]
    totals = table.groupby(["policy", "kind"], sort=False).agg(
        {
            "seed": "count",
            **dict.fromkeys(counted, "sum"),
            "queue_excess": "max",
            "unfairness_excess": "max",
        }
    )
    study.report(totals.rename(columns={"seed": "scenarios"}).sort_index().reset_index(), "totals")
    ours = table[table["policy"] != "even mix"]
    if ours[["broken", "fallback_steps", "unexplained_steps"]].any(axis=None):
        raise SystemExit("The guarantee does not hold: see runs.csv.")
    print(f"The guarantee holds in all {len(ours):,} runs, with no fallback step.")


if __name__ == "__main__":
    main()
