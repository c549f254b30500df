"""Balking and the price that users saw, in the summary, the files, the page and the plots."""

import math

import numpy as np
import pytest
from cases import QUOTED, overloaded

import fairocp

EMPTY = {"horizon": 4, "noise": 0, "control.decision_window": 0.5}
TENTH = {"classes.elastic.balking": lambda price: 0.01 * price}
"""At the top price."""


class Cycle:
    def __init__(self, *controls):
        self.controls = controls

    def step(self, observation):
        return fairocp.Decision(*self.controls[round(2 * observation.time) % len(self.controls)])


def test_those_who_balk_are_counted_saved_and_shown(tmp_path):
    scenario = fairocp.load_scenario("heavy", {**EMPTY, **TENTH})
    comparison = fairocp.compare(scenario, {"top": Cycle((10, 0.5))})
    result = comparison["top"]
    assert result.classes["balked_share"].tolist() == pytest.approx([0.1, 0])
    assert result.trajectory["balked_elastic"][:-1].tolist() == pytest.approx([0.7 * 0.5] * 8)
    panel = next(one for one in comparison.plot().axes if "balking" in one.get_ylabel())
    assert panel.lines[0].get_ydata() == pytest.approx(0.7)

    page = (comparison.save(tmp_path, []) / "report.html").read_text(encoding="utf-8")
    dropped = result.classes.loc["elastic", "dropped_share"] - 0.1
    assert f"10.0% balked, and {dropped:.1%} dropped out" in page
    assert "<th>lost by balking</th>" in page and f"<td>{0.7 / 11:.1%}</td>" in page
    loaded = fairocp.load_result(tmp_path / "top")
    assert loaded.trajectory.equals(result.trajectory) and loaded.classes.equals(result.classes)


@pytest.mark.parametrize("charge", ["at_admission", "quoted"])
def test_the_report_says_when_users_pay_much_more_than_they_saw(charge):
    settings = {**EMPTY, **TENTH, "classes.elastic.price_sensitivity": 0, "control.charge": charge}
    policies = {"bait": Cycle((0, 0), (10, 1)), "plain": Cycle((10, 1))}
    comparison = fairocp.compare(fairocp.load_scenario("heavy", settings), policies)
    assert comparison["bait"].summary["seen_price"] == pytest.approx(10 * 10.3 / (10.3 + 11))
    for page in (comparison._repr_html_(), comparison["bait"]._repr_html_()):
        said = "10.0 against 4.84 under bait." in page and "control.charge" in page
        assert said == (charge == "at_admission")


@pytest.mark.slow
def test_a_sweep_takes_the_new_keys_and_functions_to_its_workers():
    def fearful(price, backlog):
        return backlog / (backlog + 100)

    vary = {
        "classes.elastic.balking": [None, fearful],
        "classes.inelastic.backlog_sensitivity": [0, 0.001],
    }
    scenario = overloaded({"horizon": 1, "fairness.threshold": math.inf})
    table = fairocp.sweep(scenario, vary, ["flat"], jobs=2).table
    last = fairocp.load_scenario(scenario, {key: values[1] for key, values in vary.items()})
    alone = fairocp.run(last, "flat").classes.loc["elastic", "balked_share"]
    assert table["revenue"].nunique() == 4
    assert np.isnan(table["balked_share_elastic"][0]) and table["balked_share_elastic"][3] == alone


def test_many_seeds_have_a_band_of_balking_and_a_gain_with_its_interval():
    scenario = overloaded({**QUOTED, "horizon": 1, "noise": 0.1})
    comparison = fairocp.compare(scenario, {"flat": "flat", "free": Cycle((0, 0))}, seeds=3, jobs=1)
    panel = next(one for one in comparison.plot().axes if "balking" in one.get_ylabel())
    assert len(panel.collections) == 2
    flat = comparison.table.loc["flat"]
    assert f"loses {flat['revenue']:.3g} ± {flat['revenue_ci95']:#.2g}" in comparison._repr_html_()
