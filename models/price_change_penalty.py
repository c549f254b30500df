"""A penalty on the square of each change in the price.

fairocp compare heavy --extend models/price_change_penalty.py --set parameters.change_penalty=1
"""

import pyomo.environ as pyo


def extend(model: pyo.ConcreteModel) -> None:
    penalty = model.scenario.parameters.get("change_penalty", 0.2)
    changes = [model.price[k] - model.price[k - 1] for k in model.windows if k > 0]
    model.objective.expr = model.revenue - model.costs - penalty * sum(one**2 for one in changes)
