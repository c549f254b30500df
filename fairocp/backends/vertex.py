"""A fast solver for condensed models with two decisions, whose optimum is a vertex.

It solves the linearised problem again and again, which at a vertex is Newton's method on the two
active constraints. A point is accepted only if it is feasible and solves its own linearisation, so
it is a KKT point. Everything is in plain floats: at this size NumPy would only add overhead.
"""

import math
from enum import Enum

from fairocp.backends.condense import Condensed

FEASIBLE = 1e-11
"""The largest violation of a scaled constraint that an answer may have."""
SETTLED = 1e-9
"""A feasible point whose next move is shorter than this, in scaled decisions, is the answer."""
SHORTEST_RETREAT = 1e-3
"""So near the last point, a linearisation with no solution is not blamed on the step."""
MAX_LINEARISATIONS = 25
"""Newton's method needs a handful. The rest leaves room for retreats."""
MAX_PIVOTS = 30
"""Two unknowns need a few pivots, so more than this means that rounding has caused a cycle."""
_TINY = 1e-300
"""Keeps a row with no gradient from a division by zero."""

Pair = tuple[float, float]
Row = list[float]
"""A linear function of a move (x, y): its slope in x, its slope in y, and its value at no move."""


class Verdict(Enum):
    SOLVED = "solved"
    INFEASIBLE = "infeasible"
    UNDECIDED = "undecided"


def _most_violated(rows: list[Row], x: float, y: float, first: Row, second: Row) -> Row | None:
    """The row that (x, y) is farthest beyond, other than the two that are active."""
    farthest, found = 0.0, None
    for row in rows:
        slope_x, slope_y, value = row
        excess = slope_x * x + slope_y * y + value
        if excess > FEASIBLE / 10 and row is not first and row is not second:
            distance = excess / (abs(slope_x) + abs(slope_y) + _TINY)
            if distance > farthest:
                farthest, found = distance, row
    return found


def _best_move(cost: Row, rows: list[Row], low: Pair, high: Pair) -> Pair | None:
    """Minimise `cost` with every row ≤ 0 and low ≤ move ≤ high, by the dual simplex method."""
    cost_x, cost_y, _ = cost
    right, top = [1.0, 0.0, -high[0]], [0.0, 1.0, -high[1]]
    left, bottom = [-1.0, 0.0, low[0]], [0.0, -1.0, low[1]]
    rows = [*rows, right, top, left, bottom]
    # The two active rows start as the best corner of the box.
    first = right if cost_x <= 0 else left
    second = top if cost_y <= 0 else bottom
    for _ in range(MAX_PIVOTS):
        first_x, first_y, first_value = first
        second_x, second_y, second_value = second
        determinant = first_x * second_y - first_y * second_x
        if not determinant:
            return None
        x = (first_y * second_value - first_value * second_y) / determinant
        y = (first_value * second_x - first_x * second_value) / determinant
        entering = _most_violated(rows, x, y, first, second)
        if entering is None:
            return x, y

        # Write the entering row, and the direction of descent, in terms of the two active rows.
        entering_x, entering_y, _ = entering
        first_share = (entering_x * second_y - entering_y * second_x) / determinant
        second_share = (entering_y * first_x - entering_x * first_y) / determinant
        if first_share <= 0 and second_share <= 0:
            return None
        first_dual = (cost_y * second_x - cost_x * second_y) / determinant
        second_dual = (cost_x * first_y - cost_y * first_x) / determinant

        # The ratio test: the row whose dual reaches zero first leaves.
        first_ratio = first_dual / first_share if first_share > 0 else math.inf
        second_ratio = second_dual / second_share if second_share > 0 else math.inf
        if first_ratio <= second_ratio:
            first = entering
        else:
            second = entering
    return None


def _iterate(model: Condensed, start: Pair, low: Pair, high: Pair) -> Verdict:
    (low_x, low_y), (high_x, high_y) = low, high
    x, y = start
    before: Pair | None = None
    feasible_somewhere = False
    for _ in range(MAX_LINEARISATIONS):
        x = min(max(x, low_x), high_x)
        y = min(max(y, low_y), high_y)
        model.point[0], model.point[1] = x, y
        cost, *rows = model.evaluate().tolist()
        *_, objective = cost
        if not math.isfinite(objective):
            return Verdict.UNDECIDED

        move = _best_move(cost, rows, (low_x - x, low_y - y), (high_x - x, high_y - y))
        if move is None:
            last_x, last_y = before or (x, y)
            if abs(x - last_x) + abs(y - last_y) < SHORTEST_RETREAT:
                return Verdict.UNDECIDED if feasible_somewhere else Verdict.INFEASIBLE
            # The last step went beyond where its linearisation holds.
            x, y = (x + last_x) / 2, (y + last_y) / 2
            continue

        move_x, move_y = move
        if all(value <= FEASIBLE for _, _, value in rows):
            if abs(move_x) + abs(move_y) < SETTLED:
                return Verdict.SOLVED
            feasible_somewhere = True
        before = x, y
        x, y = x + move_x, y + move_y
    return Verdict.UNDECIDED


def solve(model: Condensed, low: Pair, high: Pair) -> Verdict:
    """Solve within scaled bounds, from `model.point` and then from the lower corner.

    The answer is left in `model.point`. `INFEASIBLE` means that a linearisation had no solution,
    which is evidence and not proof.
    """
    x, y = model.point.tolist()
    if _iterate(model, (x, y), low, high) is Verdict.SOLVED:
        return Verdict.SOLVED
    return _iterate(model, low, low, high)
