"""A fast solver for condensed models with two decisions, whose optimum is a vertex of the feasible set.

It solves the linearised problem again and again, which at a vertex is Newton's method on the two active
constraints. A point is accepted only if it is feasible and solves its own linearisation, so it is a KKT point.
"""

import math
from enum import Enum

from fairocp.backends.condense import Condensed

FEASIBLE = 1e-11
"""The largest violation of a scaled constraint that an answer may have."""

Pair = tuple[float, float]
Row = list[float]


class Verdict(Enum):
    SOLVED = "solved"
    INFEASIBLE = "infeasible"
    UNDECIDED = "undecided"


def _best_move(cost: Row, rows: list[Row], low: Pair, high: Pair) -> Pair | None:
    """Minimise cost·d over low ≤ d ≤ high and rows (a, b, c): a d₀ + b d₁ + c ≤ 0, by the dual simplex method."""
    box = [[1.0, 0.0, -high[0]], [0.0, 1.0, -high[1]], [-1.0, 0.0, low[0]], [0.0, -1.0, low[1]]]
    first, second = box[0 if cost[0] <= 0 else 2], box[1 if cost[1] <= 0 else 3]
    rows = rows + box
    for _ in range(30):
        (a, b, c), (d, e, f) = first, second
        determinant = a * e - b * d
        if not determinant:
            return None
        x, y = (b * f - c * e) / determinant, (c * d - a * f) / determinant
        depth, entering = 0.0, None
        for row in rows:
            excess = row[0] * x + row[1] * y + row[2]
            if excess > FEASIBLE / 10 and row is not first and row is not second:
                distance = excess / (abs(row[0]) + abs(row[1]) + 1e-300)
                if distance > depth:
                    depth, entering = distance, row
        if entering is None:
            return x, y
        # Write the entering row, and the direction of descent, in terms of the two active rows.
        s, t = (
            (entering[0] * e - entering[1] * d) / determinant,
            (entering[1] * a - entering[0] * b) / determinant,
        )
        u, v = (cost[1] * d - cost[0] * e) / determinant, (cost[0] * b - cost[1] * a) / determinant
        if s <= 0 and t <= 0:
            return None
        if (u / s if s > 0 else math.inf) <= (v / t if t > 0 else math.inf):
            first = entering
        else:
            second = entering
    return None


def _iterate(model: Condensed, start: Pair, low: Pair, high: Pair) -> Verdict:
    x, y = start
    before, feasible_somewhere = None, False
    for _ in range(25):
        x, y = min(max(x, low[0]), high[0]), min(max(y, low[1]), high[1])
        model.point[0], model.point[1] = x, y
        cost, *rows = model.evaluate().tolist()
        if not math.isfinite(cost[2]):
            return Verdict.UNDECIDED
        move = _best_move(cost, rows, (low[0] - x, low[1] - y), (high[0] - x, high[1] - y))
        if move is None:
            if before is None or abs(x - before[0]) + abs(y - before[1]) < 1e-3:
                return Verdict.UNDECIDED if feasible_somewhere else Verdict.INFEASIBLE
            # The last step went beyond where its linearisation holds.
            x, y = (x + before[0]) / 2, (y + before[1]) / 2
            continue
        if all(row[2] <= FEASIBLE for row in rows):
            if abs(move[0]) + abs(move[1]) < 1e-9:
                return Verdict.SOLVED
            feasible_somewhere = True
        before, (x, y) = (x, y), (x + move[0], y + move[1])
    return Verdict.UNDECIDED


def solve(model: Condensed, low: Pair, high: Pair) -> Verdict:
    """Solve within scaled bounds, from `model.point` and then from the lower corner. The answer is `model.point`.

    `INFEASIBLE` means that a linearisation had no solution, which is evidence and not proof.
    """
    x, y = model.point.tolist()
    if _iterate(model, (x, y), low, high) is Verdict.SOLVED:
        return Verdict.SOLVED
    return _iterate(model, low, low, high)
