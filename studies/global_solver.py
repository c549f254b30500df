"""Our schedule and bound beside those of SCIP, a global solver, on small random cases."""

import time
from typing import Any

import numpy as np
import pandas as pd
from common import start
from pyomo.contrib.solver.common.factory import SolverFactory

import fairocp

WINDOWS = 2, 3, 4, 6
PROVEN = 1e-3
"""The gap at which SCIP stops, which is also `offline`'s default."""
BEATEN = 2e-3
"""A schedule beats another by more than this share."""

BALKING = {
    "classes.elastic.price_sensitivity": None,
    "classes.elastic.balking": {"kind": "logistic", "midpoint": 6, "steepness": 0.8},
}
KINDS: dict[str, dict[str, Any]] = {
    "the paper's": {},
    "all react": {"classes.inelastic.price_sensitivity": 0.02, "control.price_min": 0.1},
    "logistic dropout": {
        "classes.elastic.price_sensitivity": None,
        "classes.elastic.dropout": {
            "kind": "logistic",
            "midpoint": 5,
            "steepness": 1,
            "ceiling": 1,
        },
    },
    "worst_class": {"fairness.measure": "worst_class"},
    "worst_user": {"fairness.measure": "worst_user", "fairness.waiting_weight": 0.01},
    "costs": {"costs.waiting": 0.2, "costs.dropout": 2, "costs.unserved": 0.2},
    "hold": {"control.price_hold": 1},
    "levels": {"control.price_levels": [0, 1, 3, 6, 10]},
    "rate limits": {"control.price_rate_limit": 4, "control.admission_rate_limit": 0.6},
    "balking": BALKING,
    "backlog": {"classes.elastic.backlog_sensitivity": 2e-4},
    "quote": {**BALKING, "control.charge": "quoted"},
}


def small_case(kind: str, windows: int, seed: int) -> fairocp.Scenario:
    """`heavy`, with a random demand, start and limit."""
    random = np.random.default_rng([seed, windows, list(KINDS).index(kind)])
    settings = {
        "horizon": windows / 2,
        "noise": 0,
        "control.decision_window": 0.5,
        "fairness.threshold": random.uniform(0.03, 0.15),
        "fairness.window": random.uniform(0.5, 2),
        "initial.queue": random.uniform(0, 15),
    }
    for name in ("elastic", "inelastic"):
        rates = random.uniform(2, 10, windows)
        settings[f"classes.{name}.demand"] = {"rates": rates, "interval": 0.5}
        settings[f"classes.{name}.initial_waiting"] = random.uniform(0, 15)
    return fairocp.load_scenario("heavy", settings | KINDS[kind])


def by_scip(scenario: fairocp.Scenario, seconds: float) -> dict[str, float]:
    """It starts from nothing of ours. One local solve then makes room for collocation's error."""
    model = fairocp.build_offline_model(scenario, bounded=True)
    began = time.process_time()
    proof = SolverFactory("scip_direct").solve(
        model,
        time_limit=seconds,
        rel_gap=PROVEN,
        solver_options={"timing/clocktype": 1},  # Processor time.
        load_solutions=False,
        raise_exception_on_nonoptimal_result=False,
    )
    found = {"scip_bound": proof.objective_bound, "scip_seconds": time.process_time() - began}
    if proof.incumbent_objective is None:
        return found
    proof.solution_loader.load_vars()
    prices = [price.value for price in model.price.values()]
    admissions = [admission.value for admission in model.admission.values()]
    runs = fairocp.replay(scenario, prices, admissions), fairocp.solve_offline_model(model)
    held = [run.summary["objective"] for run in runs if run.summary["limits_held"]]
    return found | {"scip_model": proof.incumbent_objective, "scip": max(held, default=np.nan)}


def both(kind: str, windows: int, seed: int, seconds: float) -> dict[str, Any]:
    scenario = small_case(kind, windows, seed)
    ours = fairocp.run(scenario, "offline").summary
    found = {"ours": ours["objective"], "our_bound": ours["upper_bound"], "our_gap": ours["gap"]}
    return {"kind": kind, "windows": windows, **found, **by_scip(scenario, seconds)}


def main() -> None:
    more = {
        "--seconds": {"type": float, "default": 4, "help": "SCIP's limit for each case"},
        "--seed": {"type": int, "default": 0, "help": "of the cases"},
    }
    study = start(__file__, __doc__, more)
    seed, seconds = study.options.seed, study.options.seconds
    cases = [("levels", 2)] if study.quick else [(kind, n) for n in WINDOWS for kind in KINDS]
    table = pd.DataFrame([both(*case, seed, seconds) for case in cases])
    table["scip_gap"] = 1 - table["scip_model"] / table["scip_bound"]
    table["scip_lead"] = (table["scip"] - table["ours"]) / table["ours"].abs()
    study.report(table, "cases")

    marked = table.assign(
        proven=table["scip_gap"] <= PROVEN,
        tighter=table["scip_bound"] < table["our_bound"],
        scip_wins=table["scip_lead"] > BEATEN,
        we_win=~(table["scip_lead"] >= -BEATEN),
    ).groupby("windows")
    counts = marked[["proven", "tighter", "scip_wins", "we_win"]].sum()
    medians = marked[["our_gap", "scip_gap", "scip_seconds"]].median()
    study.report(counts.join(medians).reset_index(), "by_size")


if __name__ == "__main__":
    main()
