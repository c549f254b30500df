"""A policy of your own, beside `lookahead` with a forecast of your own."""

import numpy as np

import fairocp


class FlatPrice:
    """One price, and admission at the pace of service."""

    def __init__(self, scenario: fairocp.Scenario) -> None:
        self.service_rate = scenario.service.max_rate

    def step(self, seen: fairocp.Observation) -> fairocp.Decision:
        return fairocp.Decision(
            price=4.0, admission=min(self.service_rate / max(seen.waiting, 1e-9), 1.0)
        )


scenario = fairocp.load_scenario(
    "heavy", {"horizon": 10, "classes.elastic.demand": [[4, 2], [6, 12]]}
)
informed = fairocp.make_controller(
    scenario, "lookahead", forecast=lambda times: 4 + np.interp(times, [4, 6], [2, 12])
)
print(
    fairocp.compare(scenario, {"flat": FlatPrice, "informed": informed}).table[
        ["revenue", "limits_held"]
    ]
)
