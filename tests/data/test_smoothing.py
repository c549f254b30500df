"""Whole users get an expected rate from a log, and a fluid its counts."""

import numpy as np
import pandas as pd
import pytest

import fairocp


def loaded(times, kind, **more):
    raw = {
        "horizon": 200,
        "service": {"max_rate": 2.7, "critical_queue": 8, "capacity": 8},
        "fairness": {"threshold": 0.25, "window": 60},
        "control": {"decision_window": 1, "price_max": 5},
        "users": {"kind": kind},
        "data": {"time": "t", "time_format": "model", "start": 0, "layout": "log"},
        "classes": [{"name": "a", "price_sensitivity": 0.1, "demand": {"column": "*"}}],
    }
    return fairocp.load_scenario(raw | more, data=pd.DataFrame({"t": times}))


@pytest.mark.parametrize(
    ("truth", "error"),
    [
        (np.full(200, 2.0), 0.1),
        (3 + 2 * np.sin(np.arange(200) / 15), 0.17),
        (np.repeat([40.0, 400.0], 100), 0.1),
    ],
)
def test_the_rate_is_nearer_the_truth_than_the_counts(truth, error):
    random = np.random.default_rng(0)
    counts = random.poisson(truth)
    times = np.arange(200).repeat(counts) + random.random(counts.sum())
    scenario = loaded(times, "whole")
    rates = np.array(scenario.classes[0].demand.rates)
    assert rates.sum() == pytest.approx(counts.sum())
    assert np.mean(abs(rates / truth - 1)) < min(error, np.mean(abs(counts / truth - 1)))
    assert "smoothed" in scenario.data_read[-1]
    assert loaded(times, "fluid").classes[0].demand.rates == tuple(counts)


def test_the_history_knows_nothing_of_the_horizon():
    past = np.linspace(-100, 0, 200, endpoint=False)
    histories = [
        loaded(np.append(past, np.linspace(0, 200, count)), "whole", lookahead={"period": 20})
        for count in (400, 4000)
    ]
    assert histories[0].lookahead.history == histories[1].lookahead.history is not None
