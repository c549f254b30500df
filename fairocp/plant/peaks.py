"""The peaks of the service queue and of the unfairness between decisions."""

import math
from collections.abc import Callable, Iterator

import numpy as np

from fairocp.arrays import Array
from fairocp.model import flows
from fairocp.model.system import TOLERANCE
from fairocp.plant.fluid import Plant, Stretch
from fairocp.plant.record import too_fast

Curve = Callable[[Array, Array], Array]
"""Maps row numbers (n) and times (n, j) to values (n, j)."""

_NODES = np.linspace(0, 1, 17)


def _by_columns(rows: flows.Real) -> Array:
    """NumPy's inner loop then runs over the many rows, and not over the few classes."""
    return np.asfortranarray(rows)


def _peaks(value: Curve, slope: Curve, start: Array, end: Array, rate: float) -> Array:
    """The maximum of each smooth curve: at an end, or where its slope turns from rising to falling.

    `rate` is the fastest at which any of its modes decays.
    """
    rows = np.arange(len(start))
    best = value(rows, np.column_stack([start, end])).max(1)
    times = start[:, None] + (end - start)[:, None] * flows.scan(rate * (end - start).max())
    rising = slope(rows, _by_columns(times)) > 0
    rows, nodes = np.nonzero(rising[:, :-1] & ~rising[:, 1:])
    if len(rows):
        low, width = times[rows, nodes], times[rows, nodes + 1] - times[rows, nodes]
        for _ in range(3):
            width = width / 16
            inner = slope(rows, low[:, None] + width[:, None] * _NODES[1:-1] * 16) > 0
            low = low + width * inner.cumprod(1).sum(1)
        np.maximum.at(best, rows, value(rows, (low + width / 2)[:, None])[:, 0])
    return best


def _batches(plant: Plant, windows: Array | None) -> Iterator[Array]:
    windows = np.arange(plant.window) if windows is None else windows
    size = max(1, 50_000 // plant.case.weights[0].size)
    return (windows[at : at + size] for at in range(0, len(windows), size))


def queue_peaks(plant: Plant, windows: Array | None = None) -> Array:
    """The longest service queue within each window."""
    return np.concatenate([[], *(_queue_peaks(plant, batch) for batch in _batches(plant, windows))])


def _queue_peaks(plant: Plant, windows: Array) -> Array:
    groups = [plant.stretches[k] for k in windows]
    fields = [
        np.array(field) for field in zip(*(part for group in groups for part in group), strict=True)
    ]
    every = Stretch._make(fields)

    def chosen(rows: Array) -> Stretch:
        return Stretch._make(_by_columns(field[rows, None]) for field in fields)

    peaks = _peaks(
        lambda rows, time: chosen(rows).queue_at(time),
        lambda rows, time: chosen(rows).slope_at(time),
        np.zeros(len(fields[0])),
        fields[0],
        max(np.max(every.decay), every.drain.max()),
    )
    return np.maximum.reduceat(peaks, np.cumsum([0, *map(len, groups[:-1])]))


def _spending(plant: Plant, windows: Array, index: Array, time: Array, *, total: bool) -> Array:
    """An index's integrand over T_I at `time` into each window, or its `total` since time 0."""
    system, k = plant.system, np.maximum(windows, 0)
    limit = system.fairness
    counted = flows.Flow._make(map(_by_columns, plant.counted(k[:, None])))
    harm = (limit.harm if total else limit.harming)(counted, time[..., None])
    during = limit.spending(plant.case.weights[k, index][:, None, None], harm)[..., 0]
    before = np.full(time.shape, system.initial.unfairness / system.fairness.window)
    if total:
        during, before = (
            during + plant.spent[k, index, None],
            before * (windows[:, None] * system.step + time),
        )
    return np.where(windows[:, None] < 0, before, during)


def unfairness_peaks(plant: Plant, windows: Array | None = None) -> Array:
    """The highest unfairness within each window."""
    return np.concatenate(
        [[], *(_unfairness_peaks(plant, batch) for batch in _batches(plant, windows))]
    )


def _unfairness_peaks(plant: Plant, windows: Array) -> Array:
    step, indices = plant.system.step, plant.spent.shape[1]
    whole, part = math.floor(plant.system.lag), plant.system.lag % 1 * step
    now, index = np.repeat(windows, indices), np.tile(np.arange(indices), len(windows))

    def within(start: float, end: float, back: int, shift: float) -> Array:
        def curve(total: bool) -> Curve:
            return lambda rows, time: (
                _spending(plant, now[rows], index[rows], time, total=total)
                - _spending(plant, now[rows] - back, index[rows], time + shift, total=total)
            )

        involved = np.maximum([windows, windows - back], 0)
        rate = plant.admission[involved].max() + plant.dropout[involved].max()
        return _peaks(
            curve(True), curve(False), np.full(len(now), start), np.full(len(now), end), rate
        )

    # I has a kink where the far end of its moving window crosses a decision time.
    peaks = within(part, step, whole, -part)
    if part:
        peaks = np.maximum(peaks, within(0.0, part, whole + 1, step - part))
    return peaks.reshape(-1, indices).max(1)


def unfairness(plant: Plant) -> Array:
    """I at each decision time and at the horizon."""
    back = math.ceil(plant.system.lag)
    then = np.arange(plant.window + 1) - back
    time = np.full((len(then), 1), (back - plant.system.lag) * plant.system.step)
    indices = [
        spent - _spending(plant, then, np.full(len(then), index), time, total=True)[:, 0]
        for index, spent in enumerate(plant.spent[: plant.window + 1].T)
    ]
    return np.maximum(np.max(indices, axis=0), 0.0)


def breaches(plant: Plant, max_queue: float, max_unfairness: float) -> list[str]:
    """The names of the limits that these peaks break."""
    broken = {
        "capacity": max_queue > plant.system.capacity * (1 + TOLERANCE),
        "fairness": max_unfairness > plant.system.threshold + TOLERANCE,
    }
    return [limit for limit, is_broken in broken.items() if is_broken]


def limits_broken(plant: Plant) -> list[str]:
    """Which of `capacity` and `fairness` a finished run broke."""
    max_queue = queue_peaks(plant).max()
    return breaches(plant, max_queue, unfairness_peaks(plant).max())


def faults(plant: Plant) -> list[str]:
    """The same; `posting` if it left the hold or the levels; `rate` if it broke a rate limit."""
    posting = ["posting"] * (not plant.system.posting.allows(plant.price))
    return limits_broken(plant) + posting + ["rate"] * bool(too_fast(plant).any())
