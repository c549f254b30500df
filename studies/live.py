"""From a log to a price: fit services that are not our model, and then control them."""

from itertools import product
from typing import Any

import numpy as np
import pandas as pd
from common import COLOURS, Study, start
from matplotlib import pyplot as plt
from service import SERVICES, Posted, Service, simulate, trial_log

import fairocp

DAYS, HOURS, SEEDS = 28, 72, 6
RISK, LESS = 0.01, 0.7
LEVELS, HOLD = 4, 3
HALVINGS = 8
"""The best flat price is found to 0.4% of the top price."""


def played(service: Service, controller: Any, hours: int, seeds: int) -> dict[str, float]:
    outcomes = []
    for seed in range(1, seeds + 1):  # The log has seed 0.
        getattr(controller, "reset", lambda: None)()
        outcomes.append(simulate(service, controller, hours, seed)[:2])
    return dict(zip(("revenue", "over"), np.mean(outcomes, axis=0), strict=True))


def best_flat(service: Service, hours: int, seeds: int) -> dict[str, float]:
    """With hindsight: the highest price that keeps the risk on these very seeds."""
    low, high, best = 0.0, service.price_max, {"revenue": 0.0}
    for _ in range(HALVINGS):
        price = (low + high) / 2
        found = played(service, Posted(lambda _, price=price: price), hours, seeds)
        low, high = (price, high) if found["over"] <= RISK else (low, price)
        if found["over"] <= RISK and found["revenue"] > best["revenue"]:
            best = found | {"price": price}
    return best


def printed_tariff(scenario: fairocp.Scenario) -> Posted:
    """Its levels are quantiles of the prices that a tariff with any prices would post."""

    def prices(**settings: Any) -> Posted:
        held = {"control.price_hold": HOLD, **settings}
        rows = fairocp.run(fairocp.load_scenario(scenario, held), "tariff", progress=False).tariff
        return Posted(lambda time: rows["price"][rows["start"] <= time + 1e-9].iloc[-1])

    free = prices().price_at
    levels = np.quantile(list(map(free, range(0, round(scenario.horizon), HOLD))), _middles(LEVELS))
    return prices(**{"control.price_levels": levels.round(1).tolist()})


def _middles(count: int) -> np.ndarray:
    return (np.arange(count) + 0.5) / count


def on_a_service(name: str, quick: bool) -> list[dict[str, Any]]:
    service, rows = SERVICES[name], []
    days, hours, seeds = (7, 6, 1) if quick else (DAYS, HOURS, SEEDS)
    users = {"as in the log": service, "paying 30% less": service.paying(LESS)}
    flats = {who: best_flat(one, hours, seeds) for who, one in users.items()}

    def note(who: str, policy: str, labelled: bool | None, found: dict[str, float]) -> None:
        gain = found["revenue"] / (flats[who]["revenue"] or np.nan) - 1
        labels = {"service": name, "users": who, "policy": policy, "labelled": labelled}
        rows.append(labels | found | {"gain": gain})

    for who, found in flats.items():
        note(who, "flat", None, found)
    for labelled in (True,) if quick else (True, False):
        log = trial_log(service, days, labelled=labelled)
        scenario = fairocp.fit(log, service.rules | {"horizon": hours}).scenario
        controller = fairocp.make_controller(scenario, "lookahead")
        for who, one in users.items():
            note(who, "lookahead", labelled, played(one, controller, hours, seeds))
        tariff = printed_tariff(scenario)
        note("as in the log", "tariff", labelled, played(service, tariff, hours, seeds))
    return rows


def draw(study: Study, table: pd.DataFrame) -> None:
    rows = table[table["policy"] == "lookahead"]
    gains = 100 * rows[rows["labelled"].eq(True)].pivot_table(
        "gain", "service", "users", sort=False
    )
    names = {
        "as in the log": "Users as in the log",
        "paying 30% less": "Users who then pay 30% less",
    }
    colours = COLOURS["lookahead"], COLOURS["nominal"]
    figure, axes = plt.subplots(figsize=(6.8, 2.6), layout="constrained")
    for at, (users, label) in enumerate(names.items()):
        places = np.arange(len(gains)) + 0.36 * (at - 0.5)
        bars = axes.barh(places, gains[users], 0.34, color=colours[at], label=label)
        axes.bar_label(bars, fmt="{:+.0f}%", padding=3)
    axes.set_yticks(range(len(gains)), gains.index)
    axes.set(xlabel="Revenue of lookahead over the best flat price that is as fair, %", xmargin=0.1)
    axes.invert_yaxis()
    figure.legend(loc="outside upper center", ncols=2)
    study.save(figure, "live")


def main() -> None:
    study = start(__file__, __doc__)
    runs = product(["hub"] if study.quick else SERVICES, [study.quick])
    found = study.map(on_a_service, *zip(*runs, strict=True))
    table = pd.DataFrame([row for rows in found for row in rows])
    study.report(table, "live")
    draw(study, table)


if __name__ == "__main__":
    main()
