"""Rows for "Rate limits and holds" in docs/bound.md."""

import math

import numpy as np

from fairocp.backends.linear import Real, Terms
from fairocp.bound.draining import left_per_served
from fairocp.bound.shares import FREE_ENTRY, PULSING, WithShares
from fairocp.model.system import TOLERANCE


def add_rows(program: WithShares) -> None:
    system = program.case.system
    if system.largest_moves.price < math.inf or system.posting.hold > 1:
        _limit_the_price(program)
    if system.largest_moves.admission < math.inf:
        _limit_the_admission(program)


def _limit_the_price(program: WithShares) -> None:
    """A price that moves slowly earns only a little more than the service's worth of users."""
    system, control, model = program.case.system, program.case.system.control, program.model
    capacity, most_served = program.capacity, program.most_served
    spans = (program.reach.prices - control.price_min) / control.price_max
    height = spans * program.priced
    free_move = min(system.largest_moves.price * (1 + TOLERANCE) / control.price_max, 1.0)
    move = free_move * np.array([system.posting.may_change(k) for k in range(len(height))])[1:]
    change = height[1:] - height[:-1]
    _within(program, change, move)
    if system.initial.price is not None:
        highest = (system.first_range.high.price - control.price_min) / control.price_max
        model.at_most(height[:1], highest + TOLERANCE * free_move)

    # The height times what is served, and times the queue at the window's end and at its start.
    served = program.variables(0.0, most_served)
    end, start = program.variables(0.0, capacity), program.variables(0.0, capacity)
    model.equal(end - start + served, spans * program.paying)
    model.at_most(served, most_served * height)
    model.at_most(end, capacity * height)
    model.at_least(end, (left := left_per_served(program)) * served)
    model.equal(start[:1], system.initial.queue / program.users * height[:1])

    # The change times the queue between two windows, by McCormick's envelope.
    product, queue = start[1:] - end[:-1], program.queue[:-1]
    model.at_least(product, move * queue + capacity * (change - move))
    model.at_least(product, -move * queue)
    idle = (most_served - program.served)[:-1]
    kept_busy = left[:-1] * (most_served[:-1] * (move + change) - 2 * move * idle)
    model.at_least(product, kept_busy - move * queue)


def _limit_the_admission(program: WithShares) -> None:
    system = program.case.system
    move = system.largest_moves.admission * system.step * (1 + TOLERANCE)
    rates = program.admissions * (program.share[FREE_ENTRY] + program.share[PULSING])
    highest = system.first_range.high.admission * system.step
    program.model.at_most(rates[:1], highest + TOLERANCE * move)
    _within(program, rates[1:] - rates[:-1], move)


def _within(program: WithShares, terms: Terms, size: Real) -> None:
    program.model.at_most(terms, size)
    program.model.at_least(terms, -size)
