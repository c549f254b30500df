"""The service, from who was inside when: its capacity, its servers, and how fast both work."""

import math
from functools import cache
from typing import NamedTuple

import numpy as np

from fairocp.arrays import Array
from fairocp.data.log import ADMITTED, BALKED, Log
from fairocp.fitting.behaviour import present
from fairocp.fitting.constants import DRAWS, Constant, Constants, Given, given_number

_FEW = 5
"""So many users held back show a capacity. By chance, one or two are seen at a mere peak."""
_CLOSE = 3.0
"""Numbers of servers within this of the best log-likelihood are all plausible."""
_MOST_STAYS = 100_000
"""The search for the number of servers looks at so many, which is plenty."""
_BINS = 40
_TRIED = 24
"""Numbers of servers in one round of a search that narrows."""
_ASSUMED_SERVERS = 10


class Service(NamedTuple):
    constants: Constants
    """With no `control.admission_max` if users get in at once while there is room."""
    time: float
    """Of one service, on average."""
    doubts: list[str]


def fit_service(log: Log, given: Given, random: np.random.Generator) -> Service:
    admitted = log.take(log.outcome == ADMITTED)
    stays = admitted.finished - admitted.left
    if (stays > 0).sum() < _FEW:
        return _without_ends(log, given)
    end, doubts = max(log.end, np.nanmax(admitted.finished)), []
    lost = np.isnan(stays) & (end - admitted.left > 2 * np.nanmax(stays))
    if lost.any():
        doubts.append(
            f"{lost.sum():,} users were admitted long ago and never finished; they are not counted "
            "as inside"
        )
    inside = admitted.take(np.flatnonzero(~lost)[np.argsort(admitted.left[~lost], kind="stable")])
    entries, exits = inside.left, np.nan_to_num(inside.finished, nan=np.inf)
    capacity, reached, gate = _gate(log, inside, exits, random, doubts)
    servers = _servers(entries[:_MOST_STAYS], exits[:_MOST_STAYS], capacity)
    starts = _starts(entries, np.sort(exits), int(servers[0]), capacity)
    times = (np.minimum(exits, end) - starts).clip(0)
    time = float(times.sum() / np.isfinite(exits).sum())
    luck = random.lognormal(0, times.std() / times.mean() / math.sqrt(len(times)), DRAWS)

    count = Constant(float(servers[0]), random.choice(servers, DRAWS).astype(float))
    places = Constant(capacity, np.full(DRAWS, float(capacity)) if reached else None)
    if not reached:
        if "service.capacity" not in given:
            doubts.append(
                f"the log never reaches the capacity, so it is assumed to be the most who were "
                f"inside, {capacity:,}; set service.capacity"
            )
        if servers[0] == capacity:
            count = Constant(given_number(given, "service.capacity") or float(capacity))
    if known := given_number(given, "service.critical_queue"):
        count = Constant(known, np.full(DRAWS, known))
    if not reached:
        places = Constant(max(places.estimate, count.estimate))
    rates = None if count.draws is None else count.draws / time * luck
    constants = {
        "service.max_rate": Constant(count.estimate / time, rates),
        "service.critical_queue": count,
        "service.capacity": places,
    }
    return Service(constants | gate, time, doubts)


def _gate(
    log: Log, inside: Log, exits: Array, random: np.random.Generator, doubts: list[str]
) -> tuple[int, bool, Constants]:
    """The capacity, whether the log shows it, and the admission rate unless it is instant."""
    entries, waits = inside.left, inside.left - inside.arrived
    after = present(entries, exits, entries).clip(1)
    joined = log.take(log.outcome != BALKED)
    gone = joined.gone
    others = present(joined.arrived, gone, inside.arrived) - (waits > 0)
    unhindered = waits[(others == 0) & (after <= np.median(after))]
    if len(unhindered) >= _FEW and np.median(unhindered) == 0:
        # Whoever had to wait took the last place. The commonest count is proof against lost rows.
        if len(full := after[waits > 0]) < _FEW:
            return int(after.max()), False, {}
        capacity = int(np.bincount(full).argmax())
        if (full == capacity).mean() < 1 / 3:
            low, high = np.quantile(full, [0.1, 0.9])
            doubts.append(
                f"users had to wait with {low:.0f} to {high:.0f} inside, as when staff vary; "
                f"the model has one capacity, and takes the commonest, {capacity:,}"
            )
        return capacity, True, {}

    capacity = int(after.max())
    times = np.unique(np.concatenate([joined.arrived, gone, exits[exits < log.end]]))
    waited = present(joined.arrived, gone, times[:-1]) * np.diff(times)
    room = present(entries, exits, times[:-1]) < capacity
    if not (with_room := waited[room].sum()):
        return capacity, bool(waited.any()), {}
    rate = len(entries) / with_room
    draws = random.gamma(len(entries), 1 / with_room, DRAWS)
    reached = rate * waited[~room].sum() >= _FEW
    return capacity, reached, {"control.admission_max": Constant(rate, draws)}


def _starts(entries: Array, exits_in_order: Array, servers: int, capacity: int) -> Array:
    """First come, first served: the n-th to enter begins once n − c have finished."""
    if servers == capacity:
        return entries
    freed = np.append(np.full(servers, -np.inf), exits_in_order)[: len(entries)]
    return np.asarray(np.maximum(entries, freed))


def _servers(entries: Array, exits: Array, capacity: int) -> Array:
    """The plausible numbers of servers, with the likeliest first.

    Each number implies a time of service for each user. With too few, some are negative; with too
    many, waits inside blur them. The likelihood is that of their histogram, so no law is assumed.
    """
    in_order, done = np.sort(exits), np.isfinite(exits)
    stays = (exits - entries)[done]
    bins = int(np.clip(len(stays) / 50, 2, _BINS))
    levels = np.append(np.geomspace(0.1, 0.5, 3), np.arange(1.0, bins + 1)) / bins
    edges = np.unique(np.append([-stays.max(), 0.0], np.quantile(stays, levels.tolist())))

    @cache
    def likelihood(servers: int) -> float:
        starts = _starts(entries, in_order, servers, capacity)[done]
        times = np.where(starts > entries[done], exits[done] - starts, stays)
        # A user who would begin only on finishing was in fact served alongside.
        times[(times <= 0) & (stays > 0)] = edges[0]
        counts = np.histogram(times, edges)[0]
        density = np.maximum(counts, 1) / np.diff(edges)
        density[0] = 1 / stays.max()
        return float(counts @ np.log(density))

    low, high, tried = 1, capacity, {capacity}
    while True:
        grid = np.unique(np.linspace(low, high, _TRIED).round().astype(int)).tolist()
        tried |= set(grid)
        at = max(range(len(grid)), key=lambda i: (likelihood(grid[i]), i))
        if len(grid) > high - low:
            break
        low, high = grid[max(at - 1, 0)], grid[min(at + 1, len(grid) - 1)]
    best = max(map(likelihood, tried))
    plausible = [servers for servers in tried if likelihood(servers) > best - _CLOSE]
    return np.array(sorted(plausible, key=lambda one: (one != capacity, -likelihood(one))))


def _without_ends(log: Log, given: Given) -> Service:
    """While anyone waits the service is full, so admissions then show its rate."""
    times = np.unique(np.append(log.arrived, log.gone))
    busy = np.diff(times)[present(log.arrived, log.gone, times[:-1]) > 0].sum()
    waited = ((log.outcome == ADMITTED) & (log.left > log.arrived)).sum()
    busiest = np.bincount(log.clock.astype(np.intp)).max() / log.hour
    rate = float(waited / busy if waited >= _FEW else busiest)
    capacity = given_number(given, "service.capacity")
    servers = given_number(given, "service.critical_queue") or capacity or _ASSUMED_SERVERS
    values = {"max_rate": rate, "critical_queue": servers, "capacity": capacity or servers}
    doubt = (
        "the log does not say when users finished, so the service is assumed; name log.finished "
        "or log.duration, or set service.max_rate, service.critical_queue and service.capacity"
    )
    constants = {f"service.{key}": Constant(float(value)) for key, value in values.items()}
    return Service(constants, servers / rate, [] if constants.keys() <= given.keys() else [doubt])
