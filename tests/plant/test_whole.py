"""The plant for whole users, against queueing formulas, Ciw and the fluid."""

import math

import benchmark_events as network
import ciw
import numpy as np
import pytest
from cases import BACKLOG, LOGISTIC, OUTAGE, QUOTED, WORST_CLASS, whole
from scipy import stats

import fairocp
from fairocp.plant.whole import WholePlant
from fairocp.scenario.case import case_of

ROOM = {"users.gate": "room"}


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


def call_centre(horizon, step, price, **user):
    """Five agents of rate 1 and no waiting room behind the gate, which opens almost at once."""
    raw = {
        "horizon": horizon,
        "users": {"kind": "whole", "gate": "room"},
        "service": {"max_rate": 5, "critical_queue": 5, "capacity": 5},
        "fairness": {"threshold": 1, "window": 10},
        "control": {"decision_window": step, "price_max": 10, "admission_max": 240 / step},
        "classes": [{"name": "all", "base_dropout": 0.7, **user}],
    }
    case = case_of(fairocp.load_scenario(raw))
    controls = np.full((2, case.windows), [[price], [240 / step]])
    return WholePlant.replay(case, 0, *controls)


def test_the_room_gate_is_erlang_a():
    plant = call_centre(12_000, 1, 0, demand=5.5, price_sensitivity=0)
    present = np.arange(60)
    waiting = (present - 5).clip(0)
    chances = np.cumprod([1, *(5.5 / (np.minimum(present, 5) + 0.7 * waiting)[1:])])
    chances /= chances.sum()
    seen = np.bincount((plant.queue + plant.waiting[:, 0]).astype(int), minlength=60) / 12_001
    assert seen == pytest.approx(chances, abs=0.012) and plant.peak_queue == 5
    lost = plant.dropped.sum() / plant.arrived.sum()
    assert lost == pytest.approx(0.7 * chances @ waiting / 5.5, rel=0.04)


def test_ciw_sees_the_same_balking_and_reneging():
    """Ciw's users see the queue itself, so the backlog is posted often."""

    def balking(price, backlog):
        return price / 20 + 0.5 * backlog / (backlog + 2)

    horizon = 1500
    plant = call_centre(horizon, 0.05, 2, demand=8, balking=balking)
    network = ciw.create_network(
        arrival_distributions=[ciw.dists.Exponential(8)],
        service_distributions=[ciw.dists.Exponential(1)],
        number_of_servers=[5],
        reneging_time_distributions=[ciw.dists.Exponential(0.7)],
        baulking_functions=[lambda present, **_: balking(2, max(present - 5, 0))],
    )
    ciw.seed(0)
    simulation = ciw.Simulation(network)
    simulation.simulate_until_max_time(horizon)
    records = simulation.get_all_records()
    balked = plant.balked.sum()
    ours = {
        "baulk": balked,
        "renege": plant.dropped.sum() - balked,
        "service": plant.admitted.sum(),
    }
    theirs = {end: sum(one.record_type == end for one in records) for end in ours}
    assert ours == pytest.approx(theirs, rel=0.08)
    waited = sum(one.waiting_time for one in records if one.record_type != "baulk")
    assert plant.exposure.sum() == pytest.approx(waited, rel=0.08)


def test_each_user_pays_the_price_that_they_saw():
    """Nobody drops out or is admitted until the demand has ended, and then all are."""
    settings = {
        **QUOTED,
        "initial.price": 1.5,
        "control.admission_max": 200,
        "classes.elastic.base_dropout": 0,
        "classes.elastic.demand": [[6, 70], [6, 0]],
        "classes.inelastic.demand": 0,
    }
    prices, admissions = np.linspace(0, 10, 60), 200.0 * (np.arange(60) > 40)
    plant = WholePlant.replay(case_of(whole(settings, 10)), 0, prices, admissions)
    joined = (plant.arrived - plant.balked).sum(1)
    assert plant.balked.sum() > 20 and not plant.waiting[-1].any()
    assert plant.revenue[-1] == pytest.approx(500 * 1.5 + prices @ joined)


def test_a_room_gate_keeps_any_policy_within_the_capacity():
    scenario = whole({**ROOM, **QUOTED, **BACKLOG, "service.capacity": 15.5})
    wide_open, rationed, replayed = (
        fairocp.run(scenario, Constant(3, 1)),
        fairocp.run(scenario, Constant(5, 1, quota=1)),
        fairocp.replay(scenario, [3] * 60, [1] * 60),
    )
    assert wide_open.summary["max_queue"] == 15 and rationed.trajectory["admitted"].max() == 1
    assert replayed.trajectory.equals(wide_open.trajectory)
    assert rationed.trajectory["arrived"].equals(wide_open.trajectory["arrived"])


def test_a_fluid_is_told_that_it_has_no_gate():
    with pytest.warns(fairocp.FairocpWarning, match="users.gate .* is ignored"):
        fairocp.load_scenario("light", ROOM)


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
        ("users.gate", "open"),
    ],
)
def test_a_bad_value_is_named_in_one_line(key, value):
    with pytest.raises(fairocp.InputError, match=rf"^[^\n]*{key}[^\n]*$"):
        whole({"initial.queue": 0, key: value})
