"""Our speed beside other tools' on the same problems, with a check that the answers agree."""

import importlib.util
import os
import time
from collections.abc import Callable, Iterator
from functools import partial
from itertools import product
from typing import Any, NamedTuple

import numpy as np
import pandas as pd
import peers
from common import Study, start

import fairocp
from fairocp.backends import tuning

IPOPT = {**tuning.ALWAYS, **tuning.FROM_A_GOOD_START}
"""What `offline` uses. Both sides get them."""
ROBUST_TARGET = 40
ENVIRONMENTS = [("heavy", "fluid"), ("quoted", "fluid"), ("heavy", "whole")]


class Line(NamedTuple):
    """Times are in milliseconds. `difference` is between the two revenues, relative to ours."""

    what: str
    peer: str
    ours_ms: float
    peer_ms: float
    target: float
    difference: float | None = None


def fastest(work: Callable[[], Any], repeats: int) -> tuple[float, Any]:
    times = []
    for _ in range(repeats):
        began = time.perf_counter()
        answer = work()
        times.append(1000 * (time.perf_counter() - began))
    return min(times), answer


def step_time(scenario: fairocp.Scenario, policy: Any, repeats: int) -> tuple[float, float]:
    """Per window of a whole run, plant and summary included, with the controller built before."""
    controller = (
        fairocp.make_controller(scenario, policy) if isinstance(policy, str) else policy(scenario)
    )
    elapsed, result = fastest(lambda: fairocp.run(scenario, controller, progress=False), repeats)
    return elapsed / scenario.windows, result.summary["revenue"]


def steps(study: Study) -> Iterator[Line]:
    """The peers solve the paper's Problem 2, so the answers are compared with the guard off."""
    scenario, repeats = (
        fairocp.load_scenario("heavy", {"horizon": 1} if study.quick else {}),
        1 if study.quick else 5,
    )
    plain = fairocp.load_scenario(scenario, {"barrier.guard": False})
    bare, revenue = step_time(plain, "nominal", repeats)
    ours = {
        "nominal, no guard": bare,
        **{name: step_time(scenario, name, repeats)[0] for name in ("nominal", "robust")},
    }
    rivals = [("Pyomo, rebuilt", peers.RebuiltPyomo, 30, 1), ("do-mpc", peers.DoMpc, 5, repeats)]
    if importlib.util.find_spec("do_mpc") is None:
        print(f"{rivals.pop()[0]} is left out: pip install 'fairocp[benchmark]'")
    for peer, policy, target, times in rivals:
        theirs, earned = step_time(plain, policy, times)
        for name, mine in ours.items():
            yield Line(
                f"step: {name}",
                peer,
                mine,
                theirs,
                ROBUST_TARGET if (name, peer) == ("robust", "do-mpc") else target,
                abs(earned / revenue - 1) if mine is bare else None,
            )


def environments(study: Study) -> pd.DataFrame:
    """Steps a second under random actions, of which a guard must change most. Resets count."""
    rows, repeats = [], 1 if study.quick else 8
    for (preset, kind), guarded in product(ENVIRONMENTS, (False, True)):
        size = {"horizon": 1} if study.quick else {}
        scenario = fairocp.load_scenario(preset, {"users.kind": kind, **size})
        env = fairocp.make_env(scenario, guarded=guarded)
        actions = np.random.default_rng(0).uniform(-1, 1, (scenario.windows, 2))
        elapsed, _ = fastest(partial(episode, env, actions), repeats)
        rows.append((preset, kind, guarded, 1000 * len(actions) / elapsed))
    return pd.DataFrame(rows, columns=["scenario", "users", "guarded", "steps_a_second"])


def episode(env: Any, actions: np.ndarray) -> None:
    env.reset(seed=0)
    for action in actions:
        env.step(action)


def many_classes(count: int, horizon: float) -> fairocp.Scenario:
    """`heavy`'s demand, over classes whose sensitivities and base dropouts are not proportional."""
    users = [
        {
            "name": str(i),
            "price_sensitivity": 0.05 * i / (count - 1),
            "base_dropout": 1e-4 * (i * 7 % 5),
            "demand": 11 / count,
        }
        for i in range(count)
    ]
    return fairocp.load_scenario("heavy", {"horizon": horizon, "classes": users})


def classes(study: Study) -> Iterator[Line]:
    horizon, repeats = (0.5, 1) if study.quick else (100, 3)
    many, two = (step_time(many_classes(count, horizon), "robust", repeats)[0] for count in (50, 2))
    yield Line("step: robust, 50 classes", "2 classes", many, two, 1 / 25)


def whole_horizon(study: Study) -> Iterator[Line]:
    if study.quick:
        yield problem_one(fairocp.load_scenario("heavy", {"horizon": 1}), 1)
        return
    for preset in ("heavy", "dynamic", "three-class"):
        yield problem_one(fairocp.load_scenario(preset, {"noise": 0}), 5)


def problem_one(scenario: fairocp.Scenario, repeats: int) -> Line:
    """Build, compile and solve from `build_offline_model`'s start. The median of paired runs."""
    model = fairocp.build_offline_model(scenario)
    guess = fairocp.replay(
        scenario,
        *([entry.value for entry in var.values()] for var in (model.price, model.admission)),
    )

    def ours() -> float:
        built = fairocp.build_offline_model(scenario, start=guess)
        if not fairocp.bind_solver(built, solver_options=IPOPT).solve().converged:
            raise SystemExit("Ipopt did not converge on Problem 1")
        return built.objective()

    turns = [
        (fastest(ours, 1), fastest(lambda: peers.opti_revenue(scenario, model, IPOPT), 1))
        for _ in range(repeats)
    ]
    turns.sort(key=lambda pair: pair[0][0] / pair[1][0])
    (mine, revenue), (theirs, earned) = turns[repeats // 2]
    return Line(
        f"Problem 1: {scenario.name}",
        "CasADi Opti",
        mine,
        theirs,
        1 / 1.2,
        abs(earned / revenue - 1),
    )


def sweeps(study: Study) -> Iterator[Line]:
    """The workers' start is part of the time."""
    size = {"seeds": 1, "overrides": {"horizon": 1}} if study.quick else {"seeds": 12}
    vary = {"fairness.threshold": [0.2] if study.quick else [0.1, 0.2, 0.3, 0.4]}
    (two, shared), (one, alone) = (
        fastest(
            lambda jobs=jobs: (
                fairocp.sweep("heavy", vary, ["nominal", "robust"], jobs=jobs, **size).table
            ),
            1,
        )
        for jobs in (2, 1)
    )
    yield Line(
        "sweep, two cores",
        "one core",
        two,
        one,
        1.7,
        (shared["revenue"] / alone["revenue"] - 1).abs().max(),
    )


def main() -> None:
    # Before CasADi loads its BLAS, so that the peers get the single thread which suits Ipopt too.
    os.environ.setdefault("OPENBLAS_NUM_THREADS", "1")
    study = start(__file__, __doc__)
    table = pd.DataFrame(
        [line for part in (steps, classes, whole_horizon, sweeps) for line in part(study)]
    )
    table.insert(4, "speed_up", table["peer_ms"] / table["ours_ms"])
    table["met"] = table["speed_up"] >= table["target"]
    study.report(table, "benchmark")
    if importlib.util.find_spec("gymnasium"):
        study.report(environments(study), "environments")
    if (table["difference"] > 2e-3).any():
        raise SystemExit("The answers do not agree.")


if __name__ == "__main__":
    main()
