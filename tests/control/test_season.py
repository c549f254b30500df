"""`lookahead.period`."""

import numpy as np
import pandas as pd
import pytest

import fairocp
from fairocp.control.forecast import Season
from fairocp.scenario.schema import Lookahead

DAY = [5, 5, 5, 40, 160, 160, 20, 5]


def scenario(counts, **lookahead):
    """Days of eight hours, of which the third is run."""
    times = pd.date_range("2024-03-04", periods=len(counts), freq="h")
    raw = {
        "horizon": 8,
        "service": {"max_rate": 60, "critical_queue": 30, "capacity": 90},
        "fairness": {"threshold": 0.1, "window": 3},
        "control": {"decision_window": 0.5, "price_max": 10},
        "lookahead": lookahead,
        "data": {"time": "time", "time_unit": "1h", "start": "2024-03-04 16:00"},
        "classes": [{"name": "all", "price_sensitivity": 0.05, "demand": {"column": "count"}}],
    }
    return fairocp.load_scenario(raw, data=pd.DataFrame({"time": times, "count": counts}))


def test_a_season_that_repeats_is_forecast_exactly():
    season = Season(Lookahead(period=8, history={"rates": DAY * 2, "interval": 1}), step=1)
    for rate in DAY[:3]:
        season.see(rate)
    assert season.ahead(20) == pytest.approx((DAY * 3)[2:22])


def test_without_a_history_it_learns_the_season_in_the_run():
    season = Season(Lookahead(period=8), step=1)
    season.see(DAY[0])
    assert np.isnan(season.ahead(8)[1:]).all()
    for rate in DAY[1:]:
        season.see(rate)
    assert season.ahead(9)[1:] == pytest.approx(DAY)


def test_the_history_is_the_rows_before_the_start_and_no_later_one():
    loaded = scenario(DAY * 2 + [7] * 16, period=8)
    assert loaded.lookahead.history.rates == pytest.approx(np.repeat(DAY * 2, 2))


def test_it_beats_persistence_and_repeats_from_its_folder(tmp_path):
    seasonal = fairocp.run(scenario(DAY * 3, period=8), "lookahead")
    persistent = fairocp.run(scenario(DAY * 3), "lookahead")
    assert seasonal.summary["revenue"] > 1.01 * persistent.summary["revenue"]
    again = fairocp.run(seasonal.save(tmp_path, []), "lookahead")
    assert again.trajectory.equals(seasonal.trajectory)


def test_a_period_longer_than_the_history_is_named():
    with pytest.warns(fairocp.FairocpWarning, match=r"lookahead\.period 24 .* 16 units"):
        scenario(DAY * 3, period=24)
