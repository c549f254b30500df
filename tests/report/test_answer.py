import dataclasses

import numpy as np
import pytest
from cases import overloaded, whole

import fairocp
from fairocp.report import notes, page, text
from fairocp.results.comparison import as_tables


def said(comparison):
    return " ".join(notes.answer_of_a_comparison(as_tables(comparison)))


@pytest.fixture(scope="module")
def comparison():
    return fairocp.compare(overloaded(), ["surge", "robust", "offline"])


def test_the_answer_names_who_held_what_each_earned_and_what_users_paid(comparison):
    words, robust = said(comparison), comparison["robust"].summary
    assert words.startswith("robust and offline held the capacity and the fairness limit.")
    assert "surge broke the fairness limit." in words and "of the optimum" in words
    share = robust["revenue"] / comparison["offline"].summary["revenue"]
    assert f"robust {text.number(robust['revenue'])} ({share:.1%})" in words
    elastic = robust["classes"]["elastic"]
    wait, dropped = text.number(elastic["mean_wait"], 3), elastic["dropped_share"]
    paid = f"waited {wait} units of time on average, and {dropped:.1%} dropped out"
    assert f"Under robust, “elastic” users {paid}" in words


def test_a_policy_that_broke_a_limit_is_not_said_to_hold_it(comparison):
    words = said(dataclasses.replace(comparison, results={"surge": comparison["surge"]}))
    assert words.startswith("No policy held") and "optimum" not in words


def test_the_fluid_reference_is_not_ranked_among_whole_users():
    words = said(fairocp.compare(whole({"horizon": 2}), ["robust", "offline"], seeds=2, jobs=1))
    assert "Mean revenue, with its share of the fluid model's" in words
    assert "prove nothing" in words and "Under offline" not in words


def test_a_strip_draws_each_window_of_a_pulsing_run(comparison):
    scenario = comparison.scenario
    pulsing = 1.0 * (np.arange(scenario.windows) % 6 == 5)
    table = fairocp.replay(scenario, 10 * pulsing, 0.1 * pulsing).trajectory
    price = page.strip_of(scenario, table).lanes[0]
    points = [tuple(map(float, point.split(","))) for point in price.points.split()]
    at_the_top = [place / page.WINDOW_WIDTH for place, height in points if height == price.top]
    assert at_the_top[:4] == [5, 6, 11, 12]
    assert page.strip_of(scenario, comparison["surge"].trajectory) is None


def test_a_strip_tells_the_time_by_the_calendar():
    scenario = overloaded({"calendar": {"start": "2025-06-02T08:00", "unit_seconds": 3600}})
    pulsing = 1.0 * (np.arange(scenario.windows) % 6 == 5)
    found = page.strip_of(scenario, fairocp.replay(scenario, 10 * pulsing, pulsing).trajectory)
    assert [label for _, label in found.ticks] == [f"Mon 02, {hour:02}:00" for hour in (8, 12, 16)]
