"""Rows for "A large pulse idles the service" in docs/bound.md."""

import numpy as np

from fairocp.arrays import Array
from fairocp.backends.linear import Real
from fairocp.bound.shares import FREE_ENTRY, WithShares

SHORT_QUEUES = 0.7, 0.45, 0.25, 0.12, 0.04
"""Of q_c: where the time that a pulse takes to drain is touched by a tangent."""


def left_per_served(program: WithShares) -> Array:
    """Each user who is served in a window means at least this many in the queue at its end."""
    slopes = program.slopes
    return np.exp(-slopes) / np.where(slopes > 0, -np.expm1(-slopes), np.inf)


def add_rows(program: WithShares) -> None:
    """A pulse larger than q_max − q_c needs a short queue, at which the service is slow."""
    system, model = program.case.system, program.model
    capacity, most_served = program.capacity, program.most_served
    busy = min(system.critical_queue / program.users, capacity)

    def drain_time(queue: Real) -> Real:
        """φ, in users served at full speed. From `busy` on it is the queue itself."""
        knee = np.clip(queue, SHORT_QUEUES[-1] * busy, busy)
        return busy * (np.log(knee / busy) + queue / knee)

    times = program.variables(drain_time(0.0), capacity)
    before = times.delayed(before=float(drain_time(system.initial.queue / program.users)))
    free, room = program.admissions * program.exposure_at(FREE_ENTRY), capacity + most_served
    model.at_most(program.paying, room * program.priced)
    for share in (1.0, *SHORT_QUEUES):
        offset = room - drain_time(share * busy) - (room - share * busy) / share
        added = free + (1 / share) * program.paying + offset * program.priced
        model.at_least(times - before + most_served, added)

    # q − φ(q) is the idle time that a short queue has had, so a busy service has next to none.
    shortest_if_busy = left_per_served(program) * most_served
    if_empty, if_busy = -drain_time(0.0), shortest_if_busy - drain_time(shortest_if_busy)
    per_served = (if_busy - if_empty) / np.where(most_served > 0, most_served, np.inf)
    model.at_most(program.queue - times, if_empty + per_served * program.served)
    model.at_most(times, program.queue)
