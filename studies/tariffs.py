"""What does a schedule that can be posted cost, and what is users' waiting worth?

Revenue against the mean wait as the waiting cost rises, revenue against the length of the hold, and
`tariff` against hindsight.
"""

import pandas as pd
from common import COLOURS, Study, panels, shared_legend, start
from matplotlib.axes import Axes

import fairocp

COST, HOLD = "costs.waiting", "control.price_hold"
MARKERS = {"nominal": "s", "robust": "+", "lookahead": "D", "offline": "o"}
FEW_PULSES = 5
"""Fewer are no pattern."""


def heavy(study: Study, settings: dict[str, float]) -> fairocp.Scenario:
    size = {"horizon": 2, "offline.effort": 0.005} if study.quick else {"offline.effort": 0.3}
    return fairocp.load_scenario("heavy", {"noise": 0, **size, **settings})


def draw(axes: Axes, table: pd.DataFrame, x: str) -> None:
    for policy, runs in table.groupby("policy", sort=False):
        look = {"color": COLOURS[policy], "marker": MARKERS[policy], "mfc": "none"}
        axes.plot(runs[x], runs["revenue"], label=policy, **look)
    axes.set(ylabel="revenue", ylim=(0, None))


def waiting_cost(study: Study, front: Axes, pulses: Axes) -> None:
    costs = [0, 5] if study.quick else [0, 0.1, 0.3, 1, 2, 3, 5, 10, 13, 16, 20, 50]
    policies = ["nominal", "lookahead", "offline"]
    scenario = heavy(study, {})
    table = study.sweep("waiting cost", scenario, {COST: costs}, policies)
    draw(front, table, "mean_wait")
    front.set(xlabel="mean wait")
    best = table[table["policy"] == "offline"].set_index(COST)
    for cost in (costs[0], costs[-1]):
        at = best["mean_wait"][cost], best["revenue"][cost]
        front.annotate(
            f"cost {cost:g}", at, xytext=(-8, -14), textcoords="offset points", fontsize=8
        )

    # A schedule that was found for one cost may be the best at another too, so all compete at each.
    users = scenario.horizon * sum(user.demand for user in scenario.classes)
    revenue, waited = best["revenue"], users * best["mean_wait"]
    winners = [(revenue - cost * waited).idxmax() for cost in costs]
    pulses.plot(costs, best["pulses"][winners], color=COLOURS["offline"], marker="o", mfc="none")
    pulses.set_xscale("symlog", linthresh=0.1)
    pulses.set(xlabel="waiting cost", ylabel="pulses of the best schedule", xlim=(0, None))
    columns = [COST, "policy", "revenue", "objective", "mean_wait", "pulses", "gap"]
    study.report(table[columns], "waiting_cost")
    pulsing, steady = best["pulses"] >= FEW_PULSES, waited.idxmin()
    if pulsing.any() and not pulsing[steady]:
        break_even = ((revenue - revenue[steady]) / (waited - waited[steady]))[pulsing].max()
        print(f"Among the schedules found, pulses pay up to a waiting cost of {break_even:.3g}.")


def hold_length(study: Study, axes: Axes) -> None:
    holds = [0.5, 1] if study.quick else [0.5, 1, 1.5, 2.5, 5, 10, 20]
    scenario = heavy(study, {"control.decision_window": 0.5})
    table = study.sweep("hold", scenario, {HOLD: holds}, ["robust", "lookahead", "offline"])
    draw(axes, table, HOLD)
    axes.set(xlabel="price hold", xscale="log")
    axes.set_xticks(holds, [f"{hold:g}" for hold in holds])
    axes.minorticks_off()
    study.report(table[[HOLD, "policy", "revenue", "mean_wait", "price_changes", "gap"]], "hold")


def hindsight(study: Study) -> None:
    cases = {"free": {}, "held": {"control.decision_window": 0.5, HOLD: 1 if study.quick else 5}}
    rows = []
    for name, settings in cases.items():
        scenario, seeds = heavy(study, {**settings, "noise": 0.15}), 1 if study.quick else 20
        best = study.sweep(f"hindsight, {name}", scenario, {}, ["offline"], seeds=seeds)
        tariff = fairocp.make_controller(scenario, "tariff")
        for seed, most in zip(best["seed"], best["revenue"], strict=True):
            summary = fairocp.run(fairocp.load_scenario(scenario, {"seed": seed}), tariff).summary
            cuts = summary["steps"].get("price_cut", 0)
            rows.append([name, summary["revenue"] / most, summary["limits_held"], cuts])
    runs = pd.DataFrame(rows, columns=["price", "share", "limits_held", "cuts"])
    totals = runs.groupby("price").agg(
        mean_share=("share", "mean"),
        least_share=("share", "min"),
        limits_held=("limits_held", "all"),
        mean_cuts=("cuts", "mean"),
    )
    study.report(totals.reset_index(), "hindsight")


def main() -> None:
    study = start(__file__, __doc__)
    figure, (front, pulses, held) = panels(1, 3)
    waiting_cost(study, front, pulses)
    hold_length(study, held)
    shared_legend(figure, front, held)
    study.save(figure, "tariffs")
    hindsight(study)


if __name__ == "__main__":
    main()
