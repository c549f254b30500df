"""Scaling factors that make a model of a million users look like one of ten to a solver."""

import pyomo.core as pyo

from fairocp.scenario.system import System


def define_scaling(model: pyo.ConcreteModel, system: System, objective: float) -> None:
    """Fill the `scaling_factor` suffix. `objective` is a change in it that matters."""
    control = system.control
    users = min(system.capacity, system.peak_service / control.admission_max)
    sizes = {
        "demand": system.peak_service / control.admission_max,
        "service": users,
        "barrier": system.capacity,
        "fairness": min(1.0, 1 / system.fairness_window),
    }
    factors = model.scaling_factor = pyo.Suffix(direction=pyo.Suffix.EXPORT)
    for block in model.component_objects(pyo.Block):
        for component in block.component_objects((pyo.Var, pyo.Constraint)):
            factors.set_value(component, 1 / sizes[block.name], expand=False)
    for component in model.component_objects((pyo.Var, pyo.Constraint), descend_into=False):
        size = control.price_max if component.name.startswith("price") else control.admission_max
        factors.set_value(component, 1 / size, expand=False)
    factors[model.objective] = 1 / objective
