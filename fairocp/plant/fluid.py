"""The fluid plant, one decision window at a time, with the whole history kept."""

import math
from typing import NamedTuple

import numpy as np
from scipy.optimize import brentq

from fairocp.arrays import Array
from fairocp.model import flows
from fairocp.model.flows import Flow
from fairocp.model.system import Case
from fairocp.plant.record import Record


class Stretch(NamedTuple):
    """A part of a window in which the service queue stays on one side of q_c."""

    length: float
    queue: float
    admission: float
    decay: float
    """μ*/q_c below q_c, else 0."""
    outflow: float
    """μ* above q_c, else 0."""
    waiting: Array
    arrivals: Array
    drain: Array

    def queue_at(self, time: Array) -> Array:
        """q at these times. The fields may be columns of many stretches, one row of `time` each."""
        decay = np.asarray(self.decay)[..., None]
        inflow = flows.decayed_exposure(
            self.waiting, self.arrivals, self.drain, decay, time[..., None]
        ).sum(-1)
        return (
            self.queue * np.exp(-self.decay * time) + self.admission * inflow - self.outflow * time
        )

    def queue_after(self, time: float) -> float:
        """`queue_at` one time. Plain floats are ten times quicker for so few classes."""
        classes = self.waiting.tolist(), self.arrivals.tolist(), self.drain.tolist()
        inflow = 0.0
        for start, rate, drain in zip(*classes, strict=True):
            slow, fast = min(drain, self.decay) * time, max(drain, self.decay) * time
            kept, mean_kept = flows.survival(slow)
            first = kept * flows.survival(fast - slow)[1]
            second = 0.5 - (slow + fast) / 6 if fast < 1e-5 else (mean_kept - first) / fast
            inflow += time * (start * first + rate * time * second)
        left = self.queue * math.exp(-self.decay * time)
        return left + self.admission * inflow - self.outflow * time

    def slope_at(self, time: Array) -> Array:
        waiting = flows.waiting(self.waiting, self.arrivals, self.drain, time[..., None]).sum(-1)
        return self.admission * waiting - self.outflow - self.decay * self.queue_at(time)


class Plant(Record):
    """Users as a fluid."""

    def __init__(self, case: Case) -> None:
        super().__init__(case)
        self.dropout = np.zeros(case.arrivals.shape)
        self._balking = np.zeros(case.arrivals.shape)
        """b, if the trickles need it."""
        self.owed = self.waiting * self.system.first_quote
        """Under a quote, what each class's waiting users will pay if they are admitted."""
        self.stretches: list[list[Stretch]] = [[] for _ in range(case.windows)]

    def hold(self, price: float, admission: float) -> None:
        """Run the next window under these controls."""
        k, system, behaviour = self.window, self.system, self.case.behaviour_in(self.window)
        start, arrivals = self.waiting[k], self.case.arrivals[k]
        limit, backlog = system.fairness, sum(start.tolist())
        flow = behaviour.flow(start, arrivals, price, admission, backlog)
        self.waiting[k + 1], exposure = flow.after(system.step)
        self.price[k], self.admission[k] = price, admission
        self.dropout[k], self.exposure[k] = flow.dropout, exposure
        counted, waited = flow, exposure
        if limit.by_trickle:
            counted = behaviour.trickle(self.trickle[k], price, admission, backlog)
            self.trickle[k + 1], waited = counted.after(system.step)
            self._balking[k] = counted.balkers
        harm = (flow.dropout + limit.waiting_weight) * waited
        if behaviour.balks:
            self.balked[k] = flow.balkers * system.step
            harm += counted.balkers * system.step
        self.spent[k + 1] = self.spent[k] + limit.spending(self.case.weights[k], harm)
        admitted = admission * sum(exposure.tolist())
        self.paid[k] = price * admitted
        if system.quoted:
            self.owed[k + 1], owing = flow.owing(self.owed[k], price).after(system.step)
            self.paid[k] = admission * owing.sum()
        self.stretches[k], self.queue[k + 1] = self._serve(k, flow, admission, admitted)
        self.window += 1

    def undo(self) -> None:
        """Go back one window, to try other controls there."""
        self.window -= 1

    def _serve(
        self, k: int, flow: Flow, admission: float, admitted: float
    ) -> tuple[list[Stretch], float]:
        critical, left = self.system.critical_queue, self.system.step
        queue, rate = float(self.queue[k]), float(self.case.service_rates[k])
        waiting, arrivals, drain = flow.start, flow.arrivals, flow.drain
        if queue - rate * left >= critical:
            whole = Stretch(left, queue, admission, 0.0, rate, waiting, arrivals, drain)
            return [whole], queue + admitted - rate * left
        if queue + admitted <= critical:
            whole = Stretch(left, queue, admission, rate / critical, 0.0, waiting, arrivals, drain)
            return [whole], whole.queue_after(left)
        stretches: list[Stretch] = []
        slack = 1e-13 * critical
        saturated = queue > critical
        # Each demand queue moves one way, so its two ends bound the inflow. While that stays on one
        # side of μ*, q crosses q_c at most once, and the window's end shows whether it has.
        ends = waiting.tolist(), self.waiting[k + 1].tolist()
        may_return = admission * sum(map(min, *ends)) < rate < admission * sum(map(max, *ends))
        while True:
            decay, outflow, side = (0.0, rate, -1) if saturated else (rate / critical, 0.0, 1)
            stretch = Stretch(left, queue, admission, decay, outflow, waiting, arrivals, drain)
            level, end = critical + 2 * side * slack, stretch.queue_after(left)
            past = left if side * (end - level) > 0 else None
            if may_return:
                past = _first_beyond(stretch, side, level)
            if past is None:
                return [*stretches, stretch], max(end, 0.0)
            # The switch is a hair past q_c, so that the next stretch starts on its own side.
            queue = critical + side * slack
            length = _crossing(stretch, queue, past)
            stretches.append(stretch._replace(length=length))
            waiting = flows.waiting(waiting, arrivals, drain, length)
            left, saturated = left - length, not saturated

    @classmethod
    def replay(cls, case: Case, prices: Array, admissions: Array) -> "Plant":
        plant = cls(case)
        for price, admission in zip(prices.tolist(), admissions.tolist(), strict=True):
            plant.hold(price, admission)
        return plant

    def flow(self, windows: Array) -> Flow:
        """The demand queues in these windows. Their shape comes before the axis of the classes."""
        balkers, admission = self.balked[windows] / self.system.step, self.admission[windows, None]
        joining = self.case.arrivals[windows] - balkers
        return Flow(self.waiting[windows], joining, self.dropout[windows], admission, balkers)

    def counted(self, windows: Array) -> Flow:
        """The same for the queues that the fairness measure counts."""
        if not self.system.fairness.by_trickle:
            return self.flow(windows)
        balking, admission = self._balking[windows], self.admission[windows, None]
        return Flow(self.trickle[windows], 1 - balking, self.dropout[windows], admission, balking)

    def queue_at(self, windows: Array, elapsed: Array) -> Array:
        """q at a time into each of these windows."""
        chosen, times = [], []
        for k, time in zip(windows.tolist(), elapsed.tolist(), strict=True):
            *earlier, stretch = self.stretches[k]
            for part in earlier:
                if time <= part.length:
                    stretch = part
                    break
                time -= part.length
            chosen.append(stretch)
            times.append(time)
        columns = Stretch._make(np.array(field) for field in zip(*chosen, strict=True))
        return columns.queue_at(np.array(times))

    @property
    def arrived(self) -> Array:
        return self.case.arrivals * self.system.step

    @property
    def admitted(self) -> Array:
        return self.admission[:, None] * self.exposure

    @property
    def dropped(self) -> Array:
        return self.balked + self.dropout * self.exposure

    def dropped_in(self, k: int) -> Array:
        return self.balked[k] + self.dropout[k] * self.exposure[k]

    def spent_at_far_end(self, k: int) -> Array:
        system, limit = self.system, self.system.fairness
        if not (early := (math.ceil(system.lag) - system.lag) * system.step):
            return self.spent[k]
        harm = limit.harm(self.counted(np.array(k)), early)
        return self.spent[k] + limit.spending(self.case.weights[k], harm)


def _first_beyond(stretch: Stretch, side: int, level: float) -> float | None:
    """A time soon after the queue first passes `level`, upwards if `side` is 1; or None."""
    times = stretch.length * flows.scan(
        stretch.length * max(stretch.decay, *stretch.drain.tolist())
    )
    excess = side * (stretch.queue_at(times) - level)
    # Between two points, the queue strays from their chord far less than it moves in all.
    if 2 * excess.max() - excess.min() <= 0:
        return None
    beyond = np.flatnonzero(excess > 0)
    slope = side * stretch.slope_at(times[: beyond[0] + 1] if len(beyond) else times)
    for at in np.flatnonzero((slope[:-1] > 0) & (slope[1:] < 0)):
        early, late = times[at : at + 2]
        if excess[at] + 2 * slope[at] * (late - early) > 0:
            # It may pass the level and come back between these two points.
            close = np.linspace(early, late, 1025)
            grazing = np.flatnonzero(side * (stretch.queue_at(close) - level) > 0)
            if len(grazing):
                return float(close[grazing[0]])
    return float(times[beyond[0]]) if len(beyond) else None


def _crossing(stretch: Stretch, level: float, past: float) -> float:
    """When the queue first reaches `level`, which it has passed by time `past`."""
    if (stretch.queue - level) * (stretch.queue_after(past) - level) > 0:
        return past  # It has passed by no more than rounding.
    return float(
        brentq(lambda time: stretch.queue_after(time) - level, 0.0, past, xtol=math.ulp(past) * 1e3)
    )
