"""A fast solver for small Pyomo models with two decisions, whose optimum is mostly a vertex.

The model comes condensed, with no states. Its linearisation is solved again and again, which at a
vertex is Newton's method on the two active constraints. A point is accepted only if it is feasible
and solves its own linearisation, so it is a KKT point. The iteration is in plain floats: at this
size NumPy would only add overhead.
"""

import math
from enum import Enum

from fairocp.arrays import Array
from fairocp.backends.condensed import Condensed

FEASIBLE = 1e-11
"""The largest violation of a scaled constraint that an answer may have."""
SETTLED = 1e-9
"""A feasible point whose next move is shorter than this, in scaled decisions, is the answer."""
NEAR_ENOUGH = 1e-6
"""The same for a nearest point, which is approached more slowly than a corner."""
NARROWEST = 1e-5
"""Of a bisection, in scaled decisions. At a smooth peak, that errs by 10⁻¹⁰ of the objective."""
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


class Status(Enum):
    SOLVED = "solved"
    INFEASIBLE = "infeasible"
    UNDECIDED = "undecided"


def _most_violated(rows: list[Row], x: float, y: float, first: Row, second: Row) -> Row | None:
    """The row that (x, y) is farthest beyond, other than the two that are active."""
    farthest, found, least = 0.0, None, FEASIBLE / 10
    for row in rows:
        slope_x, slope_y, value = row
        excess = slope_x * x + slope_y * y + value
        if excess > least and row is not first and row is not second:
            distance = excess / (abs(slope_x) + abs(slope_y) + _TINY)
            if distance > farthest:
                farthest, found = distance, row
    return found


def _is_a_basis(cost: Row, first: Row, second: Row) -> bool:
    """Whether the corner of these two rows would be the optimum, were they the only ones."""
    determinant = first[0] * second[1] - first[1] * second[0]
    first_dual = (cost[1] * second[0] - cost[0] * second[1]) * determinant
    second_dual = (cost[0] * first[1] - cost[1] * first[0]) * determinant
    return first_dual > 0 and second_dual > 0


def _sides(low: Pair, high: Pair) -> tuple[Row, Row, Row, Row]:
    """Of a box: the right, the top, the left and the bottom."""
    return [1.0, 0.0, -high[0]], [0.0, 1.0, -high[1]], [-1.0, 0.0, low[0]], [0.0, -1.0, low[1]]


def _corner(first: Row, second: Row) -> Pair | None:
    """The move at which both rows are zero, unless they are parallel."""
    first_x, first_y, first_value = first
    second_x, second_y, second_value = second
    if not (determinant := first_x * second_y - first_y * second_x):
        return None
    x = (first_y * second_value - first_value * second_y) / determinant
    return x, (first_value * second_x - first_x * second_value) / determinant


def _best_move(cost: Row, rows: list[Row], low: Pair, high: Pair, active: list[int]) -> Pair | None:
    """Minimise `cost` with every row ≤ 0 and low ≤ move ≤ high, by the dual simplex method.

    `active` has the two rows that were active last time, if any, and gets those that are now.
    """
    cost_x, cost_y, _ = cost
    right, top, left, bottom = _sides(low, high)
    rows = [*rows, right, top, left, bottom]
    # A row that has since been lifted is at minus infinity, and has no corner.
    stand = active and rows[active[0]][-1] + rows[active[1]][-1] > -math.inf
    if stand and _is_a_basis(cost, rows[active[0]], rows[active[1]]):
        first, second = rows[active[0]], rows[active[1]]
    else:
        # The best corner of the box.
        first = right if cost_x <= 0 else left
        second = top if cost_y <= 0 else bottom
    for _ in range(MAX_PIVOTS):
        if not (move := _corner(first, second)):
            return None
        entering = _most_violated(rows, *move, first, second)
        if entering is None:
            active[:] = rows.index(first), rows.index(second)
            return move

        # Write the entering row, and the direction of descent, in terms of the two active rows.
        (first_x, first_y, _), (second_x, second_y, _) = first, second
        determinant = first_x * second_y - first_y * second_x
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


def _nearest_move(
    cost: Row, rows: list[Row], low: Pair, high: Pair, active: list[int]
) -> Pair | None:
    """The same if the cost is half the squared distance to some point. One row may be active.

    Once the nearest point so far breaks a row, the next lies on that row's line.
    """
    every, met = [*rows, *_sides(low, high)], list[Row]()
    rows, (x, y), active[:] = every.copy(), (-cost[0], -cost[1]), []
    while entering := _most_violated(rows, x, y, cost, cost):
        tight, move = [entering], _corner(entering, _across(entering, cost))
        for other in met:
            if move and other[0] * move[0] + other[1] * move[1] + other[2] > FEASIBLE / 10:
                tight, move = [entering, other], _corner(entering, other)
        if move is None or (tight[1:] and _most_violated(met, *move, *tight)):
            return None
        (x, y), active[:] = move, map(every.index, tight)
        rows.remove(entering)
        met.append(entering)
    return x, y


def _across(row: Row, cost: Row) -> Row:
    """The line at right angles to a row's, through the point that the cost is the distance to."""
    return [-row[1], row[0], cost[1] * row[0] - cost[0] * row[1]]


def _same_move(cost: Row, table: Array, low: Pair, high: Pair, active: list[int]) -> Pair | None:
    """The best move if the active rows still are, from those alone. Else None."""
    count, tight = len(table) - 1, []
    for at in active:
        tight.append(table[at + 1].tolist() if at < count else _sides(low, high)[at - count])
    if len(tight) == 2:
        move = _corner(*tight) if _is_a_basis(cost, *tight) else None
    else:
        (row,) = tight
        pushes_back = cost[0] * row[0] + cost[1] * row[1] <= 0
        move = _corner(row, _across(row, cost)) if pushes_back else None
    if move and low[0] - SETTLED <= move[0] <= high[0] + SETTLED:
        return move if low[1] - SETTLED <= move[1] <= high[1] + SETTLED else None
    return None


def _iterate(model: Condensed, start: Pair, low: Pair, high: Pair, nearest: bool = False) -> Status:
    (low_x, low_y), (high_x, high_y), active = low, high, model.active
    x, y = start
    before: Pair | None = None
    feasible_somewhere, best_move = False, _nearest_move if nearest else _best_move
    for _ in range(MAX_LINEARISATIONS):
        x = low_x if x < low_x else high_x if x > high_x else x
        y = low_y if y < low_y else high_y if y > high_y else y
        table = model.evaluate_at(x, y)
        cost, (worst, excess) = table[0].tolist(), model.worst()
        if not math.isfinite(cost[-1]) or math.isnan(excess):
            return Status.UNDECIDED

        least, most, move = (low_x - x, low_y - y), (high_x - x, high_y - y), None
        if active and (excess <= FEASIBLE or worst in active):
            move = _same_move(cost, table, least, most, active)
        move = move or best_move(cost, table[1:].tolist(), least, most, active)
        if move is None:
            last_x, last_y = before or (x, y)
            if abs(x - last_x) + abs(y - last_y) < SHORTEST_RETREAT:
                return Status.UNDECIDED if feasible_somewhere else Status.INFEASIBLE
            # The last step went beyond where its linearisation holds.
            x, y = (x + last_x) / 2, (y + last_y) / 2
            continue

        move_x, move_y = move
        if excess <= FEASIBLE:
            if abs(move_x) + abs(move_y) < (NEAR_ENOUGH if nearest else SETTLED):
                return Status.SOLVED
            feasible_somewhere = True
        if before:
            back_x, back_y = before[0] - x, before[1] - y
            overlap, half = move_x * back_x + move_y * back_y, (back_x**2 + back_y**2) / 2
            if nearest and overlap > half:
                # A bend in a constraint can throw the point back, so it goes only halfway.
                move_x, move_y = move_x * half / overlap, move_y * half / overlap
            elif abs(move_x - back_x) + abs(move_y - back_y) < SETTLED < move_x:
                return Status.UNDECIDED  # It swings between two corners.
        before = x, y
        x, y = x + move_x, y + move_y
    return Status.UNDECIDED


def _bisect(model: Condensed, low: Pair, high: Pair) -> Status:
    """Where the optimum is no vertex, find the x at which the best move turns back."""
    (left, low_y), (right, high_y) = low, high
    best, y = None, high_y
    while right - left > NARROWEST:
        x = (left + right) / 2
        move = None
        if _iterate(model, (x, y), (x, low_y), (x, high_y)) is Status.SOLVED:
            best = _, y = x, float(model.point[1])
            cost, *rows = model.evaluate().tolist()
            move = _best_move(cost, rows, (-NARROWEST, low_y - y), (NARROWEST, high_y - y), [])
        left, right = (x, right) if move and move[0] > 0 else (left, x)
    if best is None:
        return Status.UNDECIDED
    model.point[:] = best
    return Status.SOLVED


def solve(
    model: Condensed, low: Pair, high: Pair, *, peaked: bool = False, nearest: bool = False
) -> Status:
    """Solve within scaled bounds, from `model.point` and then from the lower corner.

    The answer is left in `model.point`. `INFEASIBLE` means that a linearisation had no solution,
    which is evidence and not proof. A `peaked` objective may be best at an x within its range.
    With `nearest`, the objective must be half the squared distance to a point, once scaled.
    """
    x, y = model.point.tolist()
    if _iterate(model, (x, y), low, high, nearest) is Status.SOLVED:
        return Status.SOLVED
    status = _iterate(model, low, low, high, nearest)
    return _bisect(model, low, high) if peaked and status is Status.UNDECIDED else status
