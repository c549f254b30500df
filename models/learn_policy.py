"""Learn a small policy behind the guard, and rank it against `lookahead` and the upper bound.

The policy is linear in the observation, and the cross-entropy method trains it with NumPy alone.
No episode breaks a limit, so the reward needs no penalty. It needs `pip install 'fairocp[gym]'`.
"""

import sys
import warnings

import numpy as np

import fairocp

GENERATIONS = int(sys.argv[1]) if sys.argv[1:] else 12
CANDIDATES, ELITE = 40, 5
FIRST_SPREAD, LEAST_SPREAD = 10.0, 0.5
"""Of the weights. Large ones switch a control between its ends, as the best schedules do."""
FEATURES = [1, 2, 3, 7]
"""The service queue, the backlog, the fairness spent and the last price."""

scenario = fairocp.load_scenario("heavy", {"horizon": 30, "offline.effort": 0.1})
env = fairocp.make_env(scenario, guarded=True)
warnings.simplefilter("ignore", fairocp.FairocpWarning)  # Poor candidates would warn.


def episode(weights: np.ndarray, seed: int) -> float:
    observation, _ = env.reset(seed=seed)
    total, ended = 0.0, False
    while not ended:
        action = weights[:, 0] + weights[:, 1:] @ (observation[FEATURES] - 0.5)
        observation, reward, ended, _, _ = env.step(action.clip(-1, 1))
        total += reward
    return total


random = np.random.default_rng(0)
mean = np.zeros((2, 1 + len(FEATURES)))
spread = np.full_like(mean, FIRST_SPREAD)
for generation in range(1, GENERATIONS + 1):
    candidates = random.normal(mean, spread, (CANDIDATES, *mean.shape))
    # A generation shares its arrivals, and none sees those of the scenario's own seed.
    totals = [episode(weights, scenario.seed + generation) for weights in candidates]
    elite = candidates[np.argsort(totals)[-ELITE:]]
    mean, spread = elite.mean(0), elite.std(0) + LEAST_SPREAD

episode(mean, scenario.seed)
others = fairocp.compare(scenario, ["robust", "lookahead", "offline"])
results = {"learnt": env.result(), **others.results}
bound = others["offline"].summary["upper_bound"]
for name, result in sorted(results.items(), key=lambda item: item[1].summary["revenue"]):
    revenue, held = result.summary["revenue"], result.summary["limits_held"]
    print(f"{name:10} {revenue:7,.0f} {revenue / bound:4.0%} of the bound, limits held: {held}")
