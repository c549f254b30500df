"""What does fairness cost, and whom does it serve? Revenue and served shares against θ."""

from common import COLOURS, panels, shared_legend, start

import fairocp

KEY = "fairness.threshold"
POLICIES = ["surge", "nominal", "robust", "lookahead", "offline"]


def main() -> None:
    study = start(__file__, __doc__)
    small = {"horizon": 1, "offline.effort": 0.005, "lookahead.horizon": 1, "lookahead.replan": 1}
    scenario = fairocp.load_scenario("heavy", {"noise": 0, **(small if study.quick else {})})
    thresholds = (
        [0.01, 0.3] if study.quick else [0.02, 0.05, 0.1, 0.15, 0.2, 0.25, 0.3, 0.4, 0.5, 0.6]
    )
    table = study.sweep("runs", scenario, {KEY: thresholds}, POLICIES)
    shares = {
        f"served_share_{user.name}": f"share of {user.name} users served"
        for user in scenario.classes
    }

    figure, row = panels(1, 1 + len(shares))
    bound = table[table["policy"] == "offline"]
    row[0].plot(
        bound[KEY],
        bound["upper_bound"],
        color="#999999",
        linewidth=4,
        alpha=0.6,
        label="upper bound",
    )
    for axes, (column, words) in zip(row, {"revenue": "revenue", **shares}.items(), strict=True):
        for policy, marker in zip(POLICIES, "vs+Do", strict=True):
            # A policy has no place on this plot where it breaks the limit.
            runs = table[(table["policy"] == policy) & table["limits_held"]]
            axes.plot(
                runs[KEY],
                runs[column],
                color=COLOURS[policy],
                marker=marker,
                mfc="none",
                label=policy,
            )
        axes.set(
            xlabel="fairness limit θ", ylabel=words, ylim=(0, None if column == "revenue" else 1)
        )
    shared_legend(figure, row[0])
    study.save(figure, "price_of_fairness")

    revenues = table.pivot(index=KEY, columns="policy", values="revenue")[POLICIES[1:]]
    study.report(
        revenues.join(bound.set_index(KEY)[["upper_bound", "gap", *shares]]).reset_index(),
        "price_of_fairness",
    )


if __name__ == "__main__":
    main()
