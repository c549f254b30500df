"""How fast are whole users? The plant's events a second beside Ciw's, and a controller's step."""

import time
from collections.abc import Iterator
from itertools import product
from typing import Any

import ciw
import pandas as pd
from common import start

import fairocp

ARRIVALS, PRICE, SENSITIVITY, ADMISSION, SERVERS, EACH_SERVER = 100.0, 2.0, 0.1, 0.8, 50, 2.0
DROPOUT = PRICE * SENSITIVITY
STEPPED = {"heavy": "quota", "quoted": "room"}


def scenario(horizon: float, seed: int = 0) -> fairocp.Scenario:
    """Under constant controls: an M/M/∞ station that passes some users on to an M/M/c one."""
    service = {"max_rate": SERVERS * EACH_SERVER, "critical_queue": SERVERS, "capacity": 1000}
    return fairocp.load_scenario(
        {
            "horizon": horizon,
            "seed": seed,
            "users": {"kind": "whole"},
            "service": service,
            "fairness": {"threshold": 1, "window": 10},
            "control": {"decision_window": 1, "price_max": 10},
            "classes": [{"name": "all", "price_sensitivity": SENSITIVITY, "demand": ARRIVALS}],
        }
    )


def ours(horizon: int, seed: int = 0) -> fairocp.Result:
    return fairocp.replay(scenario(horizon, seed), [PRICE] * horizon, [ADMISSION] * horizon)


def theirs(horizon: int, seed: int = 0) -> ciw.Simulation:
    network = ciw.create_network(
        arrival_distributions=[ciw.dists.Exponential(ARRIVALS), None],
        service_distributions=[
            ciw.dists.Exponential(DROPOUT + ADMISSION),
            ciw.dists.Exponential(EACH_SERVER),
        ],
        number_of_servers=[float("inf"), SERVERS],
        routing=[[0.0, ADMISSION / (DROPOUT + ADMISSION)], [0.0, 0.0]],
    )
    ciw.seed(seed)
    simulation = ciw.Simulation(network)
    simulation.simulate_until_max_time(horizon)
    return simulation


def step_times(quick: bool) -> Iterator[dict[str, Any]]:
    """The mean over a run, plant and plans included, after a first run has compiled the kernels."""
    size = {"horizon": 1} if quick else {}
    for (name, gate), policy in product(STEPPED.items(), ["robust", "lookahead"]):
        scenario = fairocp.load_scenario(name, {"users.kind": "whole", "users.gate": gate, **size})
        controller = fairocp.make_controller(scenario, policy)
        fairocp.run(scenario, controller, progress=False)
        began = time.process_time()
        fairocp.run(scenario, controller, progress=False)
        milliseconds = 1000 * (time.process_time() - began) / scenario.windows
        yield {"scenario": name, "policy": policy, "ms": milliseconds}


def main() -> None:
    study = start(__file__, __doc__)
    horizon = 5 if study.quick else 2000
    ours(1)  # The imports are not timed.
    began = time.process_time()
    rows = ours(horizon).trajectory
    served = rows["admitted"].sum() - rows["queue"].iloc[-1]
    events = rows[["arrived", "admitted", "dropped"]].sum().sum() + served
    middle = time.process_time()
    simulation = theirs(horizon)
    seconds = [middle - began, time.process_time() - middle]
    their_events = simulation.nodes[0].number_of_individuals + len(simulation.get_all_records())
    table = pd.DataFrame({"who": ["fairocp", "Ciw"], "events": [events, their_events]})
    table = table.assign(seconds=seconds, a_second=table["events"] / seconds)
    study.report(table, "benchmark_events")
    study.report(pd.DataFrame(step_times(study.quick)), "steps")


if __name__ == "__main__":
    main()
