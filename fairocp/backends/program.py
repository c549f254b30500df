"""A Pyomo model compiled to a scaled nonlinear program in CasADi, with its mutable Params as parameters."""

import graphlib
from functools import cached_property
from typing import Any

import casadi as ca
import numpy as np
import pyomo.core as pyo

from fairocp.arrays import Array
from fairocp.backends import derivatives
from fairocp.backends.expressions import Leaves, Rows, terms
from fairocp.backends.garbage import without_gc
from fairocp.errors import InputError

_HARMLESS = {
    "Block",
    "Constraint",
    "Objective",
    "Var",
    "Param",
    "Expression",
    "Suffix",
    "BuildAction",
}
_HARMLESS |= {"Set", "RangeSet", "SetOf", "ContinuousSet", "BuildCheck", "ExternalFunction", "Port"}


def _refuse_other_components(model: Any) -> None:
    for ctype in model.collect_ctypes(active=True):
        if ctype.__name__ not in _HARMLESS:
            name = next(model.component_objects(ctype, active=True)).name
            hint = (
                "; discretise the model first"
                if ctype.__name__ in ("DerivativeVar", "Integral")
                else ""
            )
            raise InputError(f"{name} is of type {ctype.__name__}, which Ipopt cannot take{hint}")


def _scales(model: Any, items: list[Any]) -> Array:
    """The `scaling_factor` suffix of each item, or else of its component, or else 1."""
    factors = model.component("scaling_factor") or {}
    if not factors:
        return np.ones(len(items))
    by_id = {id(component): factor for component, factor in factors.items()}
    return np.array(
        [by_id.get(id(item)) or by_id.get(id(item.parent_component()), 1.0) for item in items]
    )


def _value(parameter: Any) -> float:
    number = pyo.value(parameter, exception=False)
    if number is None:
        raise InputError(f"{parameter} has no value")
    return number


class Program:
    """Minimise f(x, p) subject to lower(p) ≤ g(x, p) ≤ upper(p), with x and g scaled.

    The structure is fixed here. Values of Params and fixed Vars, bounds and the start are read at each solve.
    """

    @without_gc
    def __init__(self, model: Any, *, scalar: bool = False) -> None:
        _refuse_other_components(model)
        objectives = list(model.component_data_objects(pyo.Objective, active=True))
        if len(objectives) != 1:
            raise InputError(f"the model needs one active objective, and has {len(objectives)}")
        self.model, self.objective = model, objectives[0]
        constraints = list(model.component_data_objects(pyo.Constraint, active=True))
        self._defined = [] if scalar else derivatives.definitions(constraints)
        substituted = {id(definition.constraint) for definition in self._defined}
        self.constraints = [
            constraint for constraint in constraints if id(constraint) not in substituted
        ]
        leaves = Leaves()
        for definition in self._defined:
            leaves.number("variable", definition.derivative)
        self._rows = goal, body, lower, upper, named, formulas = tuple(
            Rows(leaves) for _ in range(6)
        )
        for term in terms(self.objective.expr):
            goal.add(term, self.objective)
        for constraint in self.constraints:
            low, middle, high = constraint.to_bounded_expression()
            body.add(middle, constraint)
            lower.add(-np.inf if low is None else low, constraint)
            upper.add(np.inf if high is None else high, constraint)
        for definition in self._defined:
            formulas.add(definition.formula, definition.constraint)
        self._uses = {
            at: named.add(item.expr, item) for at, item in enumerate(leaves.found["named"])
        }
        self.variables, self.parameters = (
            leaves.found["variable"][len(self._defined) :],
            leaves.found["parameter"],
        )
        for variable in self.variables:
            if not variable.is_continuous():
                raise InputError(
                    f"{variable.name} is not a continuous variable, so Ipopt cannot take it"
                )

        # Vector graphs are far quicker to build and differentiate, where a few shapes repeat many times.
        vector = not (scalar or self._uses) and len(constraints) > max(500, goal.size + body.size)
        self._matrix = ca.MX if vector else ca.SX
        self.x, self.p = (
            self._matrix.sym("x", len(self.variables)),
            self._matrix.sym("p", len(self.parameters)),
        )
        self.x_scale, self.g_scale = (
            _scales(model, self.variables),
            _scales(model, self.constraints),
        )
        self.f_scale = float(_scales(model, objectives)[0]) * int(self.objective.sense)
        _, self.f, self.g, self.lower, self.upper = self._assemble(0)
        self._limits = ca.Function("limits", [self.p], [self.lower, self.upper])
        self._fixed = [
            parameter for parameter in self.parameters if parameter.is_potentially_variable()
        ]

    def _assemble(self, shift: Any) -> list[Any]:
        """The substituted derivatives, moved by `shift`, and then f, g and the two bounds on g."""
        *outer, named, formulas = self._rows
        free, placeholders = self.x / self.x_scale, self._matrix.sym("e", len(self._uses))
        symbols = {"variable": free, "parameter": self.p, "named": placeholders}
        values = self._matrix(0, 1)
        if self._defined:
            values = (
                formulas.build(
                    {**symbols, "variable": ca.vertcat(ca.DM.zeros(len(self._defined)), free)}
                )
                + shift
            )
            symbols["variable"] = ca.vertcat(values, free)
        outputs = [rows.build(symbols) for rows in outer]
        if self._uses:
            order = list(graphlib.TopologicalSorter(self._uses).static_order())
            _, outputs = ca.substitute_inplace(
                [placeholders[order, 0]], [named.build(symbols)[order, 0]], outputs, False
            )
        return [
            values,
            ca.sum1(outputs[0]) * self.f_scale,
            *(output * ca.DM(self.g_scale) for output in outputs[1:]),
        ]

    @cached_property
    def _recover(self) -> Any:
        """The substituted derivatives, and the duals of the equations that define them."""
        shift, multipliers = (
            self._matrix.sym("s", len(self._defined)),
            self._matrix.sym("y", len(self.constraints)),
        )
        values, f, g, *_ = self._assemble(shift)
        duals = ca.gradient(f + ca.dot(multipliers, g), shift) / self.f_scale
        return ca.Function(
            "recover", [self.x, self.p, multipliers, shift], [values, ca.densify(duals)]
        )

    def stale(self) -> bool:
        """Whether a variable has been fixed or freed, or a substituted one bounded, since the model was compiled."""
        return (
            any(variable.fixed for variable in self.variables)
            or not all(item.is_fixed() for item in self._fixed)
            or not all(derivatives.is_free(definition.derivative) for definition in self._defined)
        )

    def read(self) -> dict[str, Array]:
        """The model's present numbers, under the names that CasADi's solvers give them."""
        parameters = np.array([_value(parameter) for parameter in self.parameters], dtype=float)
        bounds = np.array([variable.bounds for variable in self.variables], dtype=float).reshape(
            -1, 2
        )
        lower, upper = (limit.full().ravel() for limit in self._limits(parameters))
        return {
            "x0": np.array([variable.value or 0.0 for variable in self.variables]) * self.x_scale,
            "p": parameters,
            "lbx": np.where(np.isnan(bounds[:, 0]), -np.inf, bounds[:, 0]) * self.x_scale,
            "ubx": np.where(np.isnan(bounds[:, 1]), np.inf, bounds[:, 1]) * self.x_scale,
            "lbg": lower,
            "ubg": upper,
        }

    @cached_property
    def _constant_rows(self) -> tuple[Array, Any]:
        """The constraints in which no free variable is left, and a function for their values."""
        varies = (
            ca.which_depends(self.g, self.x, 1, True)
            if self.variables
            else [False] * len(self.constraints)
        )
        rows = np.flatnonzero(np.logical_not(varies))
        return rows, ca.Function("constant", [self.x, self.p], [self.g[rows.tolist(), 0]]) if len(
            rows
        ) else None

    def presolve(self, inputs: dict[str, Array]) -> str | None:
        """Name what plainly cannot hold, if anything, and lift from `inputs` the constraints that have no variable.

        Ipopt would count those against the degrees of freedom, and with none left it ignores the objective.
        """
        for items, low, high in ((self.variables, "lbx", "ubx"), (self.constraints, "lbg", "ubg")):
            crossed = (
                (inputs[low] > inputs[high]) | (inputs[low] == np.inf) | (inputs[high] == -np.inf)
            )
            if crossed.any():
                return f"No value lies within the bounds of {items[crossed.argmax()].name}"
        rows, function = self._constant_rows
        if len(rows):
            values = function(inputs["x0"], inputs["p"]).full().ravel()
            slack = np.minimum(values - inputs["lbg"][rows], inputs["ubg"][rows] - values)
            holds = slack >= -1e-8 * np.maximum(abs(values), 1)
            if not holds.all():
                return f"The fixed values break {self.constraints[rows[holds.argmin()]].name}"
            inputs["lbg"][rows], inputs["ubg"][rows] = -np.inf, np.inf
        return None

    def write(self, x: Array, parameters: Array, multipliers: Array | None) -> None:
        """Load a point into the model, and d objective / d right-hand side into its `dual` suffix, if any."""
        numbers = (x / self.x_scale).tolist()
        duals = [] if multipliers is None else (-multipliers * self.g_scale / self.f_scale).tolist()
        if self._defined:
            more = self._recover(x, parameters, 0 if multipliers is None else multipliers, 0)
            numbers, duals = numbers + more[0].nonzeros(), duals + more[1].nonzeros()
        for variable, number in zip(
            [*self.variables, *(one.derivative for one in self._defined)], numbers, strict=True
        ):
            variable.set_value(number, skip_validation=True)
        suffix = self.model.component("dual")
        if isinstance(suffix, pyo.Suffix) and suffix.import_enabled():
            suffix.clear()
            if multipliers is not None:
                suffix.update(
                    zip(
                        [*self.constraints, *(one.constraint for one in self._defined)],
                        duals,
                        strict=True,
                    )
                )
