"""Your own fairness measure: weights on each class's dropouts. The worst of its rows counts."""

import numpy as np

import fairocp


def elastic_counts_double(arrivals: np.ndarray, floor: float) -> np.ndarray:
    return np.array([[2, 1]]) / max(arrivals.sum(), floor)


scenario = fairocp.load_scenario(
    "heavy", {"horizon": 8, "fairness.measure": elastic_counts_double, "offline.effort": 0.05}
)
print(
    fairocp.compare(scenario, ["nominal", "offline"]).table[
        ["revenue", "max_unfairness", "limits_held"]
    ]
)
