import pytest
from cases import LOGISTIC

import fairocp


def demands(elastic, inelastic, settings=None):
    chosen = {"noise": 0, "classes.elastic.demand": elastic, "classes.inelastic.demand": inelastic}
    return fairocp.load_scenario("heavy", {**chosen, **(settings or {})})


@pytest.mark.parametrize("inelastic", [0, 1, 2, 3])
def test_the_steady_price_has_its_closed_form(inelastic):
    allowed = 0.2 * (4 + inelastic)
    state = fairocp.steady_state(demands(4, inelastic, {"fairness.threshold": 0.2}))
    assert state.price == pytest.approx(min(10, allowed / (0.05 * (4 - allowed))))


@pytest.mark.parametrize(("elastic", "inelastic"), [(4, 0), (6.5, 2), (4, 2)])
def test_the_plant_settles_where_the_steady_state_says(elastic, inelastic):
    scenario = demands(elastic, inelastic, {"control.decision_window": 1})
    state = fairocp.steady_state(scenario)
    run = fairocp.replay(scenario, [state.price] * 100, [state.admission] * 100).trajectory
    assert run["revenue"].diff().iloc[-1] == pytest.approx(state.revenue_rate)
    assert (
        run["unfairness"].iloc[-1] == pytest.approx(state.unfairness)
        and state.unfairness <= 0.3 + 1e-9
    )
    assert run["queue"].iloc[-1] == pytest.approx(run["queue"].iloc[-2])


@pytest.mark.parametrize(
    "scenario",
    [demands(7, 2), demands(0.1, 7), demands(4, 0, {"classes.elastic.base_dropout": 0.5})],
)
def test_there_may_be_no_steady_state(scenario):
    assert fairocp.steady_state(scenario) is None


@pytest.mark.parametrize(
    ("scenario", "words"), [("dynamic", "varies in time"), (demands(4, 2, LOGISTIC), "linear")]
)
def test_it_refuses_what_it_has_no_closed_form_for(scenario, words):
    with pytest.raises(fairocp.InputError, match=words):
        fairocp.steady_state(scenario)
