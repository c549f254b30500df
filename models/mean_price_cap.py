"""A cap on the mean posted price over any hour, where the unit of time is an hour.

fairocp compare heavy --extend models/mean_price_cap.py --set parameters.price_cap=2
"""

import pyomo.environ as pyo


def extend(model: pyo.ConcreteModel) -> None:
    cap = model.scenario.parameters.get("price_cap", 1.5)
    hour = max(round(1 / model.scenario.control.decision_window), 1)
    model.price_cap = pyo.Constraint(
        range(len(model.windows) - hour + 1),
        rule=lambda m, first: sum(m.price[first + k] for k in range(hour)) <= cap * hour,
    )
