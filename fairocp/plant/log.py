"""A row for each whole user. The plant keeps only counts, so this says whom each event befell."""

import math

import numpy as np
import pandas as pd

from fairocp.arrays import Array
from fairocp.model.system import Case
from fairocp.plant import whole

SERVER_STREAM = 6
"""Any number that differs from those of the plant's own streams."""
OUTCOMES = {whole.BALKS: "balked", whole.DROPS: "abandoned", whole.ENTERS: "admitted"}


def follow(case: Case, seed: int, controls: Array) -> pd.DataFrame:
    """Run each window's price, admission rate and quota (or NaN), and log it in model time.

    Users who wait at the start arrive at time 0. Those already inside have no row.
    """
    system, plant = case.system, whole.WholePlant(case, seed)
    plant.events = []
    for price, admission, quota in controls.tolist():
        plant.hold(price, admission, None if math.isnan(quota) else int(quota))

    users: list[dict[str, object]] = []
    lines: list[list[dict[str, object]]] = [[] for _ in system.names]
    inside: list[dict[str, object]] = [{} for _ in range(int(system.initial.queue))]

    def arrive(time: float, price: float, i: int) -> dict[str, object]:
        user = {"arrived": time, "outcome": "waiting", "price": price, "class": system.names[i]}
        users.append(user)
        return user

    for i, count in enumerate(system.initial_waiting):
        lines[i] += [arrive(0.0, system.first_quote, i) for _ in range(int(count))]
    # The picks of who leaves a line are those of the plant's quotes, so the revenues agree.
    next_leaver = whole.stream(seed, whole.QUOTE_STREAM)
    next_server = whole.stream(seed, SERVER_STREAM)
    for k, since, kind, i in plant.events:
        time = k * system.step + since
        if kind == whole.JOINS:
            lines[i].append(arrive(time, plant.price[k], i))
        elif kind == whole.BALKS:
            arrive(time, plant.price[k], i).update(left=time, outcome=OUTCOMES[kind])
        elif kind == whole.FINISHES:
            served = min(len(inside), system.critical_queue)
            inside.pop(int(next_server()[1] * served))["finished"] = time
        else:
            user = whole.take_one(lines[i], next_leaver()[1])
            user.update(left=time, outcome=OUTCOMES[kind])
            if kind == whole.ENTERS:
                inside.append(user)
    log = pd.DataFrame(users, columns=["arrived", "left", "finished", "outcome", "price", "class"])
    return log.astype(dict.fromkeys(["arrived", "left", "finished", "price"], np.float64))
