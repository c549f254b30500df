"""`guarded`: any policy behind the guarantee, and changed as little as may be."""

import math
import pickle

import edges
import guarantee
import numpy as np
import pytest
from cases import (
    BACKLOG,
    BALKING,
    LOGISTIC,
    OUTAGE,
    QUOTED,
    RATE_LIMITS,
    WORST_CLASS,
    WORST_USER,
    largest_moves,
    observation,
    overloaded,
    whole,
)

import fairocp

pytestmark = pytest.mark.filterwarnings("ignore::fairocp.FairocpWarning")

SHORT = {"horizon": 4}
POSTED = {"control.price_hold": 1, "control.price_levels": [0, 0.7, 3.3, 6, 10]}
FEATURES = {
    "plain": {},
    "logistic": LOGISTIC,
    "outage": {**OUTAGE, "horizon": 7},
    "balking": {**BALKING, **BACKLOG},
    "quoted": QUOTED,
    "worst user": WORST_USER,
    "waiting": {"fairness.waiting_weight": 0.01},
    "posted": POSTED,
    "rate limits": RATE_LIMITS,
}


class Script:
    """Proposes these controls in turn, for ever."""

    def __init__(self, *controls):
        self.controls = controls

    def reset(self):
        self.told = []

    def step(self, seen):
        self.told.append(seen)
        price, admission, *quota = self.controls[(len(self.told) - 1) % len(self.controls)]
        return fairocp.Decision(price, admission, quota=quota[0] if quota else None)


def guarded_run(scenario, *controls, **options):
    return fairocp.run(scenario, fairocp.guarded(Script(*controls)), **options)


def controls_of(result):
    return result.trajectory[["price", "admission"]].to_numpy()[:-1]


@pytest.mark.parametrize("settings", [{}, {"barrier.guard": False}])
def test_a_greedy_policy_is_held_to_the_limits(settings):
    scenario = overloaded({**SHORT, **settings})
    summary = guarded_run(scenario, (10, 1)).summary
    assert summary["limits_held"] and summary["steps"] == {"filtered": 20}
    assert summary["max_queue"] > 14.99 and summary["max_unfairness"] > 0.29
    assert not fairocp.run(scenario, Script((10, 1))).summary["limits_held"]


@pytest.mark.parametrize("feature", FEATURES)
def test_a_safe_policy_is_left_alone(feature):
    result = guarded_run(overloaded({**SHORT, **FEATURES[feature]}), (0.7, 0.0123))
    assert (controls_of(result) == (0.7, 0.0123)).all() and set(result.summary["steps"]) == {"ok"}


@pytest.mark.parametrize("seeing", [False, True])
@pytest.mark.parametrize("seed", [16, 17, 18, 19])
@pytest.mark.slow
def test_a_hostile_policy_fails_at_the_edges_of_the_assumptions(seed, seeing):
    run = guarantee.check("hostile", seed, seeing)
    assert not (run["broken"] or run["fallback_steps"] or run["unexplained_steps"])


def test_robust_goes_to_the_edge_and_is_safe_too():
    both = fairocp.compare(overloaded(SHORT), ["robust", "guarded-robust", "guarded-nominal"])
    assert controls_of(both["guarded-robust"]) == pytest.approx(controls_of(both["robust"]))
    assert both["guarded-robust"].summary["steps"] == both["robust"].summary["steps"]
    assert both.table["limits_held"].all() and (both.table["max_unfairness"] > 0.29).all()


@pytest.mark.parametrize(
    ("settings", "wanted", "solver"),
    [
        ({}, (10, 0.05), "auto"),
        ({}, (9, 0.9), "casadi"),
        ({"control.price_min": 8, "fairness.threshold": math.inf}, (8.5, 1.5), "auto"),
        ({"initial.queue": 14.9}, (2, 0.9), "auto"),
        ({"control.price_levels": [0, 2, 4.3, 8]}, (7, 0.02), "auto"),
    ],
)
def test_no_safe_point_of_a_grid_on_the_plant_is_nearer(settings, wanted, solver):
    """One class and one long window, in which the guard's bounds are close to the truth."""
    users = [{"name": "all", "price_sensitivity": 0.2, "demand": 11, "initial_waiting": 20}]
    window = {"horizon": 1, "control.decision_window": 1, "control.admission_max": 2}
    scenario = overloaded({**window, "fairness.threshold": 0.6, "classes": users, **settings})
    lowest = scenario.control.price_min
    result = guarded_run(scenario, wanted, solver=solver)
    assert result.summary["limits_held"] and result.summary["steps"] == {"filtered": 1}

    prices = settings.get("control.price_levels", np.linspace(lowest, 10, 401))
    price, alpha, t = np.ix_(prices, np.linspace(1e-9, 2, 401), np.linspace(0, 1, 21))
    drain = 0.2 * price + alpha
    waited = 11 / drain * t + (20 - 11 / drain) * -np.expm1(-drain * t) / drain
    queue, unfairness = scenario.initial.queue + alpha * waited - 6 * t, 0.2 * price * waited / 22
    safe = ((queue <= 15) & (unfairness <= scenario.fairness.threshold)).all(2)

    def distance(price, alpha):
        return np.hypot((price - wanted[0]) / (10 - lowest), (alpha - wanted[1]) / 2)

    nearest = distance(price[..., 0], alpha[..., 0])[safe].min()
    assert nearest - 5e-3 < distance(*controls_of(result)[0]) < nearest + 5e-4


@pytest.mark.parametrize("feature", ["plain", "logistic", "quoted"])
@pytest.mark.slow
def test_the_fast_path_finds_what_ipopt_does(feature):
    scenario = overloaded({"horizon": 2, "fairness.threshold": 0.15, **FEATURES[feature]})
    wanted = np.random.default_rng(0).uniform((5, 0), (10, 0.5), (10, 2))
    fast, slow = (guarded_run(scenario, *wanted, solver=one) for one in ("auto", "casadi"))
    assert controls_of(fast) == pytest.approx(controls_of(slow), abs=2e-3)


def test_holds_levels_and_rate_limits_are_kept():
    wild = np.random.default_rng(0).uniform(0, (3, 0.1), (20, 2))
    rows = guarded_run(overloaded({**SHORT, **POSTED}), *wild).trajectory[:-1]
    levels = np.array(POSTED["control.price_levels"])
    posted = levels[abs(wild[::5, :1] - levels).argmin(1)]
    assert rows["price"].tolist() == posted.repeat(5).tolist()
    assert rows["admission"].tolist() == wild[:, 1].tolist()
    result = guarded_run(overloaded({**SHORT, **RATE_LIMITS}), (0, 0), (3, 0.15))
    assert largest_moves(result) == pytest.approx([1.0, 0.5])


@pytest.mark.slow
def test_a_policy_that_admits_nobody_cannot_break_the_limit_by_impatience():
    scenario = overloaded({"horizon": 40, "classes.inelastic.base_dropout": 0.015})
    scenario = fairocp.load_scenario(scenario, {"classes.elastic.base_dropout": 0.015})
    assert fairocp.run(scenario, "robust").summary["limits_held"]
    assert guarded_run(scenario, (0, 0)).summary["limits_held"]
    assert not fairocp.run(scenario, Script((0, 0))).summary["limits_held"]


@pytest.mark.parametrize(
    ("wanted", "applied"),
    [
        ((math.nan, 0.01), (0, 0.01)),
        ((1, math.nan), (1, 0)),
        ((-3, -math.inf), (0, 0)),
        ((math.inf, 0.01), (10, 0.01)),
        ((None, "open"), (0, 0)),
    ],
)
def test_a_proposal_out_of_range_is_mended_and_marked(wanted, applied):
    result = guarded_run(overloaded({"horizon": 0.2}), wanted)
    assert (controls_of(result) == applied).all() and result.summary["steps"] == {"filtered": 1}
    with pytest.raises(fairocp.InputError, match="finite number"):
        fairocp.Decision(math.nan, 0)


@pytest.mark.parametrize(
    "posting", [{}, {"control.price_levels": [0, 0.3], "control.price_hold": 1}]
)
def test_the_rounding_of_a_float32_is_no_fault(posting):
    scenario = overloaded(
        {**SHORT, "control.price_max": 0.3, "control.admission_max": 0.07, **posting}
    )
    result = guarded_run(scenario, np.float32([0.3, 0.07]))
    assert (controls_of(result) == (0.3, 0.07)).all() and result.summary["steps"] == {"ok": 20}


def test_in_a_loop_the_policy_is_told_what_was_applied():
    script = Script((10, 1))
    controller = fairocp.make_controller(overloaded(), fairocp.guarded(script))
    first = controller.step(observation(queue=15, waiting=50))
    copy = pickle.loads(pickle.dumps(controller))
    seen = observation(time=0.2, queue=14.9, waiting=48, dropout_rate=12, dropped=2.4)
    assert controller.step(seen) == copy.step(seen)
    assert (script.told[1].price, script.told[1].admission) == (first.price, first.admission)


ROOM = {"users.gate": "room"}


@pytest.mark.parametrize("settings", [{}, {**QUOTED, **ROOM}, WORST_USER, POSTED, RATE_LIMITS])
def test_whole_users_get_a_safe_proposal_with_its_quota(settings):
    scenario = whole({"horizon": 2, "initial.queue": 0, "fairness.threshold": 0.6, **settings})
    result = guarded_run(scenario, (0.7, 0.123, 1))
    assert (controls_of(result) == (0.7, 0.123)).all() and result.summary["steps"] == {"ok": 10}
    assert (result.trajectory["quota"][:-1] == 1).all()


@pytest.mark.parametrize(("quota", "applied"), [(99, 3), (1.5, 1), (math.nan, 0), (-1, 0)])
def test_a_quota_that_cannot_be_had_is_mended_and_marked(quota, applied):
    row = guarded_run(whole({"horizon": 0.2}), (0, 1, quota)).trajectory.iloc[0]
    assert (row["quota"], row["status"]) == (applied, "filtered")


def test_for_whole_users_the_price_is_the_highest_that_would_have_been_accepted():
    scenario = whole({"horizon": 0.2, "fairness.threshold": 0.1})
    ((price, admission),) = controls_of(guarded_run(scenario, (10, 0.1)))
    assert 0 < price < 10 and admission == 0.1
    steps = [guarded_run(scenario, (price + more, 0.1)).summary["steps"] for more in (0, 0.02)]
    assert steps == [{"ok": 1}, {"filtered": 1}]


@pytest.mark.parametrize("seeing", [False, True])
@pytest.mark.slow
def test_a_hostile_policy_stays_within_the_risk_for_whole_users(seeing):
    scenarios = [edges.draw_whole(seed, 60, seeing=seeing) for seed in range(3)]
    runs = [fairocp.run(one, fairocp.guarded(edges.Hostile)).summary for one in scenarios]
    assert np.mean([run["share_over_threshold"] for run in runs]) <= 0.01
    assert not any("capacity" in run["limits_broken"] for run in runs)
    assert (
        max(
            run["max_unfairness"] / one.fairness.threshold
            for run, one in zip(runs, scenarios, strict=True)
        )
        > 0.3
    )


@pytest.mark.parametrize(("seed", "windows"), [(11, 50), (55, 34)], ids=["no demand", "a pause"])
def test_the_reserve_for_a_trickle_leaves_a_hostile_policy_no_gap(seed, windows):
    drawn = edges.draw_whole(seed, 200, seeing=True)
    horizon = windows * drawn.control.decision_window
    scenario = fairocp.load_scenario(drawn, {**WORST_USER, "seed": 100, "horizon": horizon})
    peak = fairocp.run(scenario, fairocp.guarded(edges.Hostile)).summary["max_unfairness"]
    assert 0.9 < peak / scenario.fairness.threshold <= 1


def test_it_is_named_and_compared_like_any_policy():
    policies = ["surge", "guarded-surge", fairocp.guarded(Script((1, 0)))]
    table = fairocp.compare(overloaded(SHORT), policies).table
    held = {"surge": False, "guarded-surge": True, "guarded-Script": True}
    assert table["limits_held"].to_dict() == held


def test_what_cannot_be_guarded_is_refused():
    for policy, reason in (("offline", "sees the future"), ("best", "no policy"), (3, "a name")):
        with pytest.raises(fairocp.InputError, match=reason):
            fairocp.guarded(policy)
    with pytest.raises(fairocp.InputError, match="the guard sees only aggregates"):
        fairocp.run(overloaded(WORST_CLASS), "guarded-surge")
    with pytest.raises(fairocp.InputError, match="set a quota"):
        guarded_run(overloaded(), (1, 1, 3))
