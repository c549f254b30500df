import numpy as np
import pytest
from cases import LOGISTIC, OUTAGE, RATE_LIMITS, largest_moves, midpoint_plant, overloaded, tiny
from global_solver import small_case
from scipy.optimize import differential_evolution

import fairocp
from fairocp.backends import highs
from fairocp.search import polish


def test_light_is_optimal_and_the_search_stops_at_once():
    summary = fairocp.run(fairocp.load_scenario("light", {"noise": 0}), "offline").summary
    assert summary["revenue"] == pytest.approx(4628.89, rel=1e-5)
    assert 0 <= summary["gap"] <= 1e-4 and summary["search"]["ended_by"] == "gap"
    assert summary["shadow_prices"] == {"capacity": 0, "fairness": 0, "source": "bound"}
    assert sum(len(start["ipopt"]) for start in summary["search"]["starts"]) == 1


def test_heavy_pulses_to_within_a_hair_of_its_bound():
    summary = fairocp.run(fairocp.load_scenario("heavy", {"noise": 0}), "offline").summary
    assert summary["limits_held"] and summary["pulses"] > 50
    assert summary["gap"] <= 0.0006  # As the README says.
    assert 6089 <= summary["upper_bound"] <= 6095
    assert summary["gap"] == pytest.approx(1 - summary["revenue"] / summary["upper_bound"])
    # Each place in the queue holds one more user, at the top price, when the horizon ends.
    assert summary["shadow_prices"]["capacity"] == pytest.approx(10, rel=0.01)


@pytest.mark.parametrize("seed", range(4))
@pytest.mark.slow
def test_an_independent_global_search_does_not_beat_offline(seed):
    scenario = fairocp.load_scenario(tiny(seed), {"offline.effort": 0.2})
    summary = fairocp.run(scenario, "offline").summary

    def cost(controls):
        revenue, excess = midpoint_plant(scenario, controls)
        return -revenue / (1 + 10 * excess) ** 3

    options = {
        "vectorized": True,
        "updating": "deferred",
        "polish": False,
        "seed": 0,
        "tol": 0,
        "popsize": 25,
    }
    found = -differential_evolution(
        cost, [(0, 1)] * (2 * scenario.windows), maxiter=120, recombination=0.9, **options
    ).fun
    assert summary["limits_held"] and summary["revenue"] <= summary["upper_bound"]
    assert 0.9 * summary["revenue"] <= found <= 1.005 * summary["revenue"]


@pytest.mark.parametrize(
    "settings", [{"noise": 0.2}, LOGISTIC, OUTAGE, {"offline.points": 3}], ids=str
)
def test_offline_holds_the_limits_and_is_never_beaten(settings):
    # Each runs alone, since `compare` hands the others' schedules to the search.
    offline, nominal, lookahead = (
        fairocp.run(overloaded(settings), policy).summary
        for policy in ("offline", "nominal", "lookahead")
    )
    assert offline["limits_held"] and nominal["limits_held"] and lookahead["limits_held"]
    assert lookahead["revenue"] <= offline["revenue"] <= offline["upper_bound"]
    assert nominal["revenue"] < 0.9 * offline["revenue"]


@pytest.mark.filterwarnings("ignore::fairocp.FairocpWarning")
def test_in_a_comparison_offline_takes_a_better_schedule_from_another_policy():
    hurried = overloaded({"offline.time_limit": 1e-9})
    alone = fairocp.run(hurried, "offline").summary["revenue"]
    revenues = fairocp.compare(hurried, ["offline", "lookahead"]).table["revenue"]
    assert list(revenues.index) == ["offline", "lookahead"]
    assert alone < revenues["lookahead"] == revenues["offline"]


def test_a_million_times_the_users_earn_a_million_times_as_much():
    sizes = {
        "service.max_rate": 6,
        "service.critical_queue": 5,
        "service.capacity": 15,
        "initial.queue": 12,
    }
    for name, demand in (("elastic", 7), ("inelastic", 4)):
        sizes |= {f"classes.{name}.demand": demand, f"classes.{name}.initial_waiting": 25}
    small, large = (
        fairocp.run(overloaded({k: v * scale for k, v in sizes.items()}), "offline").summary
        for scale in (1, 1e6)
    )
    assert large["limits_held"]
    assert [large["revenue"], large["upper_bound"]] == pytest.approx(
        [1e6 * small["revenue"], 1e6 * small["upper_bound"]], rel=2e-3
    )


def test_rate_limits_bind_offline():
    result = fairocp.run(
        overloaded({**RATE_LIMITS, "initial.price": 1, "initial.admission": 0.1}), "offline"
    )
    assert (largest_moves(result) <= np.array([1, 0.5]) * (1 + 1e-6)).all() and result.trajectory[
        "price"
    ][0] <= 1.2 + 1e-9
    assert result.summary["limits_held"] and result.summary["steps"] == {"ok": 60}


def test_capacity_outranks_a_rate_limit_that_cannot_be_kept():
    with pytest.warns(fairocp.FairocpWarning, match="rate limits"):
        summary = fairocp.run(
            overloaded({**RATE_LIMITS, "horizon": 2, "initial.admission": 1}), "offline"
        ).summary
    assert summary["limits_held"] and summary["rate_limit_steps"] >= 1


@pytest.mark.parametrize(
    ("limit", "key", "size"),
    [("capacity", "service.capacity", 15), ("fairness", "fairness.threshold", 0.3)],
)
def test_shadow_prices_match_finite_differences(limit, key, size):
    def solved(factor):
        return fairocp.run(
            overloaded(
                {
                    "horizon": 1,
                    "fairness.window": 1,
                    "classes.elastic.initial_waiting": 60,
                    "offline.effort": 0.1,
                    key: size * factor,
                }
            ),
            "offline",
        ).summary

    slope = (solved(1.005)["revenue"] - solved(0.995)["revenue"]) / (0.01 * size)
    assert slope > 0.1 and solved(1)["shadow_prices"][limit] == pytest.approx(slope, rel=0.05)


def test_an_infeasible_problem_names_its_limit():
    with pytest.raises(
        fairocp.NoSolutionError, match="no schedule can hold the fairness limit 0.3"
    ):
        fairocp.run(overloaded({"classes.elastic.base_dropout": 0.4}), "offline")


def test_a_coarse_mesh_is_refined():
    scenario = overloaded(
        {"horizon": 2, "control.decision_window": 0.5, "offline.points": 1, "offline.effort": 0.05}
    )
    solves = max(
        (start["ipopt"] for start in fairocp.run(scenario, "offline").summary["search"]["starts"]),
        key=len,
    )
    errors = [solve["collocation_error"]["revenue"] for solve in solves]
    assert [solve["elements_per_window"] for solve in solves] == [1, 2, 4] and errors[2] < errors[
        0
    ] / 2


def test_a_time_limit_returns_the_best_so_far():
    with pytest.warns(fairocp.FairocpWarning, match="looser.*before the relaxation"):
        summary = fairocp.run(overloaded({"offline.time_limit": 1e-9}), "offline").summary
    assert (
        summary["limits_held"]
        and summary["search"]["ended_by"] == "time_limit"
        and 0 < summary["gap"] < 1
    )


@pytest.mark.filterwarnings("ignore:.*looser")
def test_ctrl_c_returns_the_best_so_far(monkeypatch):
    def interrupted(*_):
        raise KeyboardInterrupt

    monkeypatch.setattr(polish.Polisher, "improve", interrupted)
    summary = fairocp.run(overloaded({"horizon": 8}), "offline").summary
    assert summary["limits_held"]
    assert (summary["search"]["ended_by"], summary["search"]["best_start"]) == (
        "interrupt",
        "pulse rule",
    )


def test_if_highs_fails_the_closed_form_bounds_the_run(monkeypatch):
    monkeypatch.setattr(highs.LinearProgram, "solve", lambda *_: highs.LinearOutcome("Solve error"))
    with pytest.warns(fairocp.FairocpWarning, match="looser.*Solve error"):
        comparison = fairocp.compare(overloaded({"horizon": 2}), ["offline"])
    assert comparison["offline"].summary["limits_held"] and comparison["offline"].summary[
        "upper_bound"
    ] == pytest.approx(10 * (6 * 2 + 15 - 12), rel=1e-4)


def test_ipopt_solves_a_long_horizon_with_no_fairness_limit():
    settings = {
        "noise": 0,
        "horizon": 60,
        "fairness.threshold": float("inf"),
        "classes.elastic.demand": 3,
    }
    scenario = fairocp.load_scenario("light", {**settings, "offline.effort": 0.1})
    summary = fairocp.run(scenario, "offline").summary
    solves = [solve["status"] for start in summary["search"]["starts"] for solve in start["ipopt"]]
    assert solves == ["converged"] and summary["gap"] < 1e-4


@pytest.mark.parametrize(
    ("kind", "windows", "seed", "effort", "replayed"),
    [
        pytest.param("rate limits", 4, 11, 0.05, 87.406, id="a repair lowers a whole ramp"),
        pytest.param("levels", 6, 0, 0.2, 152.874, id="the beam ranks the best levels low"),
        pytest.param("levels", 6, 4, 0.5, 152.69, id="a pulse barely fits", marks=pytest.mark.slow),
    ],
)
def test_the_search_earns_what_scips_schedule_does(kind, windows, seed, effort, replayed):
    scenario = fairocp.load_scenario(small_case(kind, windows, seed), {"offline.effort": effort})
    result = fairocp.run(scenario, "offline")
    assert result.summary["limits_held"] and set(result.trajectory["status"][:-1]) == {"ok"}
    assert result.summary["objective"] >= 0.999 * replayed
