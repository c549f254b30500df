"""Do the controllers for whole users keep to their stated risk? On the presets, and at random."""

import warnings
from itertools import product
from typing import Any

import loky
import pandas as pd
from common import Study, interval, start
from edges import draw_whole

import fairocp

POLICIES = ["nominal", "robust", "lookahead", "tariff"]
RISKS = [0.001, 0.01, 0.1]
SEEDS, SCENARIOS, TARIFF_SCENARIOS = 200, 100, 15
"""Each of `tariff`'s random scenarios needs a search of its own, so it gets fewer."""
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


def at_random(seed: int, risk: float, windows: int, seeing: bool) -> list[dict[str, Any]]:
    scenario = fairocp.load_scenario(draw_whole(seed, windows, seeing=seeing), {"users.risk": risk})
    with warnings.catch_warnings():
        warnings.simplefilter("ignore", fairocp.FairocpWarning)
        policies = POLICIES if seed < TARIFF_SCENARIOS else POLICIES[:-1]
        runs = fairocp.compare(scenario, policies, progress=False).runs
    overflowed = runs["max_queue"] > scenario.service.capacity
    name = "random, seeing" if seeing else "random"
    rows = runs[KEPT].assign(scenario=name, risk=risk, overflowed=overflowed, revenue=None)
    return rows.to_dict("records")


def main() -> None:
    study = start(__file__, __doc__)
    risks, presets = ([0.01], ["heavy"]) if study.quick else (RISKS, ["heavy", "light"])
    count, windows = (2, 12) if study.quick else (SCENARIOS, 200)
    draws = product(range(count), risks, [windows], [False, True])
    each = map if study.jobs == 1 else loky.get_reusable_executor(study.jobs).map
    rows = [row for rows in each(at_random, *zip(*draws, strict=True)) for row in rows]
    pd.DataFrame(rows).to_csv(study.out / "random.csv", index=False)
    tables = [on_a_preset(study, name, risk) for name in presets for risk in risks]
    runs = pd.concat([*tables, pd.DataFrame(rows).astype({"revenue": float})])
    totals = runs.groupby(["scenario", "risk", "policy"], sort=False).agg(
        runs=("policy", "size"),
        over=("share_over_threshold", "mean"),
        over_ci95=("share_over_threshold", interval),
        revenue=("revenue", "mean"),
        revenue_ci95=("revenue", interval),
        overflows=("overflowed", "sum"),
        fallback_steps=("fallback_steps", "sum"),
    )
    totals = totals.reset_index()
    study.report(totals, "risk")
    too_often = totals["over"] - totals["over_ci95"] > totals["risk"]
    if too_often.any() or totals["overflows"].any():
        raise SystemExit("A controller passed its stated risk or the capacity: see risk.csv.")


if __name__ == "__main__":
    main()
