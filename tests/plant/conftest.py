"""The plant's equations integrated numerically, straight from a raw scenario."""

import numpy as np
import pytest
from scipy.integrate import solve_ivp
from scipy.optimize import minimize_scalar
from scipy.special import expit

from fairocp.plant.fluid import Plant
from fairocp.scenario.case import case_of
from fairocp.scenario.load import load_scenario


def dropout_rate(user, price):
    curve = user.get("dropout")
    if curve is None:
        return user["price_sensitivity"] * price + user.get("base_dropout", 0)
    at_zero, at_price = expit(curve["steepness"] * (np.array([0, price]) - curve["midpoint"]))
    return curve["ceiling"] * (at_price - at_zero) / (1 - at_zero) + user.get("base_dropout", 0)


class Reference:
    """The state is q, revenue, each class's x_i, dropouts and y_i, and each index's integral."""

    def __init__(self, raw, case, prices, admissions):
        fairness, self.classes = raw["fairness"], len(raw["classes"])
        self.step, self.lag = raw["control"]["decision_window"], fairness["window"]
        self.before = raw.get("initial", {}).get("unfairness", 0)
        n, critical, floor = (
            self.classes,
            raw["service"]["critical_queue"],
            fairness["demand_floor"],
        )
        measure, weight = fairness.get("measure", "aggregate"), fairness.get("waiting_weight", 0)

        def change(_, y, price, admission, rates, arrivals, service):
            queue, waiting = y[0], y[2 : 2 + n]
            inflow, dropping = admission * waiting.sum(), rates * waiting
            trickle, harm = y[2 + 2 * n : 2 + 3 * n], dropping + weight * waiting
            ratios = {
                "aggregate": [harm.sum() / max(arrivals.sum(), floor)],
                "worst_class": harm / np.maximum(arrivals, floor),
                "worst_user": (rates + weight) * trickle,
            }
            served = service * min(queue / critical, 1)
            return [
                inflow - served,
                price * inflow,
                *(arrivals - dropping - admission * waiting),
                *dropping,
                *(1 - (rates + admission) * trickle),
                *ratios[measure],
            ]

        y = np.zeros(2 + 3 * n + (1 if measure == "aggregate" else n))
        y[0] = raw.get("initial", {}).get("queue", 0)
        y[2 : 2 + n] = [user.get("initial_waiting", 0) for user in raw["classes"]]
        atol = 1e-13 * np.where(np.arange(len(y)) < 2 + 2 * n, critical, 1)
        self.solutions, states = [], [y]
        for price, admission, arrivals, service in zip(
            prices, admissions, case.arrivals, case.service_rates, strict=True
        ):
            held = (
                price,
                admission,
                np.array([dropout_rate(user, price) for user in raw["classes"]]),
                arrivals,
                service,
            )
            settings = {
                "rtol": 1e-12,
                "atol": atol,
                "max_step": self.step / 50,
                "dense_output": True,
            }
            solution = solve_ivp(change, (0, self.step), states[-1], "LSODA", args=held, **settings)
            assert solution.success
            self.solutions.append(solution.sol)
            states.append(solution.y[:, -1])
        self.queue, self.revenue = np.array(states)[:, :2].T
        self.waiting, self.dropped = (
            np.array(states)[:, 2 : 2 + n],
            np.array(states)[:, 2 + n : 2 + 2 * n],
        )

    def _state(self, times):
        windows = np.clip(times // self.step, 0, len(self.solutions) - 1).astype(int)
        states = np.zeros((len(self.solutions[0](0)), len(times)))
        for k in set(windows):
            states[:, windows == k] = self.solutions[k](
                np.maximum(times[windows == k] - k * self.step, 0)
            )
        return states

    def queue_at(self, times):
        return self._state(times)[0]

    def unfairness_at(self, times):
        now, then = (
            self._state(t)[2 + 3 * self.classes :] + self.before * np.minimum(t, 0)
            for t in (times, times - self.lag)
        )
        return (now - then).max(0) / self.lag

    def peaks(self, curve):
        """The best of a dense grid in each window, polished between its neighbours."""
        found = []
        for k in range(len(self.solutions)):
            times = (
                np.union1d(np.linspace(0, 1, 501), self.lag / self.step % 1) * self.step
                + k * self.step
            )
            values = curve(times)
            near = times[np.clip(values.argmax() + np.array([-1, 1]), 0, len(times) - 1)]
            best = minimize_scalar(
                lambda t: -curve(np.array([t]))[0], bounds=near, options={"xatol": 1e-7 * self.step}
            )
            found.append(max(values.max(), -best.fun))
        return np.array(found)


@pytest.fixture
def both():
    """Run the plant and the reference on one raw scenario and one schedule."""

    def both(raw, prices, admissions):
        case = case_of(load_scenario(raw))
        plant = Plant.replay(case, np.array(prices, float), np.array(admissions, float))
        return plant, Reference(raw, case, prices, admissions)

    return both
