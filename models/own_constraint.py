"""Problem 1 with your own constraint: the price averages at most 3 over each unit of time."""

import pyomo.environ as pyo

import fairocp

model = fairocp.build_offline_model(fairocp.load_scenario("heavy", {"horizon": 10}))
model.affordable = pyo.Constraint(
    range(0, 100, 10), rule=lambda m, first: sum(m.price[first + k] for k in range(10)) <= 30
)
result = fairocp.solve_offline_model(model)
print(
    {name: result.summary[name] for name in ("revenue", "mean_price", "paid_price", "limits_held")}
)
