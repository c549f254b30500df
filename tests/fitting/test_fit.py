"""The fit against known truths: our own plant, a SimPy service, lifelines and closed forms."""

import json
import warnings
from dataclasses import replace

import numpy as np
import pandas as pd
import pytest
import recovery
import service
from scipy import stats

import fairocp
from fairocp.fitting.plots import kaplan_meier

HUB = service.SERVICES["hub"]
pytestmark = pytest.mark.filterwarnings("ignore::fairocp.FairocpWarning")


@pytest.fixture(scope="module")
def log():
    return service.trial_log(HUB, days=8)


@pytest.fixture(scope="module")
def fit(log):
    return fairocp.fit(log, HUB.rules)


def balked_share(scenario, price):
    """Of a fluid, at a constant price."""
    fluid = {"users.kind": "fluid", "users.gate": "quota", "control.decision_window": 1}
    day = fairocp.load_scenario(scenario, fluid | {"horizon": 24, "control.admission_max": 1})
    classes = fairocp.replay(day, [price] * 24, [1] * 24).classes
    return np.average(classes["balked_share"], weights=classes["users"])


def true_share(price):
    users = [group.rate(np.arange(24)).sum() for group in HUB.groups]
    shares = [stats.lognorm.cdf(price, group.pays_spread, scale=group.pays) for group in HUB.groups]
    return np.average(shares, weights=users)


def said(fit, words):
    return any(words in line for line in fit.warnings)


@pytest.mark.parametrize("case", ["paying on admission", "quoted"])
def test_the_intervals_hold_our_plants_constants(case):
    table = pd.concat(recovery.recover(*recovery.CASES[case], seed) for seed in range(2))
    assert len(table) >= 20 and table["held"].mean() >= 0.85
    assert (table["high"] - table["low"]).div(table["truth"]).median() < 0.25


@pytest.mark.slow
@pytest.mark.parametrize("case", list(recovery.CASES)[2:])
def test_so_they_do_for_hidden_classes_and_a_backlog_cost(case):
    table = pd.concat(recovery.recover(*recovery.CASES[case], seed) for seed in range(2))
    assert (table["classes"] == 2).all() and table["held"].mean() >= 0.85
    assert "no labels" in case or "classes.class 1.balking.backlog_cost" in table.index


def test_a_service_that_is_not_our_model_is_predicted(fit):
    estimate = fit.table["estimate"]
    assert fit.trusted and fit.warnings == []
    assert estimate["service.capacity"] == HUB.capacity
    assert estimate["service.critical_queue"] == HUB.servers
    assert estimate["service.max_rate"] == pytest.approx(HUB.servers / HUB.work.mean, rel=0.02)
    for price in (4, 9, 13, 17):
        assert balked_share(fit.scenario, price) == pytest.approx(true_share(price), abs=0.04)
    for user, group in zip(fit.scenario.classes, HUB.groups, strict=True):
        error = np.array(user.demand.rates) / group.rate(24 + np.arange(168)) - 1
        assert np.sqrt(np.mean(error**2)) < 0.15  # A week's raw counts err by 0.3.


def test_the_scenario_is_the_week_after_the_log(fit):
    scenario = fit.scenario
    assert (scenario.calendar.start, scenario.horizon) == ("2024-09-10T00:00:00", 168)
    assert (scenario.users.kind, scenario.users.gate) == ("whole", "room")
    assert scenario.control.charge == "quoted"
    assert [user.name for user in scenario.classes] == ["driver", "van"]
    assert fit.table.loc["control.price_max"].tolist()[::3] == [HUB.price_max, "given"]


def test_hidden_classes_predict_the_balking_and_are_cautious_beyond_it(log):
    fit = fairocp.fit(log.drop(columns="class"), HUB.rules)
    assert len(fit.scenario.classes) >= 2
    for price in (4, 9, 13):
        assert balked_share(fit.scenario, price) == pytest.approx(true_share(price), abs=0.04)
    assert balked_share(fit.scenario, 24) > true_share(24) - 0.04


def test_one_class_without_labels_stays_one():
    alone = recovery.quoted(72) | {"classes": recovery.quoted(72)["classes"][:1]}
    assert (recovery.recover(alone, False, 0)["classes"] == 1).all()


@pytest.mark.slow
def test_patience_is_that_of_lifelines():
    import lifelines

    log = fairocp.example_log(days=3)
    table, end = fairocp.fit(log).table, log[["arrived", "left"]].max().max()
    for name, users in log[log["outcome"] != "balked"].groupby("class"):
        waits = ((users["left"].fillna(end) - users["arrived"]) / pd.Timedelta("1h")).to_numpy()
        gave_up = (users["outcome"] == "abandoned").to_numpy()
        theirs = lifelines.ExponentialFitter().fit(waits, gave_up).summary.iloc[0]
        ours = table.loc[f"classes.{name}.base_dropout"]
        assert ours["estimate"] == pytest.approx(1 / theirs["coef"], rel=1e-3)
        error = (ours["high"] - ours["low"]) / (2 * 1.96 * ours["estimate"])
        assert error == pytest.approx(theirs["se(coef)"] / theirs["coef"], rel=0.1)
        times, staying = kaplan_meier(waits, gave_up)
        curve = lifelines.KaplanMeierFitter().fit(waits, gave_up)
        assert staying == pytest.approx(curve.survival_function_at_times(times).to_numpy())


def test_draws_spread_as_the_intervals_say(fit):
    drawn = fit.draws(60)
    midpoints = [one.classes[0].balking.midpoint for one in drawn]
    demands = [np.mean(one.classes[1].demand.rates) for one in drawn]
    for values, key in ((midpoints, "driver.balking.midpoint"), (demands, "van.demand")):
        row = fit.table.loc[f"classes.{key}"]
        assert 3.92 * np.std(values) == pytest.approx(row["high"] - row["low"], rel=0.3)
        assert row["low"] < np.mean(values) < row["high"]
    assert {one.control for one in drawn} == {fit.scenario.control}


@pytest.mark.slow
def test_a_change_in_the_last_quarter_breaks_the_trust(log):
    poorer = service.trial_log(HUB.paying(0.6), days=4)
    late = pd.Timestamp("2024-09-05")
    fit = fairocp.fit(pd.concat([log[log["arrived"] < late], poorer[poorer["arrived"] >= late]]))
    assert not fit.trusted and "cannot be trusted" in fit.verdict[0]
    assert fit.check["agrees"][["arrivals", "revenue", "lost_share"]].tolist() == [1, 0, 0]


class ByQueue:
    def step(self, seen):
        return fairocp.Decision(price=4 + seen.queue // 3, admission=0)


@pytest.mark.parametrize(
    ("controller", "words"),
    [
        (service.Posted(lambda time: 10.0), "post one of these prices at random: 6, 8, 10, 13"),
        (service.Posted(lambda time: 6.0 + 6 * (8 <= time % 24 < 18)), "followed the hour"),
        (service.Posted(lambda time: 6.0 + 6 * (time > 30)), "changed only 1 time"),
        (ByQueue(), "followed the queue"),
    ],
)
def test_prices_that_were_not_random_leave_the_curve_assumed(controller, words):
    log = service.simulate(HUB, controller, 54, seed=0).log
    fit = fairocp.fit(log)
    assert said(fit, words) and not fit.trusted
    assert fit.table["source"]["classes.driver.balking.steepness"] == "assumed"
    control = fit.scenario.control
    assert 0.75 * log["price"].min() < control.price_min < log["price"].min()
    assert log["price"].max() < control.price_max < 1.3 * log["price"].max()


def test_a_log_without_those_who_balked_is_found_out(log):
    fit = fairocp.fit(log[log["outcome"] != "balked"])
    assert said(fit, "lacks those who balked") and not fit.trusted
    assert fit.table["source"]["classes.driver.balking.ceiling"] == "assumed"


@pytest.mark.slow
def test_a_capacity_that_was_never_reached_is_assumed():
    fit = fairocp.fit(service.trial_log(replace(HUB, servers=12, capacity=5000), days=2))
    assert said(fit, "never reaches the capacity")
    assert fit.table["source"]["service.capacity"] == "assumed"
    assert fit.table.loc["service.critical_queue"].tolist()[::3] == [12, "fitted"]


@pytest.mark.slow
def test_the_saved_files_hold_the_fit(log, tmp_path):
    marked_up = log.assign(**{"class": log["class"].replace("van", "<b>$van$")})[:2500]
    fit = fairocp.fit(marked_up, {"horizon": 6})
    folder = fit.save(tmp_path)
    assert fairocp.load_scenario(folder) == fit.scenario
    assert fairocp.run(folder, "surge").summary["revenue"] > 0
    assert "# assumed: fairness.threshold" in (folder / "scenario.toml").read_text()
    constants = json.loads((folder / "fit.json").read_text())["constants"]
    assert constants["service.max_rate"] == pytest.approx(dict(fit.table.loc["service.max_rate"]))
    page = (folder / "report.html").read_text(encoding="utf-8")
    assert page.index("be trusted") < page.index("<table") and "<b>$van" not in page


@pytest.mark.slow
def test_a_burst_is_not_taken_for_a_weekly_pattern():
    random = np.random.default_rng(0)
    counts = random.poisson(random.gamma(2, 2, 168 * 3))
    times = np.arange(168 * 3).repeat(counts) + random.random(counts.sum())
    log = pd.DataFrame({"arrived": times, "left": times, "outcome": "admitted"})
    assert np.std(fairocp.fit(log).scenario.classes[0].demand.rates) < 0.5  # The counts' is 2.


def test_a_class_can_be_renamed_and_overruled(log):
    fit = fairocp.fit(log[:900], {"classes.van.base_dropout": 7, "classes.van.name": "lorry"})
    assert fit.table.loc["classes.lorry.base_dropout"].tolist()[::3] == [7, "given"]
    assert [one.classes[1].base_dropout for one in fit.draws(2)] == [7, 7]


def test_warnings_are_also_raised(log):
    with warnings.catch_warnings(record=True) as caught:
        warnings.simplefilter("always")
        fit = fairocp.fit(log[:300])
    assert [str(one.message) for one in caught] == fit.warnings != []
