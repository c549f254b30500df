"""How large must a service be for the fluid model to be trusted? Whole users against the scale."""

import pandas as pd
from common import COLOURS, Study, interval, panels, shared_legend, start

import fairocp

POLICIES = ["surge", "nominal", "robust", "lookahead", "tariff"]
TRUSTED = 0.05
"""The fluid model is trusted where every policy's mean revenue is within this share of its own."""


def scaled(scenario: fairocp.Scenario, scale: int) -> fairocp.Scenario:
    """With `scale` times the demand, the service and both queue sizes, in whole users."""
    sizes = {f"service.{key}": size for key, size in scenario.service.model_dump().items()}
    sizes |= {f"classes.{user.name}.demand": user.demand for user in scenario.classes}
    settings = {key: size * scale for key, size in sizes.items()}
    return fairocp.load_scenario(scenario, {**settings, "users.kind": "whole"})


def measure(study: Study, name: str) -> pd.DataFrame:
    size = {"horizon": 2, "offline.effort": 0.005} if study.quick else {"offline.effort": 0.1}
    scenario = fairocp.load_scenario(name, {"noise": 0, **size})
    policies = POLICIES[:3] if study.quick else POLICIES
    fluid = fairocp.compare(scenario, policies).table["revenue"]
    tables = []
    for scale in [1, 10] if study.quick else [1, 3, 10, 30, 100]:
        # Chance shrinks with the scale, so fewer seeds give as narrow an interval.
        seeds = 2 if study.quick else max(40 // scale, 10)
        runs = fairocp.compare(scaled(scenario, scale), policies, seeds=seeds, jobs=study.jobs).runs
        runs["share"] = runs["revenue"] / scale / runs["policy"].map(fluid)
        tables.append(runs.assign(scenario=name, scale=scale))
    groups = pd.concat(tables).groupby(["scenario", "policy", "scale"], sort=False)
    return groups.agg(
        share=("share", "mean"),
        share_ci95=("share", interval),
        over=("share_over_threshold", "mean"),
        over_ci95=("share_over_threshold", interval),
    ).reset_index()


def main() -> None:
    study = start(__file__, __doc__)
    tables = {name: measure(study, name) for name in ("light", "heavy")}
    figure, grid = panels(2, 2)
    for (shares, breaches), (name, table) in zip(grid.T, tables.items(), strict=True):
        for policy, runs in table.groupby("policy", sort=False):
            look = {"color": COLOURS[policy], "marker": "o", "mfc": "none", "capsize": 2}
            shares.errorbar(runs["scale"], runs["share"], runs["share_ci95"], label=policy, **look)
            breaches.errorbar(runs["scale"], 100 * runs["over"], 100 * runs["over_ci95"], **look)
        shares.axhspan(1 - TRUSTED, 1 + TRUSTED, color="#999999", alpha=0.15, linewidth=0)
        shares.set(title=name, xscale="log", ylabel="share of its own fluid revenue")
        breaches.axhline(1, color="#555555", linestyle=":")
        breaches.set_yscale("symlog", linthresh=1)
        breaches.set(xscale="log", xlabel="scale", ylabel="% of times over θ", ylim=(0, 100))
    shared_legend(figure, grid[0, 0])
    study.save(figure, "whole_users")
    study.report(pd.concat(tables.values()), "whole_users")
    for name, table in tables.items():
        off = table.loc[abs(table["share"] - 1) > TRUSTED, "scale"]
        trusted = table.loc[table["scale"] > max(off, default=0), "scale"]
        where = f"from scale {trusted.min()} on" if len(trusted) else "at none of these scales"
        print(f"On {name}, every policy is within {TRUSTED:.0%} of its fluid revenue {where}.")


if __name__ == "__main__":
    main()
