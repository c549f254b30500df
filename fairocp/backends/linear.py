"""A linear program written one array of rows at a time.

Pyomo would take as long to build and compile a large one as HiGHS takes to solve it.
"""

import math
from collections.abc import Iterable
from dataclasses import dataclass

import numpy as np
from scipy import sparse

from fairocp.arrays import Array
from fairocp.backends.duality import LinearForm

Real = Array | float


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

    def at_most(self, terms: Terms, limit: Terms | Real) -> None:
        self._rows.append((terms - limit, -math.inf))

    def at_least(self, terms: Terms, limit: Terms | Real) -> None:
        self.at_most(-terms, -limit)

    def equal(self, terms: Terms, value: Terms | Real) -> None:
        self._rows.append((terms - value, 0.0))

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
