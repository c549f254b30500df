"""`make_env`, against `replay` and Gymnasium's own checks."""

import sys
from functools import partial

import gymnasium
import numpy as np
import pytest
from cases import QUOTED, WORST_CLASS, WORST_USER, overloaded, whole
from gymnasium.utils.env_checker import check_env

import fairocp

SHORT = {"horizon": 4, "noise": 0.2}
COSTS = {"costs": {"waiting": 0.2, "dropout": 1.5, "unserved": 2}}
ACTIONS = np.random.default_rng(0).uniform(-1, 1, (20, 2)).astype(np.float32)
both_plants = pytest.mark.parametrize("users", [overloaded, whole])


def episode(env, actions=ACTIONS, seed=None):
    """Its observations, rewards, terminations, truncations and infos."""
    env.reset(seed=seed)
    return list(zip(*map(env.step, actions), strict=True))


@both_plants
@pytest.mark.parametrize("guarded", [False, True])
@pytest.mark.filterwarnings("error")
def test_it_passes_gymnasiums_checks(users, guarded):
    check_env(fairocp.make_env(users(SHORT), guarded=guarded))


@both_plants
@pytest.mark.parametrize(
    "settings",
    [
        {"control.price_min": 2, "initial.unfairness": 0.1},
        {**QUOTED, **COSTS, "fairness.window": 1.3},
        {**WORST_CLASS, **COSTS, "fairness.window": 0.13},
        {**WORST_USER, "fairness.waiting_weight": 0.03, "fairness.window": 1.3},
        {"plant": {"from_time": 2, "classes": {"elastic": {"price_sensitivity": 0.2}}}},
    ],
)
def test_an_episode_is_the_replay_of_its_actions(users, settings):
    scenario = users({**SHORT, **settings})
    env = fairocp.make_env(scenario)
    observations, rewards, ended, cut, infos = episode(env, seed=7)
    shares, lowest = (ACTIONS.astype(float) + 1) / 2, scenario.control.price_min
    seeded = fairocp.load_scenario(scenario, {"seed": 7})
    replay = fairocp.replay(seeded, lowest + (10 - lowest) * shares[:, 0], shares[:, 1])
    assert sum(rewards) == pytest.approx(replay.summary["objective"], rel=1e-12)
    assert ended == (False,) * 19 + (True,) and not any(cut)
    for name in ("queue", "unfairness"):
        assert [info[name] for info in infos] == pytest.approx(replay.trajectory[name][1:])
    spent = np.array(observations)[:, 3] * scenario.fairness.threshold
    assert spent == pytest.approx(replay.trajectory["unfairness"][1:], rel=1e-6)
    assert env.result().summary["objective"] == pytest.approx(sum(rewards))
    assert env.result().scenario == seeded


@both_plants
def test_episodes_differ_and_a_seed_repeats_them_all(users):
    def totals(seed):
        env = fairocp.make_env(users({**SHORT, "seed": 3}))
        return [sum(episode(env, seed=one)[1]) for one in (seed, None, None)]

    assert totals(None) == totals(3) and len({*totals(3), *totals(4)}) == 6


@both_plants
@pytest.mark.parametrize("kind", ["Sync", pytest.param("Async", marks=pytest.mark.slow)])
def test_it_runs_in_a_vector(users, kind):
    make = partial(fairocp.make_env, users(SHORT))
    vector = getattr(gymnasium.vector, f"{kind}VectorEnv")([make, make])
    _, rewards, ended, *_ = episode(vector, np.stack([[*ACTIONS, ACTIONS[0]]] * 2, 1), seed=5)
    vector.close()
    assert ended[19].all() and not ended[20].any()
    assert np.sum(rewards, 0) == pytest.approx([sum(episode(make(), seed=s)[1]) for s in (5, 6)])


def test_nothing_of_the_plant_shows_before_it_is_measured():
    truth = {"plant.service.max_rate": 2, "plant.classes.elastic.price_sensitivity": 0.3}
    first, wrong = (fairocp.make_env(overloaded(one)).reset()[0] for one in ({}, truth))
    assert (first == wrong).all()


@both_plants
def test_the_guard_holds_the_limits_against_a_greedy_learner(users):
    greedy = [[1, 1]] * 9 + [[np.nan, np.inf]] + [[5, 1]] * 10
    env = fairocp.make_env(users(SHORT), guarded=True)
    rewards = episode(env, greedy)[1]
    summary = env.result().summary
    assert summary["limits_held"] and summary["revenue"] == pytest.approx(sum(rewards))
    bare = fairocp.make_env(users(SHORT))
    episode(bare, [[1, 1]] * 20)
    assert sum(rewards) > 0 and bare.result().summary["limits_broken"] == ["capacity", "fairness"]


def test_misuse_is_refused(monkeypatch):
    env = fairocp.make_env(overloaded(SHORT))
    episode(env)
    with pytest.raises(gymnasium.error.ResetNeeded):
        env.step([0, 0])
    env.reset()
    for action in ([np.nan, 0], [0], "no", 0.5, [[0, 0], [0, 0]]):
        with pytest.raises(fairocp.InputError, match="an action is two numbers"):
            env.step(action)
    with pytest.raises(fairocp.InputError, match="reached the horizon"):
        env.result()
    with pytest.raises(fairocp.InputError, match="the guard sees only aggregates"):
        fairocp.make_env(overloaded(WORST_CLASS), guarded=True)
    monkeypatch.setitem(sys.modules, "gymnasium", None)
    with pytest.raises(fairocp.InputError, match=r"fairocp\[gym\]"):
        fairocp.make_env("heavy")
