"""What does real fairness cost? Revenue against the worst class's loss and wait, by measure."""

import pandas as pd
from common import panels, shared_legend, start

import fairocp

KEY, WEIGHT = "fairness.threshold", 0.03
MEASURES = {
    "aggregate, as in the paper": ({}, "#000000", "o"),
    "worst_class": ({"fairness.measure": "worst_class"}, "#0072B2", "s"),
    "worst_user": ({"fairness.measure": "worst_user"}, "#D55E00", "D"),
    f"worst_user, waiting_weight {WEIGHT}": (
        {"fairness.measure": "worst_user", "fairness.waiting_weight": WEIGHT},
        "#009E73",
        "^",
    ),
}
MARKED = 0.3
"""The presets' θ."""


def main() -> None:
    study = start(__file__, __doc__)
    small = {"horizon": 1, "offline.effort": 0.005} if study.quick else {}
    thresholds = [MARKED] if study.quick else [0.05, 0.1, 0.15, 0.2, 0.25, MARKED, 0.35, 0.4, 0.5]
    figure, (by_loss, by_wait) = panels(1, 2)
    tables = []
    for number, (label, (settings, colour, marker)) in enumerate(MEASURES.items()):
        scenario = fairocp.load_scenario("three-class", {"noise": 0, **small, **settings})
        # Under a lower limit, no schedule can get through the peak with such short waits.
        lowest = MARKED if scenario.fairness.waiting_weight else 0
        feasible = [threshold for threshold in thresholds if threshold >= lowest]
        runs = study.sweep(f"measure_{number}", scenario, {KEY: feasible}, ["offline"])
        table = runs[[KEY, "revenue", "gap"]].assign(
            worst_loss=runs.filter(like="dropped_share_").max(axis=1),
            worst_wait=runs.filter(like="mean_wait_").max(axis=1),
        )
        for axes, column in ((by_loss, "worst_loss"), (by_wait, "worst_wait")):
            style = {"color": colour, "marker": marker}
            axes.plot(column, "revenue", data=table, mfc="none", label=label, **style)
            axes.plot(column, "revenue", data=table[table[KEY] == MARKED], label="_", **style)
        tables.append(table.assign(measure=label))
    by_loss.set(xlabel="highest share lost by any class", ylabel="revenue", ylim=0, xlim=0)
    by_wait.set(xlabel="longest mean wait of any class", ylim=0, xlim=0)
    shared_legend(figure, by_loss, columns=2)
    study.save(figure, "fairness_measures")
    study.report(pd.concat(tables).set_index("measure").reset_index(), "fairness_measures")


if __name__ == "__main__":
    main()
