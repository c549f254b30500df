"""Your own dropout function. It gets Pyomo expressions too, so take `exp` from Pyomo."""

from typing import Any

from pyomo.environ import exp

import fairocp


def saturating(price: Any) -> Any:
    return 0.5 * (1 - exp(-price / 3))


changes = {
    "horizon": 5,
    "classes.elastic.price_sensitivity": None,
    "classes.elastic.dropout": saturating,
}
scenario = fairocp.load_scenario(
    "heavy", {**changes, "fairness.threshold": 0.1, "offline.effort": 0.05}
)
print(
    fairocp.compare(scenario, ["nominal", "robust", "offline"]).table[
        ["revenue", "share_of_bound", "limits_held"]
    ]
)
