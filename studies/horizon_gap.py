"""How far must a controller look? `lookahead`'s share of `offline` by the length of its plan."""

import pandas as pd
from common import COLOURS, RATE_LIMITS, panels, shared_legend, start

import fairocp

KEY = "lookahead.horizon"


def main() -> None:
    study = start(__file__, __doc__)
    size = {"horizon": 1, "offline.effort": 0.005} if study.quick else {}
    scenario = fairocp.load_scenario("heavy", {"noise": 0, **size})
    horizons = [0.3, 0.9] if study.quick else [0.1, 0.3, 0.6, 1.2, 2.4, 5.0, 10.0, 20.0, 40.0]
    figure, row = panels(1, 2)
    tables = []
    for axes, (name, limits) in zip(
        row, {"no rate limits": {}, "rate limits": RATE_LIMITS}.items(), strict=True
    ):
        others = study.sweep(
            f"{name}, others", scenario, {}, ["offline", "robust"], overrides=limits
        )
        offline, robust = others["revenue"]
        runs = study.sweep(name, scenario, {KEY: horizons}, ["lookahead"], overrides=limits)
        runs = runs.assign(
            case=name, offline=offline, gap=others["gap"][0], share=runs["revenue"] / offline
        )
        tables.append(
            runs[
                [
                    "case",
                    KEY,
                    "revenue",
                    "offline",
                    "gap",
                    "share",
                    "rate_limit_steps",
                    "limits_held",
                ]
            ]
        )

        axes.axhline(100, color=COLOURS["offline"], label="offline")
        axes.axhline(
            100 * robust / offline, color=COLOURS["robust"], linestyle="--", label="robust"
        )
        axes.plot(
            runs[KEY], 100 * runs["share"], "o-", color=COLOURS["lookahead"], label="lookahead"
        )
        trapped = runs[runs["rate_limit_steps"] > 0]
        axes.plot(
            trapped[KEY], 100 * trapped["share"], "kx", markersize=9, label="broke a rate limit"
        )
        axes.set(
            title=name,
            xscale="log",
            xlabel="length of the plan (time)",
            ylabel="% of offline",
            ylim=(0, 105),
        )
    shared_legend(figure, row[0])
    study.save(figure, "horizon_gap")
    study.report(pd.concat(tables), "horizon_gap")


if __name__ == "__main__":
    main()
