"""Small scenarios that many tests share."""

import numpy as np

import fairocp

RATE_LIMITS = {"control.price_rate_limit": 1.0, "control.admission_rate_limit": 0.5}
LOGISTIC = {
    "classes.elastic.price_sensitivity": None,
    "classes.elastic.dropout": {"kind": "logistic", "midpoint": 5, "steepness": 1, "ceiling": 0.6},
}
OUTAGE = {"service.max_rate": [[0, 6], [4, 6], [4, 0], [6, 0], [6, 6]]}
WORST_CLASS = {"fairness.measure": "worst_class"}


def overloaded(settings=None):
    """`heavy` in 60 windows: both limits bind from the start."""
    small = {
        "horizon": 12,
        "noise": 0,
        "control.decision_window": 0.2,
        "fairness.window": 2,
        "initial.queue": 12,
        "classes.elastic.initial_waiting": 25,
        "classes.inelastic.initial_waiting": 25,
        "offline.effort": 0.02,
        "lookahead.horizon": 4,
        "lookahead.replan": 2,
    }
    return fairocp.load_scenario("heavy", {**small, **(settings or {})})


def tiny(seed):
    """A random instance of 3 to 6 windows that starts part full, and is feasible."""
    random = np.random.default_rng(seed)
    step, windows, size = (
        random.choice([0.2, 0.5, 1.0]),
        int(random.integers(3, 7)),
        10 ** random.uniform(-1, 4),
    )
    capacity, threshold = size * step * random.uniform(1, 4), random.uniform(0.05, 0.4)
    users = [
        {
            "name": str(i),
            "price_sensitivity": random.uniform(0, 0.09),
            "demand": {"rates": size * random.uniform(0, 1.5, windows), "interval": step},
            "initial_waiting": size * random.uniform(0, 3),
        }
        for i in range(random.integers(1, 4))
    ]
    return fairocp.load_scenario(
        {
            "horizon": windows * step,
            "service": {
                "max_rate": size,
                "critical_queue": capacity * random.uniform(0.1, 1.2),
                "capacity": capacity,
            },
            "fairness": {"threshold": threshold, "window": step * random.uniform(0.6, 4)},
            "control": {"decision_window": step, "price_max": 10.0},
            "initial": {
                "queue": capacity * random.random(),
                "unfairness": threshold * random.random() / 2,
            },
            "classes": users,
        }
    )


def observation(**fields):
    rest = {
        "time": 0,
        "queue": 3,
        "waiting": 10,
        "dropout_rate": 0,
        "dropped": 0,
        "arrival_rate": 11,
    }
    return fairocp.Observation(**{**rest, **fields})


def largest_moves(result):
    """Of the price and the admission rate, per unit of time."""
    moves = result.trajectory[["price", "admission"]].diff().abs().max()
    return (moves / result.scenario.control.decision_window).to_numpy()
