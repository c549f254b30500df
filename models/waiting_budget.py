"""A budget on the time that all users together spend waiting, as a state of the model.

fairocp compare heavy --extend models/waiting_budget.py --set parameters.waiting_budget=9000
"""

import pyomo.environ as pyo
from pyomo.dae import DerivativeVar


def extend(model: pyo.ConcreteModel) -> None:
    budget = model.scenario.parameters.get("waiting_budget", 9500)
    model.waited = pyo.Var(model.time, bounds=(0, budget))
    model.waited[0].fix(0)
    model.waiting_now = DerivativeVar(model.waited, wrt=model.time)
    model.count_waiting = pyo.Constraint(
        model.time, rule=lambda m, t: m.waiting_now[t] == sum(m.demand.waiting[:, t])
    )
