"""The plant as a Gymnasium environment. `make_env` is its door, since Gymnasium is optional."""

import math
import time
from dataclasses import replace
from typing import Any

import gymnasium
import numpy as np
from gymnasium.envs.registration import EnvSpec
from gymnasium.spaces import Box
from numpy.typing import ArrayLike, NDArray

from fairocp.backends.names import Route
from fairocp.control.loop import Run, Sensors, apply, plant_of
from fairocp.control.messages import Decision, Observation, from_a_plant
from fairocp.errors import InputError
from fairocp.model.controls import Controls
from fairocp.results.result import Result
from fairocp.runs import catalogue
from fairocp.runs.runner import Runner
from fairocp.scenario.case import case_of
from fairocp.scenario.load import Source

Vector = NDArray[np.float32]

FEATURES = 9
"""docs/how-to/learn.md lists them."""
LARGEST_FEATURE = 1e6
"""Each is scaled to about 1, so this only keeps the space finite."""


class Learner:
    """The policy that `guarded` sees: it decides on the last action."""

    name = "agent"
    action: Controls

    def step(self, observation: Observation) -> Decision:
        return Decision(*self.action)


class Environment(gymnasium.Env[Vector, Vector]):
    def __init__(self, scenario: Source, guarded: bool) -> None:
        self._runner = Runner.of(scenario, Route(), progress=False)
        self.scenario = self._runner.setting.scenario
        self._stated = self._runner.setting.case.stated.system
        self._learner = Learner()
        self._guard = catalogue.Guarded(self._learner)(self.scenario) if guarded else None
        self.action_space = Box(-1.0, 1.0, (2,), np.float32)
        self.observation_space = Box(0.0, LARGEST_FEATURE, (FEATURES,), np.float32)
        arguments = {"scenario": self.scenario, "guarded": guarded}
        self.spec = EnvSpec("fairocp/Pricing-v0", "fairocp:make_env", kwargs=arguments)
        self._left: int | None = None
        """The windows that are left of the episode; None before the first."""

    def reset(
        self, *, seed: int | None = None, options: dict[str, Any] | None = None
    ) -> tuple[Vector, dict[str, Any]]:
        """Without a seed, the first episode has the scenario's, and later ones follow from it."""
        if seed is None and self._left is None:
            seed = self.scenario.seed
        super().reset(seed=seed)
        seed = int(self.np_random.integers(2**62)) if seed is None else seed
        self._seeded = self.scenario.model_copy(update={"seed": seed})
        self._plant = plant_of(case_of(self._seeded), seed)
        self._sensors = Sensors(self._plant, seed, by_class=False)
        if self._guard:
            self._guard.reset()
        self._left, self._began = self.scenario.windows, time.perf_counter()
        self._statuses: list[str] = []
        observation, info = self._observe()
        return observation, {**info, "seed": seed}

    def step(self, action: ArrayLike) -> tuple[Vector, float, bool, bool, dict[str, Any]]:
        if not self._left:
            raise gymnasium.error.ResetNeeded("call reset() to begin an episode")
        controls = self._controls(action)
        if self._guard:
            self._learner.action = controls
            decision: Decision = self._guard.step(from_a_plant(self._seen))
            apply(decision, self._plant)
            self._statuses.append(decision.status)
        else:
            self._plant.hold(*self._stated.full_range.clip(controls))
        self._left -= 1
        observation, info = self._observe()
        info["price"], info["admission"] = self._seen["price"], self._seen["admission"]
        if self._guard:
            info["status"] = self._statuses[-1]
        return observation, self._plant.last_objective(), not self._left, False, info

    def result(self, name: str = "agent") -> Result:
        """The episode that has just ended, as `run` would report it."""
        if self._left != 0:
            raise InputError("a result needs an episode that has reached the horizon")
        run = Run(self._plant, self._statuses) if self._guard else Run.of_schedule(self._plant)
        setting = replace(self._runner.setting, scenario=self._seeded, case=self._plant.case)
        return replace(self._runner, setting=setting).result(name, run, self._began)

    def _controls(self, action: ArrayLike) -> Controls:
        """They may be out of range; and behind the guard, no numbers."""
        try:
            price, admission = map(float, np.asarray(action).tolist())
        except (TypeError, ValueError):
            raise InputError(f"an action is two numbers from -1 to 1, not {action!r}") from None
        if not self._guard and (math.isnan(price) or math.isnan(admission)):
            raise InputError(f"an action is two numbers from -1 to 1, not {action!r}")
        low, high = self._stated.full_range
        return Controls(
            low.price + (high.price - low.price) * (price + 1) / 2
            if high.price > low.price
            else low.price,
            high.admission * (admission + 1) / 2,
        )

    def _observe(self) -> tuple[Vector, dict[str, Any]]:
        system, unfairness = self._stated, self._plant.unfairness_now()
        self._seen = seen = self._sensors.totals()
        low, high = system.full_range
        features = (
            seen["time"] / self.scenario.horizon,
            seen["queue"] / system.capacity,
            seen["waiting"] / system.backlog_scale,
            unfairness / (system.threshold if 0 < system.threshold < math.inf else 1.0),
            seen["arrival_rate"] / system.service_scale,
            seen["service_rate"] / system.service_scale,
            seen["dropped"] / (system.service_scale * system.step),
            ((seen["price"] or low.price) - low.price) / (high.price - low.price or 1.0),
            (seen["admission"] or 0.0) / high.admission,
        )
        observation = np.array(features, np.float32)
        if max(features) > LARGEST_FEATURE:
            observation = observation.clip(max=LARGEST_FEATURE)
        return observation, {"queue": seen["queue"], "unfairness": unfairness}
