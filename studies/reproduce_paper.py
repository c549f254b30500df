"""The paper's six experiments with the offline optimum, and a verdict on each of its claims."""

import warnings
from typing import Any

import pandas as pd
from common import COLOURS, Study, panels, shared_legend, start
from paper_claims import (
    CLAIMS,
    HIGH_DEMANDS,
    LOW_DEMANDS,
    THRESHOLDS,
    Runs,
    by_demand,
    by_threshold,
    mean,
    verdict,
)

import fairocp

PRESETS = ("light", "heavy", "dynamic", "three-class")
Job = tuple[str, str, int]
"""A case, a role and a seed. `published` is the paper's controller; `guarded` adds our guard."""


def cases(quick: bool) -> dict[str, fairocp.Scenario]:
    size = {"horizon": 1.5, "offline.effort": 0.005} if quick else {"offline.effort": 0.25}
    found = {name: fairocp.load_scenario(name, size) for name in PRESETS}
    for threshold in THRESHOLDS:
        found[f"θ = {threshold}"] = fairocp.load_scenario(
            found["heavy"], {"fairness.threshold": threshold}
        )
    for demand in (LOW_DEMANDS + HIGH_DEMANDS)[:: 7 if quick else 1]:
        demands = {"classes.elastic.demand": demand, "classes.inelastic.demand": 2}
        found[f"K1 = {demand}"] = fairocp.load_scenario(found["heavy"], demands)
    return found


def controller_of(case: str) -> str:
    return "robust" if case == "three-class" else "nominal"


def play(scenario: fairocp.Scenario, job: Job) -> fairocp.Result:
    case, role, seed = job
    scenario = fairocp.load_scenario(scenario, {"seed": seed, "barrier.guard": role != "published"})
    with warnings.catch_warnings():
        warnings.simplefilter("ignore", fairocp.FairocpWarning)
        return fairocp.run(
            scenario, role if role in ("surge", "offline") else controller_of(case), progress=False
        )


def draw_thresholds(study: Study, *policies: Runs) -> None:
    columns = {
        "price": "price p",
        "admission": "admission rate α",
        "unfairness": "unfairness I",
        "revenue": "revenue so far",
    }
    figure, grid = panels(len(THRESHOLDS), len(columns))
    for row, *results in zip(grid, *map(by_threshold, policies), strict=True):
        threshold = results[0].scenario.fairness.threshold
        row[2].axhline(threshold, color="#555555", linestyle="--", linewidth=1)
        for axes, (column, words) in zip(row, columns.items(), strict=True):
            for result in results:
                table, pulsing = (
                    result.trajectory,
                    result.summary["pulses"] > 30 and column in ("price", "admission"),
                )
                series = (
                    table[column].rolling(80, center=True, min_periods=1, win_type="triang").mean()
                    if pulsing
                    else table[column]
                )
                axes.plot(
                    table["t"],
                    series,
                    color=COLOURS[result.policy],
                    linewidth=1,
                    label=result.policy,
                )
            axes.set(xlabel="time", ylabel=words, ylim=(0, None))
        row[0].set_title(f"θ = {threshold}", loc="left")
    shared_legend(figure, grid[0, 0])
    figure.supxlabel("A control that pulses is drawn as its running mean.", fontsize=8)
    study.save(figure, "thresholds")


def draw_demands(study: Study, *policies: Runs) -> None:
    columns = {
        "price": "price p",
        "admission": "admission rate α",
        "queue": "service queue q",
        "backlog": "demand queue z",
        "unfairness": "unfairness I",
    }
    figure, grid = panels(2, 3)
    for results, marker in zip(map(by_demand, policies), "vso", strict=True):
        demands, policy = (
            [result.scenario.classes[0].demand for result in results],
            results[0].policy,
        )
        figures: dict[str, Any] = {
            f"{words}, last fifth": [mean(r, column) for r in results]
            for column, words in columns.items()
        }
        figures["revenue"] = [result.summary["revenue"] for result in results]
        for axes, (words, values) in zip(grid.ravel(), figures.items(), strict=True):
            axes.plot(
                demands, values, color=COLOURS[policy], marker=marker, mfc="none", label=policy
            )
            axes.set(xlabel="elastic demand K1", ylabel=words)
    shared_legend(figure, grid[0, 0])
    study.save(figure, "demand_sweep")


def main() -> None:
    study = start(__file__, __doc__)
    scenarios, seeds = cases(study.quick), range(1 if study.quick else 5)
    jobs = [(case, "offline", 0) for case in scenarios]
    jobs += [
        (case, role, seed)
        for case in scenarios
        for role in ("surge", "published", "guarded")
        for seed in seeds
    ]
    results = dict(
        zip(jobs, study.map(play, [scenarios[job[0]] for job in jobs], jobs), strict=True)
    )

    def runs(role: str, seed: int = 0) -> Runs:
        return {case: results[case, role, seed] for case in scenarios}

    shown = runs("surge"), runs("guarded"), runs("offline")
    for case in PRESETS:
        comparison = fairocp.Comparison(
            scenarios[case], {policy[case].policy: policy[case] for policy in shown}
        )
        study.save(comparison.plot(), case)
    study.save(runs("guarded")["three-class"].plot(), "three-class-estimates")
    draw_thresholds(study, *shown)
    draw_demands(study, *shown)
    revenues = {
        name: [run.summary["revenue"] for run in policy.values()]
        for name, policy in zip(("surge", "controller", "offline"), shown, strict=True)
    }
    gaps = [run.summary["gap"] for run in shown[2].values()]
    study.report(
        pd.DataFrame({"case (seed 0)": list(scenarios), **revenues, "gap": gaps}), "revenues"
    )

    rows = []
    for claim in CLAIMS:
        row = {
            "experiment": claim.experiment,
            "claim": claim.words,
            "test": f"{claim.measure} {claim.test} {claim.level:.4g}",
        }
        for role in ("published", "guarded"):
            row[f"{role}: figure"], row[role] = verdict(
                claim, [(runs(role, seed), runs("surge", seed)) for seed in seeds]
            )
        rows.append(row)
    print(
        f"The worst of {len(seeds)} seeds, for the paper's controller as published and with our "
        "guard:"
    )
    study.report(pd.DataFrame(rows), "claims")


if __name__ == "__main__":
    main()
