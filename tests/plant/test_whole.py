"""The plant for whole users, against queueing formulas, Ciw and the fluid."""

import math

import benchmark_events as network
import numpy as np
import pytest
from cases import LOGISTIC, OUTAGE, WORST_CLASS, whole
from scipy import stats

import fairocp


class Constant:
    def __init__(self, *controls, quota=None):
        self.decision = fairocp.Decision(*controls, quota=quota)

    def step(self, seen):
        return self.decision


def test_the_queues_are_those_of_m_m_infinity_and_of_m_m_c():
    raw = {
        "horizon": 30_000,
        "users": {"kind": "whole"},
        "service": {"max_rate": 3, "critical_queue": 3, "capacity": 1000},
        "fairness": {"threshold": 1, "window": 10},
        "control": {"decision_window": 5, "price_max": 10},
        "classes": [{"name": "all", "price_sensitivity": 0.1, "demand": 3}],
    }
    result = fairocp.replay(raw, [2.5] * 6000, [0.5] * 6000)
    rows = result.trajectory
    seen = np.bincount(rows["waiting_all"].astype(int), minlength=10)[:10] / len(rows)
    assert seen == pytest.approx(stats.poisson.pmf(range(10), 3 / 0.75), abs=0.015)
    assert result.summary["mean_wait"] == pytest.approx(1 / 0.75, rel=0.015)
    # Two thirds are admitted, so three servers of rate 1 have the load 2.
    erlang = [2**n / math.factorial(min(n, 3)) / 3 ** max(n - 3, 0) / 9 for n in range(10)]
    seen = np.bincount(rows["queue"].astype(int))[:10] / len(rows)
    assert seen == pytest.approx(erlang, abs=0.015)


def test_ciw_sees_the_same_system():
    horizon = 150
    ours, theirs = network.ours(horizon), network.theirs(horizon).get_all_records()
    waits = [record.service_time for record in theirs if record.node == 1]
    stays = [record.exit_date - record.arrival_date for record in theirs if record.node == 2]
    admitted = sum(record.destination == 2 for record in theirs)
    assert ours.summary["mean_wait"] == pytest.approx(np.mean(waits), rel=0.03)
    assert ours.trajectory["admitted"].sum() == pytest.approx(admitted, rel=0.03)
    assert ours.trajectory["queue"].mean() == pytest.approx(sum(stays) / horizon, rel=0.06)


@pytest.mark.parametrize(
    "settings",
    [{"fairness.window": 0.5, "initial.unfairness": 0.2}, {**LOGISTIC, **WORST_CLASS}],
    ids=str,
)
def test_it_tends_to_the_fluid_as_the_scale_grows(settings):
    prices, admissions = np.random.default_rng(0).random((2, 60)) * [[10], [0.4]]
    columns = ["waiting_elastic", "waiting_inelastic", "queue", "unfairness", "revenue"]

    def error(scale):
        counted, fluid = (
            fairocp.replay(whole({**settings, "users.kind": kind}, scale), prices, admissions)
            for kind in ("whole", "fluid")
        )
        exact = fluid.trajectory[columns]
        return (abs(counted.trajectory[columns] - exact).max() / exact.max()).max()

    assert error(1000) < min(0.04, error(10) / 4)


def test_all_policies_meet_the_same_arrivals_and_a_seed_repeats():
    scenario = whole({"noise": 0.2, **OUTAGE})
    runs = [fairocp.run(scenario, one).trajectory for one in ("surge", "robust", "robust")]
    assert runs[0]["arrived"].equals(runs[1]["arrived"]) and runs[1].equals(runs[2])
    other = fairocp.run(fairocp.load_scenario(scenario, {"seed": 1}), "surge").trajectory
    assert not other["arrived"].equals(runs[0]["arrived"])


def test_users_are_conserved_and_the_quota_is_kept():
    result = fairocp.run(whole(), Constant(3, 1, quota=2))
    rows = result.trajectory
    change = (rows["waiting_elastic"] + rows["waiting_inelastic"]).diff().shift(-1)
    assert change.equals(rows["arrived"] - rows["admitted"] - rows["dropped"])
    assert rows["admitted"].max() == 2 and result.summary["revenue"] == 3 * rows["admitted"].sum()
    assert result.classes["users"].sum() == 50 + rows["arrived"].sum()
    counted = rows["dropped"].rolling(10, min_periods=1).sum().shift(fill_value=0) / (11 * 2)
    assert rows["unfairness"].tolist() == pytest.approx(counted.tolist())
    assert result.summary["share_over_threshold"] == pytest.approx((counted[1:] > 0.3).mean())


def test_a_run_survives_its_folder(tmp_path):
    for policy in ("surge", "robust"):
        result = fairocp.run(whole(), policy)
        assert fairocp.load_result(result.save(tmp_path, [])).trajectory.equals(result.trajectory)


def test_too_many_events_are_refused_at_once():
    with pytest.raises(fairocp.InputError, match='events.*users.kind = "fluid"'):
        fairocp.compare(whole(scale=10**9))


def test_a_fluid_takes_no_quota():
    with pytest.raises(fairocp.InputError, match="quota, which needs users.kind"):
        fairocp.run("light", Constant(3, 1, quota=2))


@pytest.mark.parametrize(
    ("key", "value"),
    [
        ("initial.queue", 2.5),
        ("classes.elastic.initial_waiting", 0.5),
        ("service.capacity", 0.9),
        ("users.risk", 0),
        ("users.risk", 1),
        ("users.kind", "discrete"),
    ],
)
def test_a_bad_value_is_named_in_one_line(key, value):
    with pytest.raises(fairocp.InputError, match=rf"^[^\n]*{key}[^\n]*$"):
        whole({"initial.queue": 0, key: value})
