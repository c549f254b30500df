import pandas as pd
import pytest
from cases import observation, overloaded

import fairocp

NOISY = {"horizon": 8, "noise": 0.15, "control.price_hold": 1}
DATED = {"calendar": {"start": "2024-03-31T00:00", "unit_seconds": 3600, "zone": "Europe/Paris"}}


@pytest.fixture(scope="module")
def result():
    return fairocp.run(overloaded({**NOISY, **DATED}), "tariff")


def test_it_posts_offlines_prices_for_the_expected_demand_whatever_the_seed(result):
    expected = fairocp.run(overloaded({**NOISY, "noise": 0}), "offline").trajectory
    tariff = result.tariff
    assert tariff["price"].tolist() == expected.set_index("t")["price"][tariff["start"]].tolist()
    assert tariff["start"].tolist() == [0, *tariff["end"][:-1]] and tariff["end"].iloc[-1] == 8
    other = fairocp.run(overloaded({**NOISY, **DATED, "seed": 5}), "tariff")
    assert other.tariff.equals(tariff) and other.summary["revenue"] != result.summary["revenue"]
    assert (result.trajectory["price"] <= expected["price"])[:-1].all()


def test_it_holds_the_limits_where_the_bare_schedule_does_not():
    controller = fairocp.make_controller(overloaded(NOISY), "tariff")
    schedule = fairocp.run(overloaded({**NOISY, "noise": 0}), "offline").trajectory[:-1]
    for seed in range(5):
        scenario = overloaded({**NOISY, "seed": seed})
        bare = fairocp.replay(scenario, schedule["price"], schedule["admission"]).summary
        steered = fairocp.run(scenario, controller).summary
        assert steered["limits_held"] and not bare["limits_held"]
        assert steered["revenue"] >= 0.85 * bare["revenue"]


def test_its_folder_has_the_tariff_with_dates(result, tmp_path):
    printed = pd.read_csv(result.save(tmp_path, []) / "tariff.csv")
    assert printed["price"].tolist() == pytest.approx(result.tariff["price"].tolist())
    # The clocks go forward on that night.
    assert printed["end_timestamp"].iloc[-1] == "2024-03-31 09:00:00+02:00"
    loaded = fairocp.load_result(tmp_path)
    assert loaded.tariff.equals(result.tariff) and loaded.trajectory.equals(result.trajectory)
    assert loaded.trajectory["timestamp"].iloc[0] == pd.Timestamp("2024-03-31T00:00+01:00")
    fairocp.run(overloaded(NOISY), "surge").save(tmp_path, [])
    assert not (tmp_path / "tariff.csv").exists()


def test_it_runs_only_when_named_and_only_to_its_horizon():
    scenario = overloaded({"horizon": 1})
    assert "tariff" not in fairocp.compare(scenario).results
    with pytest.raises(fairocp.InputError, match="past the tariff's horizon"):
        fairocp.make_controller(scenario, "tariff").step(observation(time=1))


def test_the_report_says_what_posting_costs(tmp_path, undrawn):
    scenario = overloaded({"horizon": 4, "control.price_hold": 2})
    comparison = fairocp.compare(scenario, ["tariff"], free_optimum=True)
    free = comparison.free_optimum.summary["revenue"]
    share = 1 - comparison["tariff"].summary["revenue"] / free
    page = (comparison.save(tmp_path, []) / "report.html").read_text(encoding="utf-8")
    assert share > 0.2 and f"or {share:.1%}." in page and "The prices that tariff posts" in page
    assert fairocp.load_result(tmp_path / "free-optimum").scenario.control.price_hold is None


@pytest.mark.filterwarnings("ignore::fairocp.FairocpWarning")
@pytest.mark.parametrize("settings", [{"noise": 0.5}, {"users.kind": "whole"}], ids=str)
def test_every_step_under_the_tariff_is_marked_and_no_other(settings):
    result = fairocp.run(overloaded({**NOISY, **settings}), "tariff")
    rows, tariff = result.trajectory[:-1], result.tariff
    posted = tariff["price"].to_numpy()[tariff["start"].searchsorted(rows["t"], "right") - 1]
    under = rows["price"] < posted - 1e-6
    assert under[rows["t"] % 1 > 0].any()
    assert (under == (rows["status"] == "price_cut")).all()
