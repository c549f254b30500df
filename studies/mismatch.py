"""What does a wrong model cost in breaches and revenue, and how much does learning save?"""

from itertools import product
from typing import Any

import pandas as pd
from common import COLOURS, panels, shared_legend, start
from impatient import measure

import fairocp

FACTORS = [1 / 3, 1 / 2, 1, 2, 3]
SEEDS, FAIRNESS_WINDOWS = 3, 20
HUB = {
    "service": {"max_rate": 60, "critical_queue": 30, "capacity": 36},
    "users": {"kind": "whole", "gate": "room"},
    "fairness": {"threshold": 0.2, "window": 4},
    "control": {"decision_window": 0.2, "price_max": 40, "admission_max": 50},
}
COMMUTERS = {"name": "commuter", "demand": 30, "base_dropout": 1.0}
FLEET = {"name": "fleet", "demand": 15, "base_dropout": 0.5}


def balking(midpoint: float, factor: float) -> dict[str, Any]:
    return {"kind": "logistic", "midpoint": midpoint / factor, "steepness": 6 * factor / midpoint}


def users(error: str, factor: float) -> list[dict[str, Any]]:
    """The classes, with the constants that `error` names this many times the model's."""
    if error == "price sensitivity":
        return [
            COMMUTERS | {"price_sensitivity": 2.0 * factor},
            FLEET | {"price_sensitivity": 0.5 * factor},
        ]
    of_price, of_patience = (factor, 1) if error == "balking" else (1, factor)
    return [
        user | {"balking": balking(midpoint, of_price)}
        | {"base_dropout": user["base_dropout"] * of_patience}
        for user, midpoint in ((COMMUTERS, 10), (FLEET, 20))
    ]  # fmt: skip


def scenario(error: str, factor: float, model: str, length: int) -> fairocp.Scenario:
    """The plant has the factor. The `model` is right, or else it lacks the factor."""
    truth, horizon = users(error, factor), length * HUB["fairness"]["window"]
    overrides: dict[str, Any] = {"robust.learning": model != "no learning"}
    if error != "price sensitivity":
        overrides["control.charge"] = "quoted"
    for user in truth if model != "right" else ():
        changed = user.keys() - {"name", "demand"}
        overrides |= {f"plant.classes.{user['name']}.{key}": user[key] for key in changed}
    if model == "learning, from mid-run":
        overrides["plant.from_time"] = horizon / 2
    stated = truth if model == "right" else users(error, 1)
    return fairocp.load_scenario(HUB | {"horizon": horizon, "classes": stated}, overrides)


ERRORS = ["price sensitivity", "balking", "impatience"]
MODELS = {"right": None, "learning": "-", "learning, from mid-run": ":", "no learning": "--"}


def one(error: str, factor: float, model: str, policy: str, quick: bool) -> dict[str, Any]:
    length, seeds = (1, 2) if quick else (FAIRNESS_WINDOWS, SEEDS)
    revenue, over = measure(scenario(error, factor, model, length), policy, seeds)
    labels = {"error": error, "factor": factor, "model": model, "policy": policy}
    return labels | {"revenue": revenue, "over": over}


def main() -> None:
    study = start(__file__, __doc__)
    errors, factors = (ERRORS[1:2], [1, 3]) if study.quick else (ERRORS, FACTORS)
    runs = list(product(errors, factors, MODELS, ["robust", "lookahead"], [study.quick]))
    table = pd.DataFrame(study.map(one, *zip(*runs, strict=True)))
    right = table[table["model"] == "right"].set_index(["error", "factor", "policy"])["revenue"]
    table = table.join(right.rename("right"), on=["error", "factor", "policy"])
    # A change in mid-run is judged against half a run with each right model.
    unchanged = table[["error", "policy"]].join(right.xs(1, level="factor"), on=["error", "policy"])
    halves = (table["right"] + unchanged["revenue"]) / 2
    changes = table["model"].str.contains("mid-run")
    table["share"] = table["revenue"] / table["right"].mask(changes, halves)
    study.report(table.drop(columns="right"), "mismatch")

    figure, axes = panels(2, len(ERRORS))
    for (error, model, policy), rows in table.groupby(["error", "model", "policy"], sort=False):
        if style := MODELS[model]:
            look = {"color": COLOURS[policy], "linestyle": style, "label": f"{policy}, {model}"}
            for row, column in zip(axes, ("over", "share"), strict=True):
                row[ERRORS.index(error)].plot(
                    rows["factor"], 100 * rows[column], marker=".", **look
                )
    for error, (top, bottom) in zip(ERRORS, axes.T, strict=True):
        top.axhline(2, color="grey", linewidth=0.6)
        top.set(title=error.capitalize(), yscale="symlog", ylim=(-0.1, 100))
        top.set_yticks([0, 1, 2, 10, 100], ["0", "1", "2", "10", "100"])
        bottom.axhline(85, color="grey", linewidth=0.6)
        bottom.set(xlabel="Truth over model", ylim=(0, 130))
        for one_panel in (top, bottom):
            one_panel.set_xscale("log")
            one_panel.set_xticks(FACTORS, ["1/3", "1/2", "1", "2", "3"])
            one_panel.minorticks_off()
    axes[0, 0].set_ylabel("Decisions with I > θ, %")
    axes[1, 0].set_ylabel("Revenue, % of a right model's")
    shared_legend(figure, *axes[0], columns=3)
    study.save(figure, "mismatch")


if __name__ == "__main__":
    main()
