"""Scaling factors that make a model look the same to a solver in any units, and at any size."""

import pyomo.core as pyo

from fairocp.scenario.system import System

PER_UNIT_OF_TIME = {
    "demand": {"change", "change_disc_eq", "balance"},
    "service": {
        "change",
        "change_disc_eq",
        "balance",
        "rate",
        "unsaturated",
        "on_line",
        "inflow_limit",
    },
    "fairness": {"change", "change_disc_eq"},
}
"""The components of each block that are rates. The others are amounts."""


def define_scaling(model: pyo.ConcreteModel, system: System, objective: float) -> None:
    """Fill the `scaling_factor` suffix. `objective` is a change in it that matters."""
    control, typical_rate = system.control, system.control.admission_max
    waiting = system.service_scale / typical_rate
    amounts = {
        "demand": waiting,
        "service": min(system.capacity, waiting),
        "fairness": min(1.0, 1 / (system.fairness_window * typical_rate)),
    }
    factors = model.scaling_factor = pyo.Suffix(direction=pyo.Suffix.EXPORT)

    def scale(component: pyo.Component | None, size: float) -> None:
        if component is not None:
            factors.set_value(component, 1 / size, expand=False)

    for name, amount in amounts.items():
        for component in model.component(name).component_objects((pyo.Var, pyo.Constraint)):
            is_rate = component.local_name in PER_UNIT_OF_TIME[name]
            scale(component, amount * typical_rate if is_rate else amount)
    scale(model.find_component("barrier.limit"), system.capacity * typical_rate**2)
    for name, size in (("price", control.price_max), ("admission", control.admission_max)):
        scale(model.component(name), size)
        scale(model.component(f"{name}_rate_limit"), size)
    factors[model.objective] = 1 / objective
