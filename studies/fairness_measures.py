"""What does real fairness cost? Revenue against the worst class's loss and wait, by measure."""

import pandas as pd
from common import Study, panels, shared_legend, start

import fairocp

KEY = "fairness.threshold"
THRESHOLDS, MARKED = [0.1, 0.2, 0.3, 0.4, 0.5], 0.3
PRESETS = {"heavy": (50, 0.01), "quoted": (24, 0.3)}
"""Each one's horizon, and a waiting weight that suits its unit of time."""
STYLES = {
    "aggregate": {"color": "#000000", "marker": "o"},
    "worst_class": {"color": "#0072B2", "marker": "s"},
    "worst_user": {"color": "#D55E00", "marker": "D"},
    "worst_user, with waiting": {"color": "#009E73", "marker": "^"},
}
COLUMNS = {
    "worst_loss": "highest share lost by any class",
    "worst_wait": "longest mean wait of any class",
}


def optima(study: Study, preset: str, label: str) -> pd.DataFrame:
    horizon, weight = PRESETS[preset]
    measure, _, with_waiting = label.partition(", ")
    settings = {"horizon": horizon, "fairness.measure": measure}
    thresholds = THRESHOLDS
    if with_waiting:
        settings["fairness.waiting_weight"] = weight
        # Under a lower limit, the waiting that no schedule can avoid is too much.
        thresholds = [threshold for threshold in thresholds if threshold >= MARKED]
    if study.quick:
        settings, thresholds = {**settings, "horizon": 1, "offline.effort": 0.005}, [MARKED]
    name = f"{preset}_{measure}" + "_waiting" * bool(with_waiting)
    runs = study.sweep(
        name, fairocp.load_scenario(preset, settings), {KEY: thresholds}, ["offline"]
    )
    return runs[[KEY, "revenue", "gap"]].assign(
        worst_loss=runs.filter(like="dropped_share_").max(axis=1),
        worst_wait=runs.filter(like="mean_wait_").max(axis=1),
    )


def main() -> None:
    study = start(__file__, __doc__)
    tables = {
        (preset, label): optima(study, preset, label) for preset in PRESETS for label in STYLES
    }
    figure, rows = panels(len(PRESETS), len(COLUMNS))
    for preset, row in zip(PRESETS, rows, strict=True):
        for axes, (column, words) in zip(row, COLUMNS.items(), strict=True):
            for label, style in STYLES.items():
                table = tables[preset, label]
                marked = table[table[KEY] == MARKED]
                axes.plot(table[column], table["revenue"], mfc="none", label=label, **style)
                axes.plot(marked[column], marked["revenue"], **style)
            axes.set(
                xlabel=words, ylabel=f"revenue on {preset}", ylim=(0, 1.05 * axes.get_ylim()[1])
            )
    rows[0][0].plot([], [], "o", color="#999999", label=f"filled: θ = {MARKED}")
    shared_legend(figure, rows[0][0], columns=5)
    study.save(figure, "fairness_measures")
    table = pd.concat(tables, names=["preset", "measure"]).reset_index(["preset", "measure"])
    study.report(table, "fairness_measures")


if __name__ == "__main__":
    main()
