"""Every reported figure, read off a finished run on the plant."""

import platform
import re
from collections import Counter
from collections.abc import Mapping, Sequence
from functools import cache
from importlib import metadata

import numpy as np
import pandas as pd

from fairocp.arrays import Array
from fairocp.model.system import TOLERANCE
from fairocp.plant import peaks
from fairocp.plant.fluid import Plant
from fairocp.plant.record import Record, price_changes
from fairocp.plant.whole import WholePlant
from fairocp.report.pulses import leaps
from fairocp.summary import ClassFigures, Figures
from fairocp.version import __version__

LATE_FROM = 0.8
"""The late price is the mean from this share of the horizon on."""
GROWTH, CHANCE = 0.01, 3
"""A rise in the backlog counts if it is over this share of the arrivals meanwhile, which noise does
not reach; and for whole users, over so many standard deviations of a Poisson count."""
OCCASIONAL_COLUMNS = r"(least|most)_waiting_.*|quota|arrived|admitted|dropped|timestamp"
"""Those that only some trajectories have."""


def _unfairness(plant: Plant | WholePlant) -> Array:
    return plant.unfairness() if isinstance(plant, WholePlant) else peaks.unfairness(plant)


def trajectory(
    plant: Plant | WholePlant, statuses: Sequence[str], ranges: Array | None = None
) -> pd.DataFrame:
    """A row at each decision time, and one at the horizon."""
    names = plant.system.names

    def held(series: Array) -> Array:
        return np.append(series, np.nan)

    columns: dict[str, Array | list[float] | list[str]] = {
        "t": [plant.system.time_of(k) for k in range(plant.window + 1)],
        "price": held(plant.price),
        "admission": held(plant.admission),
        **{f"arrivals_{name}": held(plant.case.arrivals[:, i]) for i, name in enumerate(names)},
        **{f"waiting_{name}": plant.waiting[:, i] for i, name in enumerate(names)},
        "queue": plant.queue,
        "unfairness": _unfairness(plant),
        "revenue": plant.revenue,
        "status": [*statuses, ""],
    }
    if ranges is not None:
        for side, prefix in enumerate(("least", "most")):
            columns |= {
                f"{prefix}_waiting_{name}": held(ranges[:, side, i]) for i, name in enumerate(names)
            }
    if isinstance(plant, WholePlant):
        flows = {"arrived": plant.arrived, "admitted": plant.admitted, "dropped": plant.dropped}
        columns["quota"] = held(plant.quota)
        columns |= {name: held(counts.sum(1)) for name, counts in flows.items()}
    if plant.system.behaviour.balks:
        columns |= {f"balked_{name}": held(plant.balked[:, i]) for i, name in enumerate(names)}
    return pd.DataFrame(columns)


def with_columns(trajectory: pd.DataFrame, own: Mapping[str, Sequence[float]]) -> pd.DataFrame:
    """A user's columns after ours. One whose name is or could be ours gets `own_` before it."""
    columns = {}
    for name, values in own.items():
        if name in trajectory or re.fullmatch(OCCASIONAL_COLUMNS, name):
            name = f"own_{name}"
            while name in own or name in columns:
                name = f"own_{name}"
        columns[name] = values
    return trajectory.join(pd.DataFrame(columns, index=trajectory.index)) if own else trajectory


def read_off(plant: Plant | WholePlant, statuses: Sequence[str]) -> Figures:
    system, unfairness = plant.system, _unfairness(plant)
    share_over = float((unfairness[1:] > system.threshold + TOLERANCE).mean())
    if isinstance(plant, WholePlant):
        max_queue, max_unfairness = plant.peak_queue, float(unfairness.max())
        broken = ["capacity"] * (max_queue > system.capacity)
        broken += ["fairness"] * (share_over > system.users.risk)
    else:
        max_queue = float(peaks.queue_peaks(plant).max())
        max_unfairness = max(float(peaks.unfairness_peaks(plant).max()), 0.0)
        broken = peaks.breaches(plant, max_queue, max_unfairness)
    revenue, admitted, counts = (
        float(plant.revenue[-1]),
        float(plant.admitted.sum()),
        Counter(statuses),
    )
    users = _users(plant).sum()
    late = (np.arange(1, plant.window + 1) - LATE_FROM * plant.window).clip(0, 1)
    return {
        "revenue": revenue,
        "max_queue": max_queue,
        "max_unfairness": max_unfairness,
        "limits_held": not broken,
        "limits_broken": broken,
        "mean_price": float(plant.price.mean()),
        "paid_price": revenue / admitted if admitted else None,
        "late_price": float(np.average(plant.price, weights=late)),
        "pulses": len(leaps(plant.system.control, plant.price, plant.admission)),
        "fallback_steps": counts["fallback"],
        "rate_limit_steps": counts["rate_limit"],
        "steps": dict(counts),
        "classes": _shares(plant),
        "objective": plant.objective,
        "mean_wait": float(plant.exposure.sum() / users) if users else None,
        "price_changes": len(price_changes(plant)),
        "share_over_threshold": share_over,
    }


def seen_price(plant: Record) -> float | None:
    """The mean price that those who joined saw on arrival."""
    joined = (plant.arrived - plant.balked).sum(1).clip(0)
    return float(np.average(plant.price, weights=joined)) if joined.any() else None


def backlog_grows(plant: Record) -> bool:
    """At the end of the run. Pulses move users between z and q, so it is judged on their sum."""
    backlog, late, half = plant.waiting.sum(1), int(LATE_FROM * plant.window), plant.window // 2
    present = backlog + plant.queue

    def rises(since: int, deviations: float = 0.0) -> bool:
        usual = present[since:].mean()
        noise = max(GROWTH * plant.arrived[since:].sum(), deviations * usual**0.5)
        return bool(present[-1] - usual > noise > 0)

    by_chance = CHANCE * isinstance(plant, WholePlant)
    return bool(backlog[-1] > backlog[late:].min()) and rises(late) and rises(half, by_chance)


def _users(plant: Record) -> Array:
    """Of each class, those who waited at the start included."""
    return np.asarray(plant.arrived.sum(0) + plant.waiting[0])


def _shares(plant: Record) -> dict[str, ClassFigures]:
    users = _users(plant)
    served, dropped, waiting = plant.admitted.sum(0), plant.dropped.sum(0), plant.waiting[-1]

    def share(counts: Array, i: int) -> float | None:
        return float(counts[i] / users[i]) if users[i] else None

    return {
        name: ClassFigures(
            users=float(users[i]),
            served_share=share(served, i),
            dropped_share=share(dropped, i),
            waiting_share=share(waiting, i),
            mean_wait=share(plant.exposure.sum(0), i),
            balked_share=share(plant.balked.sum(0), i),
        )
        for i, name in enumerate(plant.system.names)
    }


@cache
def versions() -> dict[str, str]:
    libraries = {
        name: metadata.version(name) for name in ("pyomo", "casadi", "highspy", "numpy", "scipy")
    }
    return {"fairocp": __version__, "python": platform.python_version(), **libraries}
