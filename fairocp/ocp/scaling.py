"""Scaling factors that make a model look the same to a solver in any units, and at any size."""

import pyomo.core as pyo

from fairocp.model.system import System
from fairocp.ocp.revenue import active_objective

AMOUNTS = {
    "demand": ("waiting", "start"),
    "trickle": ("waiting", "start"),
    "service": ("queue", "start", "limit"),
    "fairness": ("spent", "start", "balance", "limit", "within_cap"),
}
RATES = {
    "demand": ("change", "change_disc_eq", "balance"),
    "trickle": ("change", "change_disc_eq", "balance"),
    "service": (
        "change",
        "change_disc_eq",
        "balance",
        "rate",
        "unsaturated",
        "on_line",
        "inflow_limit",
    ),
    "fairness": ("change", "change_disc_eq"),
}
"""The components of each block, by whether they are per unit of time."""


def define_scaling(model: pyo.ConcreteModel, system: System, objective: float) -> None:
    """Fill `scaling_factor` where a user has not. `objective` is a change in it that matters."""
    control, typical_rate = system.control, system.control.admission_max
    waiting = system.service_scale / typical_rate
    amounts = {
        "demand": waiting,
        "service": min(system.capacity, waiting),
        "fairness": min(1.0, 1 / (system.fairness.window * typical_rate)),
    }
    if system.fairness.by_trickle:
        amounts["trickle"] = 1 / typical_rate
    if model.component("scaling_factor") is None:
        model.scaling_factor = pyo.Suffix(direction=pyo.Suffix.EXPORT)
    factors = model.scaling_factor

    def scale(component: pyo.Component | None, size: float) -> None:
        if component is not None and component not in factors:
            factors.set_value(component, 1 / size, expand=False)

    for block, amount in amounts.items():
        for name in AMOUNTS[block]:
            scale(model.find_component(f"{block}.{name}"), amount)
        for name in RATES[block]:
            scale(model.find_component(f"{block}.{name}"), amount * typical_rate)
    for name in ("owed", "owed_start") if system.quoted else ():
        scale(model.demand.component(name), waiting * control.price_max)
    for name in ("owed_change", "owed_change_disc_eq", "owed_balance") if system.quoted else ():
        scale(model.demand.component(name), system.service_scale * control.price_max)
    scale(model.find_component("barrier.limit"), system.capacity * typical_rate**2)
    for name, size in (("price", control.price_max), ("admission", control.admission_max)):
        scale(model.component(name), size)
        scale(model.component(f"{name}_rate_limit"), size)
    scale(model.component("price_hold") if system.posting.hold > 1 else None, control.price_max)
    scale(active_objective(model), objective)
