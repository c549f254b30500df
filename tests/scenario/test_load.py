import math
import tomllib

import numpy as np
import pandas as pd
import pyomo.environ as pyo
import pytest
from pydantic import ValidationError

from fairocp.errors import InputError
from fairocp.model.behaviour import Behaviour
from fairocp.scenario.case import case_of, system_of
from fairocp.scenario.files import PRESETS, preset_text, to_toml
from fairocp.scenario.keys import parse_value
from fairocp.scenario.load import load_scenario

pytestmark = pytest.mark.filterwarnings("error")

LOGISTIC = {"kind": "logistic", "midpoint": 5, "steepness": 1.5, "ceiling": 0.6}


def with_dropout(dropout):
    return {"classes.elastic.price_sensitivity": None, "classes.elastic.dropout": dropout}


def crowd(size):
    return [{"name": f"c{i}", "demand": 1, "price_sensitivity": 0} for i in range(size)]


@pytest.mark.parametrize(
    ("name", "shape"),
    list(zip(PRESETS[:4], [(1000, 2), (1000, 2), (2500, 2), (3000, 3)], strict=True)),
)
def test_the_papers_presets_load(name, shape):
    scenario = load_scenario(name)
    case = case_of(scenario)
    assert (scenario.name, case.arrivals.shape) == (name, shape)
    assert (case.system.service_scale, case.system.capacity, case.system.threshold) == (6, 15, 0.3)
    assert case.system.fairness.demand_floor == pytest.approx(0.06)


def test_a_scenario_is_frozen():
    with pytest.raises(ValidationError, match="frozen"):
        load_scenario("light").horizon = 1


def test_overrides_reach_tables_and_classes_and_none_restores_a_default():
    changes = {
        "fairness.threshold": math.inf,
        "classes.elastic.demand": 2,
        "barrier.guard": False,
        "noise": None,
    }
    scenario = load_scenario("heavy", changes)
    assert (scenario.fairness.threshold, scenario.barrier.guard, scenario.noise) == (
        math.inf,
        False,
        0,
    )
    assert [user.demand for user in scenario.classes] == [2, 4]


def test_overrides_leave_their_source_alone():
    raw = tomllib.loads(preset_text("heavy"))
    first = load_scenario(raw, {"classes.elastic.demand": 1})
    second = load_scenario(first, {"classes.elastic.demand": 2})
    assert [raw["classes"][0]["demand"], first.classes[0].demand, second.classes[0].demand] == [
        7,
        1,
        2,
    ]


def test_overrides_may_be_numpy_values():
    changes = {
        "seed": np.int64(3),
        "horizon": np.float32(2),
        "classes.elastic.demand": np.array([[0, 1], [2, 3]]),
    }
    scenario = load_scenario("heavy", changes)
    assert (scenario.seed, scenario.windows, scenario.classes[0].demand) == (
        3,
        20,
        ((0, 1), (2, 3)),
    )


def test_a_class_name_may_hold_dots():
    changes = {
        "classes.elastic.name": "a",
        "classes.inelastic.name": "a.b",
        "classes.a.b.demand": 9,
    }
    assert [user.demand for user in load_scenario("heavy", changes).classes] == [7, 9]


@pytest.mark.parametrize("name", ["<b>", "=1+1", "$x", "👩‍💻 staff", "دانش‌آموز", "1\u00a0000"])
def test_names_stay_as_typed(name):
    assert load_scenario("heavy", {"classes.elastic.name": name}).classes[0].name == name


@pytest.mark.parametrize(
    ("text", "value"),
    [
        ("3", 3),
        ("0.25", 0.25),
        (".5", 0.5),
        ("1E-3", 0.001),
        ("inf", math.inf),
        ("False", False),
        (" None ", None),
        ("Worst class", "Worst class"),
        ('"none"', "none"),
        ("[[0, 1], [5, 2.5]]", [[0, 1], [5, 2.5]]),
        ('{ column = "Casual" }', {"column": "Casual"}),
        ("0,5", "0,5"),
    ],
)
def test_parse_value(text, value):
    assert (parse_value(text), type(parse_value(text))) == (value, type(value))


@pytest.mark.parametrize(
    "changes",
    [
        {},
        {
            "fairness.threshold": math.inf,
            "fairness.measure": "worst_class",
            "control.price_rate_limit": 1 / 3,
        },
        {**with_dropout(LOGISTIC), "classes.elastic.name": 'é "x"', "initial.price": 0},
        {"service.max_rate": {"rates": [6, 0, 1 / 7], "interval": 100}},
    ],
)
def test_toml_round_trip(tmp_path, changes):
    scenario = load_scenario("dynamic", changes)
    (tmp_path / "scenario.toml").write_text(to_toml(scenario), encoding="utf-8")
    assert load_scenario(tmp_path) == scenario == load_scenario(scenario, {"seed": 0})


def test_a_saved_scenario_holds_its_data():
    changes = {
        "horizon": 2,
        "noise": 0,
        "data.time": "t",
        "classes.elastic.demand": {"column": "n", "scale": 2},
    }
    scenario = load_scenario("heavy", changes, data=pd.DataFrame({"t": [0, 1], "n": [3, 5]}))
    again = load_scenario(tomllib.loads(to_toml(scenario)))
    assert case_of(again).arrivals[:, 0] == pytest.approx([6] * 10 + [10] * 10)


def test_a_saved_scenario_asks_for_its_python_function_again():
    def squared(price):
        return price**2 / 200

    saved = tomllib.loads(to_toml(load_scenario("heavy", with_dropout(squared))))
    with pytest.raises(InputError, match="'squared', which a file cannot hold"):
        system_of(load_scenario(saved)).behaviour.dropout(1.0)
    restored = load_scenario(saved, {"classes.elastic.dropout": squared})
    assert system_of(restored).behaviour.dropout(10.0).tolist() == [0.5, 0]


def test_logistic_dropout_is_the_same_for_numbers_and_expressions():
    user = load_scenario("heavy", with_dropout(LOGISTIC)).classes[0]
    model = pyo.ConcreteModel()
    model.price = pyo.Var(initialize=3.0)
    dropout = Behaviour([user]).laws[0].dropout
    assert pyo.value(dropout(model.price, 0.0)) == pytest.approx(dropout(3.0, 0.0))
    assert [
        dropout(0.0, 0.0),
        dropout(100.0, 0.0),
    ] == pytest.approx([0, 0.6])


@pytest.mark.parametrize(
    "function", [lambda price: min(price, 0.5), lambda price: 1 - math.exp(-price)]
)
def test_a_dropout_function_that_pyomo_cannot_trace_is_named(function):
    model = pyo.ConcreteModel()
    model.price = pyo.Var(initialize=3.0)
    with pytest.raises(
        InputError, match=r"^classes.elastic.dropout fails on a Pyomo expression.*max$"
    ):
        Behaviour(load_scenario("heavy", with_dropout(function)).classes).laws[0].dropout(
            model.price, 0.0
        )


@pytest.mark.parametrize(
    ("measure", "weights"),
    [
        ("aggregate", [[1 / 4, 1 / 4]]),
        ("worst_class", [[1 / 4, 0], [0, 1 / 0.06]]),
        (lambda arrivals, floor: [floor, arrivals[0]], [[0.06, 4]]),
    ],
)
def test_fairness_weights(measure, weights):
    system = system_of(load_scenario("heavy", {"fairness.measure": measure}))
    assert system.fairness.weights(np.array([4.0, 0.0])) == pytest.approx(np.array(weights))


@pytest.mark.parametrize(
    "measure", [lambda *_: [1, -1], lambda *_: [1], lambda *_: np.zeros((0, 2)), lambda: 1]
)
def test_a_bad_fairness_measure_is_refused(measure):
    with pytest.raises(InputError, match="^fairness.measure"):
        load_scenario("heavy", {"fairness.measure": measure})


@pytest.mark.parametrize(
    ("changes", "cause"),
    [
        ({"fairness.treshold": 0.2}, "fairness.treshold: unknown key; did you mean threshold?"),
        ({"fairness.treshold": None}, "fairness.treshold: unknown key"),
        ({"servise.capacity": 2}, "servise: unknown key; did you mean service?"),
        (
            {"classes.elastic.Demand": 2},
            "classes.elastic.Demand: unknown key; did you mean demand?",
        ),
        ({"classes.elastik.demand": 2}, "NAME is one of elastic, inelastic"),
        ({"a\nb": 2}, "unknown key"),
        ({"horizon.length": 2}, "horizon is a single value"),
        ({"service.capacity": None}, "service.capacity: missing"),
        ({"horizon": "100"}, "not '100'; leave out the quotation marks"),
        ({"horizon": True}, "horizon: must be a valid number"),
        ({"seed": 1.5}, "seed: must be a valid integer"),
        ({"barrier.form": "PAPER"}, "barrier.form: must be 'corrected' or 'paper'"),
        ({"fairness.measure": "worst"}, "fairness.measure: must be 'aggregate', 'worst_class' or"),
        ({"fairness.waiting_weight": -0.1}, "fairness.waiting_weight: must be greater than or"),
        ({"costs.unserved": -1}, "costs.unserved: must be greater than or equal to 0, not -1"),
        ({"fairness.threshold": math.nan}, "fairness.threshold: must be"),
        (
            {"classes.elastic.demand": -1},
            "classes.elastic.demand: must be greater than or equal to 0, not -1",
        ),
        (
            {"classes.elastic.demand": math.nan},
            "classes.elastic.demand: must be a finite number, not nan",
        ),
        (
            {"classes.elastic.demand": [[0, 1], [1, -2]]},
            "classes.elastic.demand[1][1]: must be greater",
        ),
        ({"classes.elastic.demand": [[2, 1], [1, 2]]}, "times must not fall, but 1 follows 2"),
        (
            {"classes.elastic.demand": [[0, 1], [2]]},
            "classes.elastic.demand[1]: must be a [time, rate] pair",
        ),
        (
            {"classes.elastic.demand": [4, 5]},
            "classes.elastic.demand[0]: must be a [time, rate] pair",
        ),
        (
            {"classes.elastic.demand": {"rates": [1], "interval": 5}},
            "up to time 5, short of horizon 100",
        ),
        ({"classes.elastic.demand": {"column": "n"}}, "there is no [data] table"),
        ({"service.max_rate": math.inf}, "service.max_rate: must be a finite number"),
        ({"service.max_rate": 0}, "service.max_rate: must be above 0 at some time"),
        ({"classes.elastic.price_sensitivity": 250}, "dropout rate of classes.elastic) is 250.1"),
        ({"classes.elastic.base_dropout": -0.1}, "classes.elastic.base_dropout: must be greater"),
        ({"classes.elastic.dropout": LOGISTIC}, "either price_sensitivity or dropout"),
        (with_dropout(lambda price: -price), "is -10 at price 10; a dropout rate must"),
        (with_dropout(lambda price: math.nan), "is nan at price"),
        (with_dropout(lambda price: 1 / (1 + price)), "classes.elastic.dropout falls at price 0"),
        (with_dropout(lambda price: 1 / price), "ZeroDivisionError"),
        ({"classes.elastic.name": "inelastic"}, "two classes are named 'inelastic'"),
        ({"classes.elastic.name": "a\nb"}, "classes[0].name: must be at most 200 printable"),
        ({"classes": crowd(1)[0]}, "[[classes]]"),
        ({"classes": []}, "classes: must have at least 1"),
        ({"horizon": 100.00001}, "horizon 100.00001 is no multiple of control.decision_window 0.1"),
        ({"horizon": 0.04}, "is no multiple"),
        ({"initial.queue": 16}, "initial.queue 16 is above service.capacity 15"),
        ({"initial.unfairness": 0.4}, "initial.unfairness 0.4 is above fairness.threshold 0.3"),
        ({"initial.price": 11}, "initial.price 11 is above control.price_max 10"),
        ({"initial.admission": 2}, "initial.admission 2 is above control.admission_max 1"),
        ({"control.price_min": 11}, "control.price_min 11 is above control.price_max 10"),
        ({"format_version": 3}, "upgrade fairocp"),
        ({"horizon": 1e9}, "horizon spans 10,000,000,000 decision windows; the limit is 1,000,000"),
        ({"fairness.window": 1e9}, "fairness.window spans"),
        ({"classes": crowd(201)}, "classes: must have at most 200"),
        ({"classes": crowd(21), "horizon": 1e5}, "over the limit of 20,000,000"),
        (
            {"classes": crowd(200), "fairness.measure": "worst_class"},
            "squared is over the limit of 20,000,000",
        ),
        ({"control.admission_max": 1e4}, "control.admission_max is 1000, and the limit is 250"),
    ],
)
def test_bad_input_gets_one_line_that_names_the_cause(changes, cause):
    with pytest.raises(InputError) as caught:
        load_scenario("heavy", changes)
    assert cause in str(caught.value)
    assert "\n" not in str(caught.value)
