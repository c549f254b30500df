"""`[plant]`: the truth is what runs, and no controller knows it."""

import pickle

import numpy as np
import pytest
from cases import BALKING, LOGISTIC, WORST_CLASS, overloaded, whole

import fairocp

pytestmark = pytest.mark.filterwarnings("ignore::fairocp.FairocpWarning")
SHORT = {"horizon": 2, "noise": 0.2, "fairness.demand_floor": 0.06}
TRUTH = {
    "classes.elastic.price_sensitivity": 0.15,
    "classes.inelastic.demand": 6,
    "classes.inelastic.balking": BALKING["classes.inelastic.balking"],
    "service.max_rate": 4,
}
OTHERS = [
    {"name": name, "demand": 3, "price_sensitivity": slope, "initial_waiting": 10}
    for name, slope in zip("abc", (0.1, 0.02, 0), strict=True)
]
PRICES, ADMISSIONS = np.linspace(1, 9, 10), np.linspace(0.5, 0, 10)


def under_plant(keys):
    return {f"plant.{key}": value for key, value in keys.items()}


def replayed(scenario):
    return fairocp.replay(scenario, PRICES, ADMISSIONS).trajectory


@pytest.mark.parametrize("users", [overloaded, whole])
@pytest.mark.parametrize(
    "truth",
    [TRUTH, LOGISTIC, {"classes": OTHERS}, {"noise": 0, "service.critical_queue": 20}],
)
def test_the_plant_is_the_scenario_with_those_keys(users, truth):
    wrong = replayed(users({**SHORT, **under_plant(truth)}))
    assert wrong.equals(replayed(users({**SHORT, **truth})))
    assert not wrong.equals(replayed(users(SHORT)))


def test_the_limits_floor_does_not_follow_the_plants_service():
    idle = {"horizon": 2, "classes.elastic.demand": 0, "classes.inelastic.demand": 0}
    slower = replayed(overloaded({**idle, "plant.service.max_rate": 1}))
    assert slower["unfairness"].equals(replayed(overloaded(idle))["unfairness"])


@pytest.mark.parametrize("users", [overloaded, whole])
@pytest.mark.parametrize("policy", ["nominal", "robust", "lookahead", "tariff", "flat"])
def test_a_controller_decides_as_one_that_never_saw_the_plant(users, policy):
    settings = {**SHORT, "horizon": 1, "control.price_levels": [0, 2, 4]}
    blind = fairocp.make_controller(users(settings), policy)
    given = []

    class Spy:
        observes_classes = blind.observes_classes

        def __init__(self, scenario):
            given.append(scenario)

        def step(self, seen):
            assert seen.service_rate == 6
            return blind.step(seen)

    scenario = users({**settings, **under_plant(TRUTH)})
    ours, spied = (fairocp.run(scenario, one).trajectory for one in (policy, Spy))
    assert ours.equals(spied) and given == [users(settings)]


def test_offline_and_its_model_know_the_truth():
    truth = {"classes.elastic.price_sensitivity": 0.15, "service.max_rate": 4}
    wrong, right = (
        overloaded({**SHORT, "horizon": 1, **one}) for one in (under_plant(truth), truth)
    )
    ours, theirs = (fairocp.run(one, "offline").summary for one in (wrong, right))
    assert (ours["revenue"], ours["upper_bound"]) == (theirs["revenue"], theirs["upper_bound"])
    assert fairocp.build_offline_model(wrong).service.max_rate[0].value == 4


def test_users_change_in_mid_run_as_if_a_new_run_began_there():
    steady = {"horizon": 2, "fairness.demand_floor": 0.06}
    changing = replayed(overloaded({**steady, **under_plant(TRUTH), "plant.from_time": 0.7}))
    states = ["waiting_elastic", "waiting_inelastic", "queue"]
    before = replayed(overloaded(steady))[states][:5]
    assert changing[states][:5].equals(before)
    keys = "classes.elastic.initial_waiting", "classes.inelastic.initial_waiting", "initial.queue"
    start = dict(zip(keys, before.iloc[4], strict=True))
    rest = overloaded({**steady, **TRUTH, **start, "horizon": 1.2, "service.capacity": 99})
    after = fairocp.replay(rest, PRICES[4:], ADMISSIONS[4:]).trajectory[states]
    assert changing[states][4:].to_numpy() == pytest.approx(after.to_numpy())


def test_whole_users_change_in_mid_run():
    calm = {"horizon": 2, "classes.elastic.price_sensitivity": 0, "plant.from_time": 1}
    lost = replayed(whole({**calm, "plant.classes.elastic.price_sensitivity": 0.3}))["dropped"]
    assert not lost[:5].any() and lost[5] > 0


@pytest.mark.parametrize("users", [overloaded, whole])
def test_controllers_run_on_other_classes(users, tmp_path, undrawn):
    scenario = users({**SHORT, "plant.classes": OTHERS})
    comparison = fairocp.compare(scenario, ["surge", "robust"], seeds=2, jobs=1)
    assert list(comparison["robust"].classes.index) == ["a", "b", "c"]
    comparison.save(tmp_path)
    assert "The plant differs" in (tmp_path / "report.html").read_text()
    assert fairocp.load_result(tmp_path / "robust").scenario == scenario
    foreign = fairocp.make_controller(users(), "robust")
    assert len(fairocp.run(users({**SHORT, "classes": OTHERS}), foreign).classes) == 3
    for policy in ("nominal", fairocp.make_controller(scenario, "nominal")):
        with pytest.raises(fairocp.InputError, match="lacks a, b, c of plant.classes"):
            fairocp.run(scenario, policy)


def test_classes_are_matched_by_name():
    plain = overloaded({**SHORT, **WORST_CLASS})
    elastic, inelastic = plain.classes
    backwards = fairocp.load_scenario(plain, {"plant.classes": [inelastic, elastic]})
    ours, theirs = (fairocp.run(one, "nominal").trajectory for one in (backwards, plain))
    assert ours.equals(theirs)
    alone = overloaded({**SHORT, "plant.classes": [inelastic]})
    assert fairocp.run(alone, "nominal").summary["mean_price"] == 10
    rows = fairocp.run(alone, "robust").trajectory[1:-1]
    assert rows["least_waiting_inelastic"].to_numpy() == pytest.approx(rows["waiting_inelastic"])


def test_a_plant_is_frozen_saved_and_swept(tmp_path):
    def lenient(price):
        return price / 100

    keys = {**under_plant(TRUTH), "plant.classes.inelastic.dropout": lenient}
    scenario = overloaded({**SHORT, **keys, "plant.classes.inelastic.balking.midpoint": 9})
    assert scenario.plant["classes"]["inelastic"]["balking"]["steepness"] == 0.5
    assert hash(scenario) == hash(fairocp.load_scenario(scenario, {"name": "heavy"}))
    fairocp.run(scenario, "surge").save(tmp_path, formats=[])
    assert fairocp.load_scenario(tmp_path, {"plant.classes.inelastic.dropout": lenient}) == scenario
    undone = fairocp.load_scenario(scenario, dict.fromkeys(keys))
    assert undone == overloaded(SHORT) and undone.plant is None
    plain = overloaded({**SHORT, **under_plant(TRUTH)})
    assert pickle.loads(pickle.dumps(plain)) == plain
    table = fairocp.sweep(undone, {"plant.service.max_rate": [3, 6]}, ["surge"], jobs=1).table
    assert table["revenue"][0] < table["revenue"][1]
    assert table["revenue"][1] == fairocp.run(undone, "surge").summary["revenue"]


@pytest.mark.parametrize(
    ("keys", "words"),
    [
        ({"horizon": 3}, "plant.horizon: the plant cannot differ"),
        ({"control.decision_window": 1}, "plant.control.decision_window: the plant cannot"),
        ({"fairness.threshold": 1}, "plant.fairness.threshold: the plant cannot"),
        ({"service.rate": 1}, "plant.service.rate: unknown key"),
        ({"service.max_rate": 0}, "plant.service.max_rate: must be above 0"),
        ({"service": 3}, "plant.service: must be a table"),
        ({"classes.elastic.demand": -1}, "plant.classes.elastic.demand: must be"),
        ({"classes.elastic.demand": {"column": "a"}}, "plant.classes.elastic.demand names a col"),
        ({"classes.elastc.base_dropout": 1}, "plant.classes.elastc: the classes are elastic, in"),
        ({"classes.elastic.dropout": lambda price: -price}, "plant.classes.elastic.dropout"),
        ({"from_time": "noon"}, "plant.from_time: must be"),
        ({"from_time": 1, "classes": OTHERS}, "plant.classes: cannot change in mid-run"),
        ({"from_time": 1, "service.capacity": 20}, "plant.service.capacity: cannot change"),
        ({"from_time": 1, "noise": 0.1}, "offline .* cannot go with plant.from_time"),
    ],
)
def test_what_makes_no_sense_is_refused_by_name(keys, words):
    with pytest.raises(fairocp.InputError, match=words):
        fairocp.run(overloaded(under_plant(keys)), "offline")
