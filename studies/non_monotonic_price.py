"""Does the price rise and then fall as demand grows? For the steady state and for each policy."""

import math
from typing import Any

import numpy as np
import pandas as pd
from common import COLOURS, RATE_LIMITS, Study, panels, shared_legend, start

import fairocp

SWEEPS = {
    "K1": ("classes.elastic.demand", list(range(3, 11)), {"classes.inelastic.demand": 2}),
    "K2": (
        "classes.inelastic.demand",
        list(range(7)),
        {"classes.elastic.demand": 4, "fairness.threshold": 0.2},
    ),
}
CONTROL = {"fairness.threshold": math.inf}
LOOKS: dict[str, dict[str, Any]] = {
    "steady state": {"color": "#999999", "linewidth": 5, "alpha": 0.6},
    "surge": {"color": COLOURS["surge"], "marker": "v"},
    "nominal": {"color": COLOURS["nominal"], "marker": "s"},
    "offline": {"color": COLOURS["offline"], "marker": "o"},
    "offline, rate limits": {"color": "#CC79A7", "marker": "x", "linestyle": "--"},
}
PRICES = {"late_price": "posted price, last fifth", "paid_price": "price paid"}
NOTICEABLE = 0.5
"""A twentieth of the price range."""


def curves(study: Study, name: str, fair: bool) -> pd.DataFrame:
    key, demands, settings = SWEEPS[name]
    demands = demands[::6] if study.quick else demands
    size = {"horizon": 1, "offline.effort": 0.005} if study.quick else {"offline.effort": 0.1}
    scenario = fairocp.load_scenario(
        "heavy", {"noise": 0, **size, **settings, **({} if fair else CONTROL)}
    )
    folder = f"{name}-{'fair' if fair else 'control'}"
    free = study.sweep(folder, scenario, {key: demands}, ["surge", "nominal", "offline"])
    smooth = study.sweep(
        f"{folder}-smooth", scenario, {key: demands}, ["offline"], overrides=RATE_LIMITS
    )
    smooth["policy"] = "offline, rate limits"
    fine = np.linspace(demands[0], demands[-1], 3 if study.quick else 121)
    states = [
        fairocp.steady_state(fairocp.load_scenario(scenario, {key: demand})) for demand in fine
    ]
    prices = [state.price if state else math.nan for state in states]
    steady = pd.DataFrame(
        {key: fine, "policy": "steady state", "late_price": prices, "paid_price": prices}
    )
    table = (
        pd.concat([steady, free, smooth])
        .rename(columns={key: "demand"})
        .assign(sweep=name, fairness=fair)
    )
    return table[
        ["sweep", "fairness", "policy", "demand", *PRICES, "revenue", "gap", "limits_held"]
    ]


def shape(prices: pd.Series) -> str:
    """How a curve behaves on either side of its highest point."""
    values = prices.dropna().to_numpy()
    rises, falls = values.max() - values[0] > NOTICEABLE, values.max() - values[-1] > NOTICEABLE
    return {(True, True): "rises, then falls", (True, False): "rises", (False, True): "falls"}.get(
        (rises, falls), "flat"
    )


def main() -> None:
    study = start(__file__, __doc__)
    table = pd.concat([curves(study, name, fair) for name in SWEEPS for fair in (True, False)])
    table.to_csv(study.out / "prices.csv", index=False)
    figure, grid = panels(2, 4)
    for column, ((name, fair), part) in enumerate(table.groupby(["sweep", "fairness"], sort=False)):
        for axes, (price, words) in zip(grid[:, column], PRICES.items(), strict=True):
            for policy, look in LOOKS.items():
                runs = part[part["policy"] == policy]
                axes.plot(runs["demand"], runs[price], label=policy, markerfacecolor="none", **look)
            axes.set(xlabel=f"demand {name}", ylabel=words, ylim=(0, 10.5))
        grid[0, column].set_title(
            "with the fairness limit" if fair else "control: no fairness limit"
        )
    shared_legend(figure, grid[0, 0])
    study.save(figure, "non_monotonic_price")

    shapes = (
        table.groupby(["sweep", "policy", "fairness"], sort=False)[list(PRICES)]
        .agg(shape)
        .unstack()
    )
    verdicts = pd.DataFrame(
        {
            "posted": shapes["late_price", True],
            "paid": shapes["paid_price", True],
            "posted, no limit": shapes["late_price", False],
            "paid, no limit": shapes["paid_price", False],
        }
    ).reset_index()
    study.report(verdicts, "shapes")
    for price in ("posted", "paid"):
        caused = verdicts[
            (verdicts[price] == "rises, then falls")
            & ~verdicts[f"{price}, no limit"].str.contains("falls")
        ]
        found = [f"{row.policy} over {row.sweep}" for row in caused.itertuples()]
        print(
            f"The {price} price rises and then falls because of fairness for: "
            f"{'; '.join(found) or 'no policy'}."
        )
    vanishes = not verdicts.filter(like="no limit").stack().str.contains("falls").any()
    print(
        "With the fairness limit off, the fall "
        f"{'vanishes everywhere' if vanishes else 'does NOT always vanish'}."
    )


if __name__ == "__main__":
    main()
