"""Our problems in other tools, for `benchmark.py`. Linear dropout, and T_I on the grid."""

import warnings
from collections import deque
from typing import Any

import casadi as ca
import numpy as np
import pyomo.environ as pyo
from pyomo import dae

import fairocp


class PaperController:
    """Problem 2 with no guard. A subclass solves it; the equations take symbols of any tool."""

    observes_classes = True

    def __init__(self, scenario: fairocp.Scenario) -> None:
        self.scenario, self.step_length = scenario, scenario.control.decision_window
        self.classes = range(len(scenario.classes))
        self.reset()

    def reset(self) -> None:
        self.spent: deque[float] = deque(
            maxlen=round(self.scenario.fairness.window / self.step_length) - 1
        )
        self.admission, self.arrival_rate = 0.0, 1.0

    def step(self, seen: fairocp.ClassObservation) -> fairocp.Decision:
        self.spent.append(seen.dropped / self.arrival_rate / self.scenario.fairness.window)
        self.arrival_rate = seen.arrival_rate
        price, admission = self.solve(
            seen, max(self.scenario.fairness.threshold - sum(self.spent), 0.0)
        )
        self.admission = min(max(admission, 0.0), 1.0)
        return fairocp.Decision(
            min(max(price, 0.0), self.scenario.control.price_max), self.admission
        )

    def solve(self, seen: fairocp.ClassObservation, allowance: float) -> tuple[float, float]:
        raise NotImplementedError

    def service_slope(self, queue: float) -> float:
        """The piece of μ that the window starts on."""
        service = self.scenario.service
        return service.max_rate / service.critical_queue * (queue < service.critical_queue)

    def changes(
        self, x: list[Any], q: Any, p: Any, alpha: Any, arrivals: Any, slope: Any
    ) -> list[Any]:
        """Of each x_i, of q, of the fairness spent and of the revenue."""
        scenario, service = self.scenario, self.scenario.service
        dropped = [
            (user.price_sensitivity * p + user.base_dropout) * x[i]
            for i, user in enumerate(scenario.classes)
        ]
        served = service.max_rate + slope * (q - service.critical_queue)
        ratio = sum(dropped) / sum(arrivals[i] for i in self.classes)
        queues = [arrivals[i] - dropped[i] - alpha * x[i] for i in self.classes]
        return [
            *queues,
            alpha * sum(x) - served,
            ratio / scenario.fairness.window,
            p * alpha * sum(x),
        ]

    def barrier(
        self, x: list[Any], q: Any, p: Any, alpha: Any, arrivals: Any, slope: Any, before: Any
    ) -> Any:
        *dx, dq, _, _ = self.changes(x, q, p, alpha, arrivals, slope)
        ddq = (alpha - before) / self.step_length * sum(x) + alpha * sum(dx) - slope * dq
        return -ddq - 2 * dq + self.scenario.service.capacity - q


class DoMpc(PaperController):
    def __init__(self, scenario: fairocp.Scenario) -> None:
        warnings.filterwarnings("ignore", module="do_mpc|casadi")
        import do_mpc

        super().__init__(scenario)
        count, model = len(self.classes), do_mpc.model.Model("continuous")
        state, u = (
            model.set_variable("_x", "state", (count + 3, 1)),
            model.set_variable("_u", "u", (2, 1)),
        )
        given = model.set_variable("_tvp", "given", (count + 3, 1))

        def arguments(state: Any, u: Any, given: Any) -> tuple[Any, ...]:
            return [state[i] for i in self.classes], state[count], u[0], u[1], given, given[count]

        model.set_rhs("state", ca.vertcat(*self.changes(*arguments(state, u, given))))
        model.setup()
        self.mpc = mpc = do_mpc.controller.MPC(model)
        mpc.set_param(
            n_horizon=1, t_step=self.step_length, collocation_deg=4, store_full_solution=False
        )
        mpc.settings.supress_ipopt_output()
        mpc.set_objective(mterm=-model.x["state"][count + 2], lterm=ca.DM(0))
        mpc.set_rterm(u=np.zeros(2))
        mpc.bounds["lower", "_u", "u"], mpc.bounds["upper", "_u", "u"] = (
            [0, 0],
            [scenario.control.price_max, 1],
        )
        self.given = mpc.get_tvp_template()
        mpc.set_tvp_fun(lambda _: self.given)
        mpc.prepare_nlp()
        end, known = mpc.opt_x["_x", 1, 0, -1], mpc.opt_p["_tvp", 0]
        margin = self.barrier(*arguments(end, mpc.opt_x["_u", 0, 0], known), known[count + 1])
        mpc.nlp_cons.append(ca.vertcat(margin, known[count + 2] - end[count + 1]))
        mpc.nlp_cons_lb.append(np.zeros((2, 1)))
        mpc.nlp_cons_ub.append(np.full((2, 1), np.inf))
        mpc.create_nlp()
        mpc.set_initial_guess()

    def solve(self, seen: fairocp.ClassObservation, allowance: float) -> tuple[float, float]:
        given = [
            *seen.arrival_rate_by_class,
            self.service_slope(seen.queue),
            self.admission,
            allowance,
        ]
        self.given.master = ca.DM(given * 2)
        price, admission = self.mpc.make_step(
            np.array([*seen.waiting_by_class, seen.queue, 0, 0])
        ).ravel()
        if not self.mpc.solver_stats["success"]:
            raise RuntimeError(f"do-mpc failed at t = {seen.time:g}")
        return price, admission


class RebuiltPyomo(PaperController):
    """A new pyomo.dae model at each step, solved in process, which is quicker than a file."""

    def solve(self, seen: fairocp.ClassObservation, allowance: float) -> tuple[float, float]:
        count, end, first = (
            len(self.classes),
            self.step_length,
            [*seen.waiting_by_class, seen.queue, 0, 0],
        )
        model = pyo.ConcreteModel()
        model.time = dae.ContinuousSet(bounds=(0, end))
        model.p = pyo.Var(bounds=(0, self.scenario.control.price_max), initialize=1)
        model.alpha = pyo.Var(bounds=(0, 1), initialize=self.admission)
        model.state = pyo.Var(range(count + 3), model.time, initialize=lambda _, i, t: first[i])
        model.change = dae.DerivativeVar(model.state, wrt=model.time)
        given = seen.arrival_rate_by_class, self.service_slope(seen.queue)

        def at(t: float) -> tuple[Any, ...]:
            return (
                [model.state[i, t] for i in self.classes],
                model.state[count, t],
                model.p,
                model.alpha,
                *given,
            )

        def balance(_: Any, i: int, t: float) -> Any:
            return (
                model.change[i, t] == self.changes(*at(t))[i]
                if t
                else model.state[i, 0] == first[i]
            )

        model.balance = pyo.Constraint(range(count + 3), model.time, rule=balance)
        pyo.TransformationFactory("dae.collocation").apply_to(model, nfe=1, ncp=4)
        model.barrier = pyo.Constraint(expr=self.barrier(*at(end), self.admission) >= 0)
        model.fairness = pyo.Constraint(expr=model.state[count + 1, end] <= allowance)
        model.objective = pyo.Objective(expr=model.state[count + 2, end], sense=pyo.maximize)
        if not fairocp.bind_solver(model).solve().converged:
            raise RuntimeError(f"Ipopt failed at t = {seen.time:g}")
        return model.p.value, model.alpha.value


def opti_revenue(scenario: fairocp.Scenario, start: Any, options: dict[str, Any]) -> float:
    """Problem 1 in CasADi's Opti, on whole vectors, with two Radau points a window.

    `start` is a model from `build_offline_model`, read for its demand and its first guess.
    """
    service, step, windows = scenario.service, scenario.control.decision_window, scenario.windows
    lag, count = round(scenario.fairness.window / step), len(scenario.classes)
    opti = ca.Opti()

    def like(variable: Any, rows: int = 1) -> Any:
        values = np.array([entry.value for entry in variable.values()]).reshape(rows, -1)
        made = opti.variable(*values.shape)
        opti.set_initial(made, values)
        return made

    p, alpha, x = like(start.price), like(start.admission), like(start.demand.waiting, count)
    q, served, spent = (
        like(start.service.queue),
        like(start.service.rate),
        like(start.fairness.spent),
    )
    arrivals = (
        np.array([entry.value for entry in start.demand.arrivals.values()])
        .reshape(windows, count)
        .T
    )
    slopes = ca.DM([user.price_sensitivity for user in scenario.classes])
    radau, revenue = ((-2, 1.5, 0.5), (2, -4.5, 2.5)), 0

    def combine(state: Any, weights: Any) -> Any:
        return sum(
            weight * state[:, j : 2 * windows + j - 1 : 2]
            for j, weight in enumerate(weights)
            if weight
        )

    for j, (weights, share) in enumerate(zip(radau, (0.75, 0.25), strict=True), 1):
        waiting, rate = x[:, j::2], served[:, j::2]
        dropped, inflow = (slopes @ p) * waiting, alpha * ca.sum1(waiting)
        opti.subject_to(
            combine(x, weights) / step == arrivals - dropped - ca.repmat(alpha, count, 1) * waiting
        )
        opti.subject_to(combine(q, weights) / step == inflow - rate)
        opti.subject_to(
            combine(spent, weights) / step * scenario.fairness.window
            == ca.sum1(dropped) / arrivals.sum(0)[None]
        )
        opti.subject_to(
            [
                rate <= service.max_rate,
                rate <= service.max_rate / service.critical_queue * q[:, j::2],
            ]
        )
        revenue += share * step * ca.dot(p, inflow)
    for bernstein in ((-1, 2.25, -0.25), (0, 0, 1)):
        total = combine(spent, bernstein)
        opti.subject_to(combine(q, bernstein) <= service.capacity)
        opti.subject_to(
            total - ca.horzcat(ca.DM.zeros(1, lag), total)[:, :windows]
            <= scenario.fairness.threshold
        )
    opti.subject_to([x[:, 0] == 0, q[0] == 0, spent[0] == 0, served[0] == 0])
    opti.subject_to([opti.bounded(0, p, scenario.control.price_max), opti.bounded(0, alpha, 1)])
    opti.minimize(-revenue / (scenario.control.price_max * service.max_rate * step))
    opti.solver(
        "ipopt",
        {"print_time": False, "detect_simple_bounds": True},
        {**options, "print_level": 0, "sb": "yes"},
    )
    return float(opti.solve().value(revenue))
