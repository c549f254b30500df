"""Does the paper's finding survive users who balk, mind the backlog or hold a quote?"""

import re
from typing import Any

import pandas as pd
from common import COLOURS, Study, panels, shared_legend, start
from non_monotonic_price import CONTROL, SWEEPS, shape

import fairocp


def as_if_waiting(price: float) -> float:
    """The share of the paper's elastic users who drop out, if they are admitted at full speed."""
    return 0.05 * price / (0.05 * price + 1)


BALKING = {"classes.elastic.price_sensitivity": None, "classes.elastic.balking": as_if_waiting}
QUOTED = {**BALKING, "control.charge": "quoted"}
BACKLOG = {f"classes.{name}.backlog_sensitivity": 1e-4 for name in ("elastic", "inelastic")}
USERS: dict[str, dict[str, Any]] = {
    "the paper's users": {},
    "who mind the backlog": BACKLOG,
    "who balk": BALKING,
    "who balk and hold a quote": QUOTED,
    "who do all three": {**QUOTED, **BACKLOG},
}
LOOKS: dict[str, dict[str, Any]] = {
    "flat": {"color": COLOURS["flat"], "marker": "D", "markersize": 9, "linestyle": "-."},
    "nominal": {"color": COLOURS["nominal"], "marker": "s"},
    "offline": {"color": COLOURS["offline"], "marker": "o", "markersize": 3, "linewidth": 0.8},
}
ROWS = [("K1", "late_price"), ("K2", "late_price"), ("K1", "revenue"), ("K2", "revenue")]
LABELS = {"late_price": "posted price, last fifth", "revenue": "revenue"}


def runs(study: Study, users: str, name: str) -> pd.DataFrame:
    """A run that finds no solution stays in the table, since that is a finding here."""
    key, demands, settings = SWEEPS[name]
    size = {"horizon": 1, "offline.effort": 0.005} if study.quick else {"offline.effort": 0.1}
    common = {"noise": 0, "control.decision_window": 0.5}
    scenario = fairocp.load_scenario("heavy", {**common, **size, **settings, **USERS[users]})
    vary = {key: demands[:1] if study.quick else demands}
    fair = fairocp.sweep(scenario, vary, list(LOOKS), jobs=study.jobs).table
    free = fairocp.sweep(
        scenario, vary, {"no limit": "nominal"}, overrides=CONTROL, jobs=study.jobs
    )
    table = pd.concat([fair, free.table]).rename(columns={key: "demand"})
    findings = "found no|no schedule can"
    if failed := [one for one in table["error"] if one and not re.search(findings, one)]:
        raise SystemExit(f"{len(failed)} runs failed; the first: {failed[0]}")
    return table.assign(users=users, sweep=name)


def draw(study: Study, table: pd.DataFrame) -> None:
    figure, grid = panels(len(ROWS), len(USERS))
    for column, users in zip(grid.T, USERS, strict=True):
        column[0].set_title(users)
        for axes, (name, value) in zip(column, ROWS, strict=True):
            part = table[(table["users"] == users) & (table["sweep"] == name)]
            for policy, look in LOOKS.items():
                own = part[part["policy"] == policy]
                axes.plot(own["demand"], own[value], label=policy, markerfacecolor="none", **look)
            broken = part[~part["limits_held"].fillna(True)]
            axes.plot(broken["demand"], broken[value], "x", color="#D55E00", label="breaks a limit")
            top = table[value].max()
            axes.set_xlim(part["demand"].min() - 0.4, part["demand"].max() + 0.4)
            axes.set(xlabel=f"demand {name}", ylabel=LABELS[value], ylim=(-0.04 * top, 1.06 * top))
    shared_legend(figure, grid[0, 0])
    study.save(figure, "other_users")


def main() -> None:
    study = start(__file__, __doc__)
    table = pd.concat([runs(study, users, name) for users in USERS for name in SWEEPS])
    table.to_csv(study.out / "runs.csv", index=False)
    draw(study, table)
    prices = table.dropna(subset="revenue").groupby(["users", "policy", "sweep"], sort=False)
    shapes = prices["late_price"].agg(shape).unstack().reset_index()
    study.report(shapes, "shapes")

    over_k1 = table[table["sweep"] == "K1"]
    held = over_k1[over_k1["limits_held"].fillna(False) & over_k1["policy"].isin(LOOKS)]
    by_policy = held.set_index(["users", "demand", "policy"])
    revenues = by_policy["revenue"].unstack()
    optimum = by_policy.xs("offline", level="policy")[["revenue", "gap", "pulses", "paid_price"]]
    shares = revenues[["nominal", "flat"]].div(revenues["offline"], axis=0)
    study.report(optimum.join(shares).reset_index(), "against_the_optimum")


if __name__ == "__main__":
    main()
