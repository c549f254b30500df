"""A Pyomo model compiled to a scaled nonlinear program in CasADi, with Params as parameters."""

import graphlib
from functools import cached_property
from typing import NamedTuple, NotRequired, TypedDict

import casadi as ca
import numpy as np
import pyomo.core as pyo
from pyomo.core.base.block import BlockData
from pyomo.core.base.component import ActiveComponent, ComponentData
from pyomo.core.base.constraint import ConstraintData
from pyomo.core.base.var import VarData
from pyomo.core.expr import EqualityExpression, NumericValue
from pyomo.dae import DerivativeVar, Integral

from fairocp.arrays import Array
from fairocp.backends.expressions import ExpressionVector, Leaves, Symbolic, terms, value_of
from fairocp.backends.names import Setting
from fairocp.errors import InputError
from fairocp.process import without_gc

VECTOR_GRAPH_ROWS = 500
"""Up to this many constraints a scalar graph is built quickly enough, and it evaluates faster."""
CONSTANT_ROW_TOLERANCE = 1e-8
"""By how much fixed values may break a constraint, relative to its size: Ipopt's default `tol`."""
GENERAL_ROW_TOLERANCE = 1e-6
"""The same where an executable would leave it to Ipopt: its default `acceptable_tol`."""

_ACCEPTED = (pyo.Block, pyo.Constraint, pyo.Objective, pyo.Suffix)
"""Of the components that can be deactivated. The others count only where they are used."""


class Inputs(TypedDict):
    """The scaled numbers of one solve, under the names that CasADi's solvers give them."""

    x0: Array
    """The starting point."""
    p: Array
    """The parameters."""
    lbx: Array
    ubx: Array
    """The bounds on the variables."""
    lbg: Array
    ubg: Array
    """The bounds on the constraints."""
    lam_x0: NotRequired[Array]
    lam_g0: NotRequired[Array]
    """The multipliers of both, for a warm start."""


class _Graph(NamedTuple):
    derivatives: Symbolic
    """Those that were substituted away."""
    f: Symbolic
    g: Symbolic
    lower: Symbolic
    upper: Symbolic


class _Definition(NamedTuple):
    """The `constraint` that says `derivative == formula`."""

    constraint: ConstraintData
    derivative: VarData
    formula: NumericValue


def _is_free(variable: VarData) -> bool:
    return not variable.fixed and variable.lower is None and variable.upper is None


def _is_pinned(variable: VarData) -> bool:
    return bool(variable.has_lb() and variable.lb == variable.ub)


def _defined_by(equations: pyo.Constraint) -> DerivativeVar | None:
    """The first derivative whose discretisation equations these are, if any."""
    name, _, suffix = equations.local_name.rpartition("_disc_")
    derivative = equations.parent_block().component(name) if suffix == "eq" else None
    if not isinstance(derivative, DerivativeVar):
        return None
    return None if isinstance(derivative.get_state_var(), DerivativeVar) else derivative


def _definitions(constraints: list[ConstraintData]) -> list[_Definition]:
    """The discretisation equations whose derivative is neither fixed nor bounded.

    Substituting them takes about half of the variables and equalities out of a collocation model.
    """
    found = []
    derivatives: dict[int, DerivativeVar | None] = {}
    for constraint in constraints:
        owner = constraint.parent_component()
        if id(owner) not in derivatives:
            derivatives[id(owner)] = _defined_by(owner)
        derivative = derivatives[id(owner)]
        if derivative is not None and isinstance(constraint.expr, EqualityExpression):
            left, right = constraint.expr.args
            if left is derivative[constraint.index()] and _is_free(left):
                found.append(_Definition(constraint, left, right))
    return found


def refuse_other_components(model: pyo.Block, *, general: bool) -> None:
    for ctype in model.collect_ctypes(active=True):
        undiscretised = ctype in (DerivativeVar, Integral) and not general
        if undiscretised or (issubclass(ctype, ActiveComponent) and ctype not in _ACCEPTED):
            for item in model.component_data_objects(ctype, active=True):
                raise InputError(
                    f"{item.parent_component().name} is of type {ctype.__name__}, which Ipopt "
                    f"cannot take{'; discretise the model first' * undiscretised}"
                )


def exported(model: pyo.Block, name: str) -> dict[int, float]:
    """The entries of every block's export suffix of this name, by `id`. An outer one prevails."""
    suffixes = model.component_objects(pyo.Suffix, active=True)
    named = [one for one in suffixes if one.local_name == name and one.export_enabled()]
    return {id(item): entry for suffix in reversed(named) for item, entry in suffix.items()}


def entries(by_id: dict[int, float], items: list[ComponentData], default: float) -> Array:
    """A suffix's entry for each item, or else for its component. Zero counts as none."""
    if not by_id:
        return np.full(len(items), default)
    return np.array(
        [by_id.get(id(one)) or by_id.get(id(one.parent_component())) or default for one in items]
    )


def _scaling_factors(model: pyo.Block, method: Setting | None) -> dict[int, float]:
    """The top block's, and under `user-scaling` all that an executable would get, by `id`."""
    suffix = model.component("scaling_factor")
    factors = {}
    if isinstance(suffix, pyo.Suffix) and suffix.active and method in (None, "user-scaling"):
        factors = {id(item): abs(factor or 0) for item, factor in suffix.items()}
    return factors | (exported(model, "scaling_factor") if method == "user-scaling" else {})


class Program:
    """Minimise f(x, p) subject to lower(p) ≤ g(x, p) ≤ upper(p), with x and g scaled.

    The structure is fixed here. Values of Params and fixed Vars, bounds and the start are read at
    each solve.

    With `scalar`, the graph is always SX. A `general` program is the model as Pyomo would write it
    for an executable. It may have kinks, external functions and no objective. Params and fixed Vars
    are constants in it, so that 0 × log x is 0 everywhere. Neither kind substitutes derivatives
    away. `scaling` is Ipopt's `nlp_scaling_method`, if the user has chosen one.
    """

    @without_gc
    def __init__(
        self,
        model: pyo.Block,
        *,
        scalar: bool = False,
        general: bool = False,
        scaling: Setting | None = None,
    ) -> None:
        if not isinstance(model, BlockData) or not model.is_constructed():
            raise InputError("Ipopt needs a concrete model of pyomo.environ, or one block of it")
        refuse_other_components(model, general=general)
        objectives = list(model.component_data_objects(pyo.Objective, active=True))
        if len(objectives) > 1 or not (objectives or general):
            raise InputError(f"the model needs one active objective, and has {len(objectives)}")
        self.model = model
        self._row_tolerance = GENERAL_ROW_TOLERANCE if general else CONSTANT_ROW_TOLERANCE
        self.objective = objectives[0] if objectives else None
        active = list(model.component_data_objects(pyo.Constraint, active=True))
        self._defined = [] if scalar or general else _definitions(active)
        substituted = {id(definition.constraint) for definition in self._defined}
        self.constraints = [row for row in active if id(row) not in substituted]

        # The leaves are kept, because CasADi does not keep the external functions alive.
        self._leaves = leaves = Leaves(general=general)
        self._flatten(leaves)
        self.variables = leaves.found["variable"][len(self._defined) :]
        self.parameters = leaves.found["parameter"]
        self._fixed = [item for item in self.parameters if item.is_potentially_variable()]

        factors = _scaling_factors(model, scaling)
        self.scaled = bool(factors)
        self.x_scale = abs(entries(factors, self.variables, 1.0))
        self.g_scale = abs(entries(factors, self.constraints, 1.0))
        self.f_scale = 1.0
        if self.objective is not None:
            self.f_scale = float(entries(factors, objectives, 1.0)[0]) * int(self.objective.sense)

        # A vector graph is far quicker to build and differentiate where a few shapes repeat.
        repetitive = len(active) > max(VECTOR_GRAPH_ROWS, self._terms.size + self._bodies.size)
        needs_scalar = scalar or self._named_uses or leaves.irregular
        self._build(ca.MX if repetitive and not needs_scalar else ca.SX)
        if general and leaves.cancelling and self._matrix is ca.MX:
            self._build(ca.SX)  # Only a scalar graph is simplified entry by entry.
        if general and self._matrix is ca.SX:
            self._drop_unused_variables()

        for variable in self.variables:
            if not (variable.is_continuous() or (general and _is_pinned(variable))):
                raise InputError(
                    f"{variable.name} is not a continuous variable, so Ipopt cannot take it; "
                    "fix it, or relax it with Pyomo's core.relax_integer_vars"
                )

    def _build(self, matrix: "type[ca.SX] | type[ca.MX]") -> None:
        self._matrix = matrix
        self.x = matrix.sym("x", len(self.variables))
        self.p = matrix.sym("p", len(self.parameters))
        _, self.f, self.g, self.lower, self.upper = self._assemble(0)
        self._limits = ca.Function("limits", [self.p], [self.lower, self.upper])

    def _drop_unused_variables(self) -> None:
        """Those whose terms have all vanished keep their values, as they do with an executable."""
        used = np.flatnonzero(ca.which_depends(ca.vertcat(self.f, self.g), self.x, 1, False))
        self.variables = [self.variables[at] for at in used]
        self.x = self.x[used.tolist(), 0]
        self.x_scale = self.x_scale[used]

    def _flatten(self, leaves: Leaves) -> None:
        """Sort the model's expressions by shape. The substituted derivatives are numbered first."""
        for definition in self._defined:
            leaves.number("variable", definition.derivative)

        self._terms = ExpressionVector(leaves)
        for term in terms(0.0 if self.objective is None else self.objective.expr):
            self._terms.add(term, self.objective)

        self._bodies, self._lowers, self._uppers = (ExpressionVector(leaves) for _ in range(3))
        for constraint in self.constraints:
            lower, body, upper = constraint.to_bounded_expression()
            self._bodies.add(body, constraint)
            self._lowers.add(-np.inf if lower is None else lower, constraint)
            self._uppers.add(np.inf if upper is None else upper, constraint)

        self._formulas = ExpressionVector(leaves)
        for definition in self._defined:
            self._formulas.add(definition.formula, definition.constraint)

        # This list grows during the loop, as one named expression leads to others.
        self._named = ExpressionVector(leaves)
        self._named_uses = {
            number: self._named.add(named.expr, named)
            for number, named in enumerate(leaves.found["named"])
        }

    def _assemble(self, shift: Symbolic) -> _Graph:
        """The program's functions, with each substituted derivative moved by `shift`."""
        unscaled = self.x / self.x_scale
        placeholders = self._matrix.sym("e", len(self._named_uses))
        symbols = {"variable": unscaled, "parameter": self.p, "named": placeholders}
        substituted = self._matrix(0, 1)
        if self._defined:
            # The formulas use no derivative, so zeros can hold those places.
            symbols["variable"] = ca.vertcat(ca.DM.zeros(len(self._defined)), unscaled)
            substituted = self._formulas.build(symbols) + shift
            symbols["variable"] = ca.vertcat(substituted, unscaled)

        vectors = self._terms, self._bodies, self._lowers, self._uppers
        outputs = [rows.build(symbols) for rows in vectors]
        if self._named_uses:
            outputs = self._expand_named(outputs, placeholders, self._named.build(symbols))

        objective_terms, bodies, lowers, uppers = outputs
        g_scale = ca.DM(self.g_scale)
        return _Graph(
            derivatives=substituted,
            f=ca.sum1(objective_terms) * self.f_scale,
            g=bodies * g_scale,
            lower=lowers * g_scale,
            upper=uppers * g_scale,
        )

    def _expand_named(self, outputs: list[ca.SX], placeholders: ca.SX, named: ca.SX) -> list[ca.SX]:
        """The outputs, with the `named` expressions for their placeholders, however they nest."""
        order = list(graphlib.TopologicalSorter(self._named_uses).static_order())
        if self._leaves.irregular:
            # One level at a time, because `substitute_inplace` crashes on an external function.
            while ca.depends_on(ca.vertcat(*outputs), placeholders):
                outputs = ca.substitute(outputs, [placeholders], [named])
            return outputs
        in_order = [placeholders[order, 0]], [named[order, 0]]
        _, outputs = ca.substitute_inplace(*in_order, outputs, False)
        return outputs

    @cached_property
    def _recover(self) -> ca.Function:
        """The substituted derivatives, and the duals of the equations that define them."""
        shift = self._matrix.sym("s", len(self._defined))
        multipliers = self._matrix.sym("y", len(self.constraints))
        graph = self._assemble(shift)
        lagrangian = graph.f + ca.dot(multipliers, graph.g)
        duals = ca.gradient(lagrangian, shift) / self.f_scale
        inputs = [self.x, self.p, multipliers, shift]
        return ca.Function("recover", inputs, [graph.derivatives, ca.densify(duals)])

    def stale(self) -> bool:
        """Whether a variable has since been fixed or freed, or a substituted one bounded."""
        return (
            any(variable.fixed for variable in self.variables)
            or not all(item.is_fixed() for item in self._fixed)
            or not all(_is_free(definition.derivative) for definition in self._defined)
        )

    def read(self) -> Inputs:
        """The model's present numbers. A variable with no value starts at zero."""
        parameters = np.array([value_of(parameter) for parameter in self.parameters], dtype=float)
        start = np.array([variable.value or 0.0 for variable in self.variables])
        bounds = np.array([variable.bounds for variable in self.variables], dtype=float)
        low, high = bounds.reshape(-1, 2).T
        lower, upper = (limit.full().ravel() for limit in self._limits(parameters))
        return Inputs(
            x0=start * self.x_scale,
            p=parameters,
            lbx=np.where(np.isnan(low), -np.inf, low) * self.x_scale,
            ubx=np.where(np.isnan(high), np.inf, high) * self.x_scale,
            lbg=lower,
            ubg=upper,
        )

    @cached_property
    def _constant_rows(self) -> Array:
        """The constraints in which no free variable is left."""
        if not self.variables:
            return np.arange(len(self.constraints))
        return np.flatnonzero(np.logical_not(ca.which_depends(self.g, self.x, 1, True)))

    @cached_property
    def _constant_values(self) -> ca.Function:
        return ca.Function("constant", [self.x, self.p], [self.g[self._constant_rows.tolist(), 0]])

    def presolve(self, inputs: Inputs) -> str | None:
        """Name what plainly cannot hold, if anything, and lift constant constraints from `inputs`.

        Ipopt would count those against the degrees of freedom, and with none left it ignores the
        objective.
        """
        for items, low, high in (
            (self.variables, inputs["lbx"], inputs["ubx"]),
            (self.constraints, inputs["lbg"], inputs["ubg"]),
        ):
            crossed = (low > high) | (low == np.inf) | (high == -np.inf)
            if crossed.any():
                return f"No value lies within the bounds of {items[crossed.argmax()].name}"
        rows = self._constant_rows
        if len(rows):
            values = self._constant_values(inputs["x0"], inputs["p"]).full().ravel()
            slack = np.minimum(values - inputs["lbg"][rows], inputs["ubg"][rows] - values)
            holds = slack >= -self._row_tolerance * np.maximum(abs(values), 1)
            if not holds.all():
                return f"The fixed values break {self.constraints[rows[holds.argmin()]].name}"
            inputs["lbg"][rows] = -np.inf
            inputs["ubg"][rows] = np.inf
        return None

    def duals(self, multipliers: Array) -> Array:
        """d objective / d right-hand side, in the model's own units and sense."""
        return -multipliers * self.g_scale / self.f_scale

    def write(self, x: Array, parameters: Array, multipliers: Array | None) -> None:
        """Load a point into the model, and the duals into its `dual` suffix, if it has one."""
        variables = [*self.variables, *(one.derivative for one in self._defined)]
        constraints = [*self.constraints, *(one.constraint for one in self._defined)]
        numbers = (x / self.x_scale).tolist()
        duals = [] if multipliers is None else self.duals(multipliers).tolist()
        if self._defined:
            known = 0 if multipliers is None else multipliers
            more_numbers, more_duals = self._recover(x, parameters, known, 0)
            numbers += more_numbers.nonzeros()
            duals += more_duals.nonzeros()

        for variable, number in zip(variables, numbers, strict=True):
            variable.set_value(number, skip_validation=True)
        suffix = self.model.component("dual")
        if isinstance(suffix, pyo.Suffix) and suffix.import_enabled():
            suffix.clear()
            if multipliers is not None:
                suffix.update(zip(constraints, duals, strict=True))
