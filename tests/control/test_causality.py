"""Change anything after a time, and no decision before it changes."""

from functools import cache

import pytest
from cases import overloaded

import fairocp

CHANGE = 3
PRESENT = {"service.max_rate": 6, "classes.elastic.demand": 7, "classes.inelastic.demand": 4}


def early_decisions(policy, futures, more=None):
    profiles = {
        key: [[CHANGE, now], [CHANGE, futures.get(key, now)]] for key, now in PRESENT.items()
    }
    settings = {
        "horizon": futures.get("horizon", 4),
        "noise": 0.1,
        "fairness.demand_floor": 0.06,
        "robust.arrivals_error": 0.1,
        "lookahead.horizon": None,
        "lookahead.replan": None,
    }
    rows = fairocp.run(overloaded({**settings, **profiles, **(more or {})}), policy).trajectory
    return rows.loc[rows["t"] < CHANGE, ["price", "admission", "status"]]


@cache
def with_no_change(policy):
    return early_decisions(policy, {})


@pytest.mark.parametrize("policy", ["surge", "nominal", "robust", "lookahead"])
@pytest.mark.parametrize(
    "futures",
    [
        {"service.max_rate": 600},
        {"service.max_rate": 0, "horizon": 6},
        {"classes.elastic.demand": 70, "classes.inelastic.demand": 0},
    ],
    ids=str,
)
def test_the_future_changes_no_earlier_decision(policy, futures):
    assert early_decisions(policy, futures).equals(with_no_change(policy))


@pytest.mark.parametrize("policy", ["robust", "lookahead"])
def test_nor_does_it_with_a_hold_or_a_season(policy):
    more = {"control.price_hold": 0.8, "lookahead.period": 1}
    futures = {"service.max_rate": 1, "classes.elastic.demand": 70, "horizon": 6}
    assert early_decisions(policy, futures, more).equals(early_decisions(policy, {}, more))
