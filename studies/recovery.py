"""Whether `fit`'s 95% intervals hold the truth, on logs from our own plant."""

from typing import Any

import numpy as np
import pandas as pd
from common import start

import fairocp

ROOM = {"kind": "whole", "gate": "room"}


def curve(midpoint: float, steepness: float, **more: float) -> dict[str, Any]:
    return {"kind": "logistic", "midpoint": midpoint, "steepness": steepness, **more}


def plant(horizon: float, charge: str, *classes: dict[str, Any]) -> dict[str, Any]:
    return {
        "horizon": horizon,
        "service": {"max_rate": 40, "critical_queue": 8, "capacity": 12},
        "fairness": {"threshold": 0.3, "window": 4},
        "control": {"decision_window": 0.5, "price_max": 12, "admission_max": 6, "charge": charge},
        "users": ROOM,
        "classes": list(classes),
    }


def paying_later(horizon: float) -> dict[str, Any]:
    return plant(
        horizon,
        "at_admission",
        {"name": "class 1", "demand": 35, "price_sensitivity": 0.6, "base_dropout": 1.0},
        {"name": "class 2", "demand": 25, "price_sensitivity": 0.05, "base_dropout": 0.2},
    )


def quoted(horizon: float, **more: float) -> dict[str, Any]:
    return plant(
        horizon,
        "quoted",
        {"name": "class 1", "demand": 35, "balking": curve(5, 0.9, **more), "base_dropout": 2.5},
        {"name": "class 2", "demand": 25, "balking": curve(12, 0.5), "base_dropout": 0.4},
    )


CASES = {
    "paying on admission": (paying_later(72), True),
    "quoted": (quoted(72), True),
    "a ceiling and a backlog cost": (quoted(168, ceiling=0.7, backlog_cost=0.1), True),
    "paying on admission, no labels": (paying_later(672), False),
    "quoted, no labels": (quoted(672), False),
}
"""Each truth, and whether its log has labels."""


def truth_of(raw: dict[str, Any]) -> pd.Series:
    tables = raw | {"classes": {user["name"]: user for user in raw["classes"]}}
    return pd.json_normalize(tables).iloc[0]


def recover(raw: dict[str, Any], labelled: bool, seed: int) -> pd.DataFrame:
    """Each fitted constant beside the truth, after a trial of a random price each hour."""
    scenario = fairocp.load_scenario(raw, {"seed": seed})
    prices = np.random.default_rng(seed).choice([1, 3, 6, 9, 12], scenario.windows // 2).repeat(2)
    log = fairocp.replay(scenario, prices, np.full(len(prices), 6)).log()
    fit = fairocp.fit(
        log if labelled else log.drop(columns="class"), {"control.decision_window": 0.5}
    )
    table = fit.table[fit.table["source"] == "fitted"]
    table = table.assign(truth=truth_of(raw), trusted=fit.trusted).dropna().astype({"truth": float})
    table["held"] = table["truth"].between(table["low"], table["high"])
    table["error"] = table["estimate"] / table["truth"] - 1
    return table.assign(classes=len(fit.scenario.classes))


def main() -> None:
    study = start(__file__, __doc__, {"--seeds": {"type": int, "default": 200}})
    cases = dict(list(CASES.items())[:2]) if study.quick else CASES
    seeds = range(2 if study.quick else study.options.seeds)
    runs = {(name, seed): recover(*case, seed) for name, case in cases.items() for seed in seeds}
    table = pd.concat(runs, names=["case", "seed"]).groupby(["case", "key"], sort=False)
    summary = table.agg(
        fitted=("held", "size"),
        held=("held", "mean"),
        bias=("error", "mean"),
        spread=("error", "std"),
        trusted=("trusted", "mean"),
        classes=("classes", "mean"),
    )
    study.report(summary.reset_index().round(3), "recovery")


if __name__ == "__main__":
    main()
