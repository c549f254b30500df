"""A linear program as arrays: how to write one, and what any duals prove about it.

Pyomo would take as long to build and compile a large one as HiGHS takes to solve it.

A solver only proposes duals. Whatever its tolerances were, and whichever form of the program it was
given, the bound and the proof of infeasibility are worked out here, on the original numbers.
"""

import math
from collections.abc import Iterable
from dataclasses import dataclass, replace
from functools import cached_property

import numpy as np
from scipy import sparse

from fairocp.arrays import Array

ROUNDING = 1e-11
"""The relative error allowed for in every coefficient, bound and product.

That is some 50,000 roundings, so it covers the formulas behind the numbers as well as our sums.
"""
ORDINARY_SIZE = 1e5
"""A solver's absolute tolerances suit numbers within this factor of 1."""
UNSEEN = 1e-9
"""A rescaled row that rounding blurs by less than this stays as it is: no solver would notice."""

Real = Array | float


@dataclass(frozen=True, eq=False)
class LinearForm:
    """Maximise gain·x + offset, with row_low ≤ matrix x ≤ row_high and low ≤ x ≤ high."""

    gain: Array
    offset: float
    matrix: sparse.csc_array
    row_low: Array
    row_high: Array
    low: Array
    high: Array

    @cached_property
    def _column_sizes(self) -> Array:
        return np.maximum(abs(self.low), abs(self.high))

    @cached_property
    def row_rounding(self) -> Array:
        """By how much rounding may have moved each row, anywhere in the box."""
        sides = np.nan_to_num([self.row_low, self.row_high], posinf=0.0, neginf=0.0)
        return ROUNDING * (abs(self.matrix) @ self._column_sizes + abs(sides).max(0))

    @cached_property
    def row_swings(self) -> Array:
        """The most that any one variable can move each row."""
        swings = abs(self.matrix) @ _diagonal(self.high - self.low)
        return swings.max(axis=1).toarray().ravel()

    @cached_property
    def finite(self) -> bool:
        """Whether no number has overflowed, and every variable has both of its bounds."""
        parts = self.gain, self.low, self.high, self.row_rounding
        return all(np.isfinite(part).all() for part in parts)

    @cached_property
    def well_scaled(self) -> bool:
        swings = np.append(self.row_swings, abs(self.gain) @ (self.high - self.low))
        largest = max(self._column_sizes.max(), abs(self.matrix).max())
        return bool(largest <= ORDINARY_SIZE and (swings[swings > 0] >= 1 / ORDINARY_SIZE).all())

    def usable(self, duals: Array) -> Array:
        """The duals, with zero for any that presses on a side that its row does not have."""
        sides = np.where(duals > 0, self.row_high, self.row_low)
        return np.where(np.isfinite(sides) & np.isfinite(duals), duals, 0.0)

    def reduced_gains(self, duals: Array) -> Array:
        return self.gain - self.matrix.T @ self.usable(duals)

    def bound(self, duals: Array) -> float:
        """Weak duality: for any y, c·x ≤ y·b + the largest (c − Aᵀy)·x over the box."""
        duals = self.usable(duals)
        sides = np.select([duals > 0, duals < 0], [self.row_high, self.row_low])
        with np.errstate(over="ignore", invalid="ignore"):
            reduced = self.reduced_gains(duals)
            over_box = np.maximum(reduced * self.low, reduced * self.high)
            terms = np.concatenate([duals * sides, over_box, [self.offset]])
            objective_size = abs(self.gain) @ self._column_sizes + abs(self.offset)
            allowance = abs(duals) @ self.row_rounding + ROUNDING * objective_size
            if not math.isfinite(abs(terms).sum() + allowance):
                return math.inf
        return math.fsum(terms) + float(allowance)

    def refuted_by(self, duals: Array) -> bool:
        """Farkas's lemma: whether these duals show that no point is feasible.

        With no objective every feasible point earns 0, so a bound below 0 leaves room for none.
        """
        return replace(self, gain=np.zeros_like(self.gain), offset=0.0).bound(duals) < 0

    def elastic(self) -> "LinearForm":
        """Minimise the total by which the rows are broken. The duals refute an infeasible form."""
        identity = _diagonal(np.ones(len(self.row_low)))
        slacks = 2 * len(self.row_low)
        return replace(
            self,
            gain=np.append(np.zeros_like(self.gain), np.full(slacks, -1.0)),
            offset=0.0,
            matrix=sparse.csc_array(sparse.hstack([self.matrix, identity, -identity])),
            low=np.append(self.low, np.zeros(slacks)),
            high=np.append(self.high, np.full(slacks, math.inf)),
        )


def _diagonal(entries: Array) -> sparse.csc_array:
    return sparse.diags_array(entries, format="csc")


@dataclass(frozen=True, eq=False)
class Scaled:
    """A `form` to give to a solver, and the way back from its answer to the original."""

    form: LinearForm
    origin: Real = 0.0
    column_units: Real = 1.0
    row_units: Real = 1.0
    gain_unit: float = 1.0

    def point(self, scaled: Array) -> Array:
        return self.origin + self.column_units * scaled

    def duals(self, scaled: Array) -> Array:
        with np.errstate(over="ignore"):
            return scaled * self.gain_unit / self.row_units


def on_unit_box(form: LinearForm) -> Scaled:
    """Each variable on [0, 1], and each row and the objective with 1 as the largest coefficient.

    A coefficient that a solver then drops as tiny cannot move its row by more than its own size.
    """
    widths = form.high - form.low
    row_units = np.maximum(form.row_swings, form.row_rounding)
    row_units = np.where(row_units > np.finfo(float).tiny, row_units, 1.0)
    gain_unit = float(abs(form.gain * widths).max()) or 1.0
    matrix = sparse.csc_array(_diagonal(1 / row_units) @ form.matrix @ _diagonal(widths))

    # Moving the origin can cancel most of a row's digits, so such a row gets the room it needs.
    at_origin = form.matrix @ form.low
    room = np.where(form.row_rounding > UNSEEN * row_units, form.row_rounding, 0.0)
    scaled = LinearForm(
        gain=form.gain * widths / gain_unit,
        offset=0.0,
        matrix=matrix,
        row_low=(form.row_low - at_origin - room) / row_units,
        row_high=(form.row_high - at_origin + room) / row_units,
        low=np.zeros_like(widths),
        high=np.ones_like(widths),
    )
    return Scaled(scaled, form.low, widths, row_units, gain_unit)


@dataclass(frozen=True, eq=False)
class Terms:
    """An array of linear terms. Entry k is Σ_j factors[k, j] x[columns[k, j]] + constant[k]."""

    columns: Array
    factors: Array
    constant: Array

    __array_ufunc__ = None  # So NumPy leaves `array * terms` to us.

    def __len__(self) -> int:
        return len(self.constant)

    def __getitem__(self, entries: slice | Array) -> "Terms":
        return Terms(self.columns[entries], self.factors[entries], self.constant[entries])

    def __add__(self, other: "Terms | Real") -> "Terms":
        if isinstance(other, Terms):
            return total([self, other])
        return Terms(self.columns, self.factors, self.constant + other)

    def __mul__(self, factor: Real) -> "Terms":
        scaled = self.factors * np.asarray(factor)[..., None]
        return Terms(self.columns, scaled, self.constant * factor)

    __radd__, __rmul__ = __add__, __mul__

    def __neg__(self) -> "Terms":
        return self * -1.0

    def __sub__(self, other: "Terms | Real") -> "Terms":
        return self + -other

    def __rsub__(self, other: Real) -> "Terms":
        return -self + other

    def delayed(self, by: int = 1, before: float = 0.0) -> "Terms":
        """Entry k is our entry k − `by`, or `before` where there is none."""
        earlier = np.arange(len(self)) - by
        return self[earlier.clip(0)] * (earlier >= 0) + before * (earlier < 0)

    def in_sums_of(self, span: int) -> "Terms":
        """The sum of each `span` entries in a row. The last sum may have fewer."""
        sums = math.ceil(len(self) / span)
        entries = np.arange(sums * span)
        padded = self[entries.clip(max=len(self) - 1)] * (entries < len(self))
        return Terms(
            padded.columns.reshape(sums, -1),
            padded.factors.reshape(sums, -1),
            padded.constant.reshape(sums, -1).sum(1),
        )

    def at(self, point: Array) -> Array:
        return np.asarray((self.factors * point[self.columns]).sum(1) + self.constant)


def total(parts: Iterable[Terms]) -> Terms:
    """The sum, entry by entry, of one or more."""
    parts = list(parts)
    return Terms(
        np.hstack([part.columns for part in parts]),
        np.hstack([part.factors for part in parts]),
        np.sum([part.constant for part in parts], axis=0),
    )


class LinearModel:
    """Collects variables, which all have finite bounds, and rows."""

    def __init__(self) -> None:
        self._bounds = np.zeros((2, 0))
        self._rows: list[tuple[Terms, float]] = []

    def variables(self, count: int, low: Real, high: Real) -> Terms:
        columns = self._bounds.shape[1] + np.arange(count)
        bounds = [np.broadcast_to(side, count) for side in (low, high)]
        self._bounds = np.hstack([self._bounds, bounds])
        return Terms(columns[:, None], np.ones((count, 1)), np.zeros(count))

    def at_most(self, terms: Terms, limit: Terms | Real) -> Array:
        """Returns the numbers of the new rows."""
        return self._add(terms - limit, -math.inf)

    def at_least(self, terms: Terms, limit: Terms | Real) -> None:
        self.at_most(-terms, -limit)

    def equal(self, terms: Terms, value: Terms | Real) -> Array:
        return self._add(terms - value, 0.0)

    def _add(self, terms: Terms, below: float) -> Array:
        first = sum(len(earlier) for earlier, _ in self._rows)
        self._rows.append((terms, below))
        return first + np.arange(len(terms))

    def maximising(self, objective: Terms) -> LinearForm:
        """The program that maximises the sum of these terms."""
        right = -np.concatenate([terms.constant for terms, _ in self._rows])
        below = np.concatenate([np.full(len(terms), below) for terms, below in self._rows])
        return LinearForm(
            gain=self._matrix(objective).sum(0),
            offset=float(objective.constant.sum()),
            matrix=sparse.csc_array(sparse.vstack([self._matrix(one) for one, _ in self._rows])),
            row_low=right + below,
            row_high=right,
            # Bounds that ought to be equal may have crossed by rounding.
            low=self._bounds.min(0),
            high=self._bounds.max(0),
        )

    def _matrix(self, terms: Terms) -> sparse.csr_array:
        rows = np.repeat(np.arange(len(terms)), terms.columns.shape[1])
        entries = terms.factors.ravel(), (rows, terms.columns.ravel())
        matrix = sparse.csr_array(entries, shape=(len(terms), self._bounds.shape[1]))
        matrix.eliminate_zeros()
        return matrix
