"""Each class's balking, patience and price sensitivity; and without labels, the classes."""

import math
from dataclasses import dataclass, replace
from typing import NamedTuple

import numpy as np
from scipy import optimize, special

from fairocp.arrays import Array
from fairocp.data.log import ABANDONED, BALKED, Log
from fairocp.fitting.constants import DRAWS, Constant, Constants
from fairocp.fitting.likelihood import (
    BASE,
    CEILING,
    COST,
    OFFSET,
    SENSITIVITY,
    STEEPNESS,
    USUAL,
    Mixture,
    Users,
    shares,
)

BEYOND = 1.25
"""A price is near those seen if it is within this factor of them."""
_MOST_HIDDEN = 4
_LEAST_GAIN = 3e-4
"""In log-likelihood a user. In a large log any misfit is significant, and would add a class."""
_MOST_GROUPS = 20_000
"""The search for hidden classes thins a log to about so many kinds of user, to stay quick."""
_PRICE_BINS, _WAIT_RATIO = 40, 1.25
"""Users count as alike within one of so many quantiles of price, and this ratio of wait."""
_UNSEEN_STEEPNESS, _HARDLY = 10.0, 0.05
"""A class that hardly balks at the top price seen, and shows no slope, is given a curve this steep.
Half of it then leaves at 1.3 to 1.7 times that price, where a flat curve would keep them all."""
_LEAST_LABELLED, _LEAST_HIDDEN = 0.001, 0.04
"""That curve's share at the top price. A hidden class's first balkers pass for another class's."""

_HOURS = np.arange(48)
_ANGLES = np.outer(_HOURS + 0.5, np.arange(1, 4)) * (2 * np.pi / 24)
_DAILY = np.column_stack([np.ones(48), _HOURS >= 24, np.sin(_ANGLES), np.cos(_ANGLES)])
"""Hidden classes' log-odds may follow the weekend, and three harmonics of the day."""
_STEADY = _DAILY[:, :1]


class Prices:
    """The posted price in time. A change that nobody saw is put at a decision time, if any."""

    def __init__(self, log: Log, window: float) -> None:
        changed = np.flatnonzero(np.diff(log.price)) + 1
        before, after = log.arrived[changed - 1], log.arrived[changed]
        decided = np.floor(after / window + 1e-9) * window
        changes = np.where(decided > before, np.minimum(decided, after), (before + after) / 2)
        self.since = np.append(log.arrived[0], changes)
        self.levels = log.price[np.append(0, changed)]
        self._areas = np.append(0.0, np.cumsum(self.levels[:-1] * np.diff(self.since)))

    def _spell(self, times: Array) -> Array:
        return np.asarray(self.since.searchsorted(times, "right") - 1).clip(0)

    def at(self, times: Array) -> Array:
        return np.asarray(self.levels[self._spell(times)])

    def integral(self, times: Array) -> Array:
        spell = self._spell(times)
        return np.asarray(self._areas[spell] + self.levels[spell] * (times - self.since[spell]))


def present(since: Array, until: Array, times: Array) -> Array:
    """How many of these stays cover each time."""
    began, ended = (np.sort(ends).searchsorted(times, "right") for ends in (since, until))
    return np.asarray(began - ended)


def cell_of(clock: Array) -> Array:
    """The hour of the day, and 24 more at the weekend."""
    hour = clock.astype(np.intp) % 168
    return np.asarray(hour % 24 + 24 * (hour >= 120))


class Classes(NamedTuple):
    constants: dict[str, Constants]
    """By the class's name, and by the key within a class."""
    shares: Array | None = None
    """Of hidden classes (class, cell)."""
    share_draws: Array | None = None


@dataclass(frozen=True)
class _Units:
    price: float
    backlog: float
    time: float

    def constants(self, mixture: Mixture, draws: Array, i: int) -> Constants:
        """Class i's constants and their draws, as scenario keys."""
        row, free = np.vstack([mixture.constants[i], draws[:, i]]).T, mixture.free
        steepness = row[STEEPNESS] / self.price
        priced = STEEPNESS in free and i not in mixture.pinned
        values = {
            "base_dropout": (row[BASE] / self.time, BASE in free),
            "price_sensitivity": (row[SENSITIVITY] / self.time / self.price, SENSITIVITY in free),
        }
        if mixture.balks:
            values["balking.midpoint"] = row[OFFSET] / steepness, priced
            values["balking.steepness"] = steepness, priced
        if CEILING in free:
            values["balking.ceiling"] = row[CEILING], priced
        if COST in free:
            values["balking.backlog_cost"] = row[COST] * self.price / self.backlog, True
        return {
            key: Constant(float(column[0]), column[1:] if fitted else None)
            for key, (column, fitted) in values.items()
        }


def fit_classes(
    log: Log, window: float, quoted: bool, random: np.random.Generator, hidden: int | None = None
) -> Classes:
    """`hidden` fixes the number of classes in a log without labels."""
    users, units = _users(log, window)
    charged = not quoted and np.ptp(log.price) > 0
    if not log.labels and (mixed := _hidden(users, charged, random, hidden)):
        groups = mixed[1]
        mixture = _with_unseen_curves(mixed[0], groups, _LEAST_HIDDEN, random)
        draws, mixes = mixture.draws(groups, random, DRAWS)
        order = _most_elastic_first(mixture)
        constants = {
            f"class {rank}": units.constants(mixture, draws, i)
            for rank, i in enumerate(order, start=1)
        }
        mix, mixes = (shares(one, mixture.terms)[..., order, :] for one in (mixture.mix, mixes))
        return Classes(constants, mix, mixes)
    constants = {}
    for i, name in enumerate(log.labels or ["everyone"]):
        alone, groups = _one_class(users.take(log.label == i), charged, bool(users.balked.any()))
        alone = _with_unseen_curves(alone, groups, _LEAST_LABELLED, random)
        draws, _ = alone.draws(groups, random, DRAWS)
        constants[name] = units.constants(alone, draws, 0)
    return Classes(constants)


def _users(log: Log, window: float) -> tuple[Users, _Units]:
    gone, prices, gave_up = log.gone, Prices(log, window), log.outcome == ABANDONED
    wait = gone - log.arrived
    # The model's users see the backlog that was posted at the window's start.
    backlog = present(log.arrived, gone, (np.floor(log.arrived / window + 1e-9) - 1e-6) * window)
    units = _Units(
        float(log.price.max()) or 1.0,
        float(backlog.mean()) + 1,
        float(wait.sum() / (gave_up.sum() + 1)) or window,
    )
    integral = (prices.integral(gone) - prices.integral(log.arrived)).clip(0)
    return Users(
        size=np.ones(len(log)),
        balked=(log.outcome == BALKED).astype(float),
        gave_up=gave_up.astype(float),
        price=log.price / units.price,
        backlog=backlog / units.backlog,
        wait=wait / units.time,
        price_integral=integral / (units.price * units.time),
        last_price=prices.at(gone) / units.price,
        cell=cell_of(log.clock),
    ), units


def _bins(values: Array, most: int = _PRICE_BINS) -> Array:
    """Number the distinct values, or their quantiles if there are too many."""
    edges = np.unique(values)
    if len(edges) > most:
        edges = np.unique(np.quantile(values, np.linspace(0, 1, most)))
    return np.asarray(edges.searchsorted(values, "right"))


def _start(users: Users, charged: bool, balks: bool) -> Mixture:
    """One class, with those constants free that the log can tell."""
    constants = USUAL.copy()
    free = [BASE, SENSITIVITY] if charged else [BASE]
    if not users.wait.any():
        free, constants[BASE] = [], 0.0
    if balks and len(np.unique(users.price)) > 1:
        free += [OFFSET, STEEPNESS]
    elif balks:
        # The curve must be steep enough to reach the share seen, from 0 at price 0.
        needed = -2 * math.log1p(-users.balked.sum() / (len(users.balked) + 1))
        free, constants[STEEPNESS] = [*free, OFFSET], max(USUAL[STEEPNESS], needed)
    return Mixture(constants[None], free, np.zeros((0, 1)), _STEADY, balks)


def _penalty(users: Users) -> float:
    """Schwarz's price for one more constant."""
    return math.log(users.size.sum() + 1) / 2


def _freeing(column: int, best: Mixture, users: Users) -> Mixture | None:
    """Fit one more column too. None unless the log supports that."""
    wider, loss = replace(best, free=[*best.free, column]).maximised(users)
    gain = best.loss(best.vector, users)[0] - loss
    needed = max(len(best.constants) * _penalty(users), _LEAST_GAIN * users.size.sum())
    return wider if gain > needed else None


def _one_class(users: Users, charged: bool, balks: bool) -> tuple[Mixture, Users]:
    keys = _bins(users.price), _bins(users.backlog), _bins(users.last_price * users.gave_up)
    groups = users.grouped(*keys)
    best, _ = _start(users, charged, balks).maximised(groups)
    if not users.balked.any():
        return best, groups
    ceiling = [CEILING] * (len(np.unique(users.price)) > 2)
    # Each of the two can hide the other, so the ceiling gets a second chance.
    for column in [*ceiling, *[COST] * bool(np.ptp(users.backlog)), *ceiling]:
        if column not in best.free:
            best = _freeing(column, best, groups) or best
    if CEILING in best.free and COST not in best.free:
        best, _ = replace(best, lowest_ceiling=_least_ceiling(best, groups)).maximised(groups)
    return best, groups


def _least_ceiling(best: Mixture, users: Users) -> float:
    """Keep a curve from levelling off just beyond the prices seen, unless the log shows that.

    A low ceiling also mimics the long tail of a log-normal willingness to pay, and would promise
    that nobody more is lost at any price. If such a tail fits as well, the curve must reach it.
    """
    logs = np.log(users.price.clip(1e-9))

    def loss(line: Array) -> float:
        signed = (2 * users.balked - 1) * (line[0] + line[1] * logs)
        return float(-users.size @ special.log_ndtr(signed))

    tail = optimize.minimize(loss, [0.0, 2.0], method="Nelder-Mead")
    nothing = np.zeros_like(users.wait)
    balking = users._replace(gave_up=nothing, wait=nothing, price_integral=nothing)
    if best.loss(best.vector, balking)[0] < tail.fun - 1:  # Akaike's price for the ceiling.
        return best.lowest_ceiling
    return float(special.ndtr(tail.x[0] + tail.x[1] * (logs.max() + math.log(BEYOND))))


def _with_unseen_curves(
    mixture: Mixture, users: Users, least: float, random: np.random.Generator
) -> Mixture:
    """Pin each curve that the log does not show, and fit the rest again."""
    if not mixture.balks:
        return mixture
    constants = mixture.constants.copy()
    offset, steepness, ceiling = constants.T[:COST]
    at_top = ceiling * special.expit(steepness - offset) * -np.expm1(-steepness)
    flattest = np.quantile(mixture.draws(users, random, DRAWS)[0][..., STEEPNESS], 0.025, axis=0)
    if not users.balked.any():
        at_top[:] = flattest[:] = 0.0
    if not (unseen := (flattest < steepness / 10) & (at_top < _HARDLY)).any():
        return mixture
    constants[unseen, OFFSET] = _UNSEEN_STEEPNESS - special.logit(at_top[unseen].clip(least))
    constants[unseen, STEEPNESS], constants[unseen, CEILING] = _UNSEEN_STEEPNESS, 1.0
    pinned = tuple(np.flatnonzero(unseen).tolist())
    return replace(mixture, constants=constants, pinned=pinned).maximised(users)[0]


def _kinds(users: Users, charged: bool, *more: Array) -> Users:
    waits = np.log(users.wait.clip(1e-2) / 1e-2) / math.log(_WAIT_RATIO)
    keys = [users.cell, waits, _bins(users.price * users.balked.any()), *more]
    if charged:
        keys.append(_bins(users.price_integral / (users.wait + 1e-12), _PRICE_BINS // 2))
        keys.append(_bins(users.last_price * users.gave_up, _PRICE_BINS // 2))
    return users.grouped(*keys)


def _hidden(
    users: Users, charged: bool, random: np.random.Generator, count: int | None
) -> tuple[Mixture, Users] | None:
    """Split a class at a time, while Schwarz's criterion improves. None for a single class."""
    while len((groups := _kinds(users, charged)).size) > _MOST_GROUPS:
        users = users.take(random.random(len(users.size)) < 0.7)
    best, loss = _start(users, charged, bool(users.balked.any())).maximised(groups)

    def score(found: tuple[Mixture, float]) -> float:
        return found[1] + len(found[0].vector) * _penalty(groups)

    while best.free and len(best.constants) < (count or _MOST_HIDDEN):
        trials = [start.maximised(groups) for start in _splits(best)]
        mixed, _ = min(trials, key=score)
        if mixed.terms is _STEADY:
            trials.append(_with_terms(mixed, _DAILY).maximised(groups))
        chosen = min(trials, key=score)
        if not count and score(chosen) > score((best, loss)) - _LEAST_GAIN * len(users.size):
            break
        best, loss = chosen
    if len(best.constants) == 1:
        return None
    if best.balks and np.ptp(users.backlog):
        finer = _kinds(users, charged, _bins(users.backlog, 8))
        if wider := _freeing(COST, best, finer):
            return wider, finer
    return best, groups


def _with_terms(mixture: Mixture, terms: Array) -> Mixture:
    mix = np.pad(mixture.mix, [(0, 0), (0, terms.shape[1] - mixture.mix.shape[1])])
    return replace(mixture, mix=mix, terms=terms)


def _splits(mixture: Mixture) -> list[Mixture]:
    """Starts with one class more: each class in turn as a more and a less elastic half."""
    starts = []
    odds = np.vstack([np.zeros(mixture.terms.shape[1]), mixture.mix])
    for i, row in enumerate(mixture.constants):
        factors = np.ones(len(row))
        factors[[OFFSET, BASE, SENSITIVITY]] = 1.4, 0.6, 0.4
        constants = np.vstack([mixture.constants, row * factors])
        constants[i] = row / factors
        halved = np.vstack([odds, odds[i]])
        halved[[i, -1], 0] -= math.log(2)
        starts.append(replace(mixture, constants=constants, mix=halved[1:] - halved[0]))
    return starts


def _most_elastic_first(mixture: Mixture) -> Array:
    table = mixture.constants.T
    midpoints = table[OFFSET] / table[STEEPNESS] * mixture.balks
    return np.lexsort([-table[BASE], -table[SENSITIVITY], midpoints])
