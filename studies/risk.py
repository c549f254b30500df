"""Do the controllers for whole users keep to their stated risk? On the presets, and at random."""

import warnings
from functools import partial
from itertools import product
from typing import Any

import pandas as pd
from common import Study, interval, start
from edges import Hostile, draw_swinging, draw_whole

import fairocp

POLICIES = ["nominal", "robust", "lookahead", "tariff"]
RISKS = [0.001, 0.01, 0.1]
SEEDS, SCENARIOS, TARIFF_SCENARIOS = 30, 50, 5
"""Each of `tariff`'s random scenarios needs a search of its own, so it gets fewer."""
FAMILIES = {
    "random": draw_whole,
    "random, seeing": partial(draw_whole, seeing=True),
    "swinging": draw_swinging,
}
MEASURES = [{}, {}, {"fairness.measure": "worst_user"}]
KEPT = ["policy", "revenue", "share_over_threshold", "fallback_steps"]


def on_a_preset(study: Study, name: str, risk: float) -> pd.DataFrame:
    size = {"horizon": 2, "offline.effort": 0.005} if study.quick else {"offline.effort": 0.3}
    scenario = fairocp.load_scenario(name, {"users.kind": "whole", "users.risk": risk, **size})
    seeds = 2 if study.quick else SEEDS
    runs = fairocp.compare(scenario, POLICIES, seeds=seeds, jobs=study.jobs).runs
    overflowed = runs["max_queue"] > scenario.service.capacity
    runs = runs[KEPT].assign(scenario=name, risk=risk, overflowed=overflowed)
    runs.to_csv(study.out / f"{name}-{risk:g}.csv", index=False)
    return runs


def at_random(seed: int, risk: float, windows: int, name: str) -> list[dict[str, Any]]:
    scenario, policies = FAMILIES[name](seed, windows), POLICIES[:-1]
    if name != "swinging":  # Its θ is at the edge for one risk and one measure.
        overrides = {"users.risk": risk, **MEASURES[seed % len(MEASURES)]}
        scenario = fairocp.load_scenario(scenario, overrides)
        policies = POLICIES if seed < TARIFF_SCENARIOS else policies
    policies = [*policies, fairocp.guarded(Hostile)]
    with warnings.catch_warnings():
        warnings.simplefilter("ignore", fairocp.FairocpWarning)
        comparison = fairocp.compare(scenario, policies, jobs=1, progress=False)
    overflowed = comparison.runs["max_queue"] > scenario.service.capacity
    steps = [result.summary["steps"] for result in comparison.results.values()]
    rows = comparison.runs[KEPT].assign(scenario=name, risk=risk, overflowed=overflowed, seed=seed)
    alarms = [marks.get("unexplained", 0) for marks in steps]
    return rows.assign(revenue=None, false_alarms=alarms).to_dict("records")


def main() -> None:
    study = start(__file__, __doc__)
    risks, presets = ([0.01], ["heavy"]) if study.quick else (RISKS, ["heavy", "light"])
    count, windows = (2, 12) if study.quick else (SCENARIOS, 200)
    draws = [
        (seed, risk, windows, name)
        for seed, risk, name in product(range(count), risks, FAMILIES)
        if name != "swinging" or risk == 0.01
    ]
    rows = [row for rows in study.map(at_random, *zip(*draws, strict=True)) for row in rows]
    pd.DataFrame(rows).to_csv(study.out / "random.csv", index=False)
    tables = [on_a_preset(study, name, risk) for name in presets for risk in risks[-2:]]
    runs = pd.concat([*tables, pd.DataFrame(rows).astype({"revenue": float})])
    totals = runs.groupby(["scenario", "risk", "policy"], sort=False).agg(
        runs=("policy", "size"),
        over=("share_over_threshold", "mean"),
        over_ci95=("share_over_threshold", interval),
        revenue=("revenue", "mean"),
        revenue_ci95=("revenue", interval),
        overflows=("overflowed", "sum"),
        fallback_steps=("fallback_steps", "sum"),
        false_alarms=("false_alarms", "sum"),
    )
    totals = totals.reset_index()
    study.report(totals, "risk")
    too_often = totals["over"] - totals["over_ci95"] > totals["risk"]
    if too_often.any() or totals["overflows"].any():
        raise SystemExit("A controller passed its stated risk or the capacity: see risk.csv.")


if __name__ == "__main__":
    main()
