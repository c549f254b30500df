"""Each step of the argument in docs/whole-users.md, against an exact calculation."""

import itertools

import numpy as np
import pytest
from cases import observation, whole
from edges import draw_swinging
from scipy import integrate, linalg, stats

import fairocp
from fairocp.control.estimators import Interval, mean_rates
from fairocp.control.whole.congestion import Congestion
from fairocp.control.whole.evidence import Bounds, MixEvidence
from fairocp.control.whole.gate import Gate
from fairocp.control.whole.reserve import Reserve
from fairocp.control.whole.risk import exposure
from fairocp.model.service import ServiceLaw
from fairocp.scenario.case import system_of

pytestmark = pytest.mark.filterwarnings("ignore::fairocp.FairocpWarning")
NOBODY = np.zeros(1)


def test_the_expected_breaches_are_a_sum_of_poisson_tails():
    found = exposure(np.array([0.5, 0.75, 1.0]), np.array([1.0, 1.0, 2.0]), 0.1, None)
    tails = stats.poisson.sf([5, 7, 10, 10], 4)
    assert found.of_poisson(np.array([4.0]), NOBODY) == pytest.approx(tails.sum())


@pytest.mark.parametrize("variance", [3.0, 9.0])
def test_a_price_is_charged_no_less_than_it_adds_to_the_reserves_tail(variance):
    later = Reserve(*np.array([[3.0], [variance], [1.0], [0.0]]))
    law = stats.poisson(3) if variance == 3 else stats.nbinom(1.5, 1 / 3)
    own = np.arange(60)
    added = stats.poisson.pmf(own, 1.5) @ law.sf(10 - own) - law.sf(10)
    found = exposure(np.array([10.0]), np.ones(1), 1.0, later)
    assert found.anyway == pytest.approx(law.sf(10), rel=1e-4)
    assert added <= 1.0001 * found.of_poisson(np.array([1.5]), NOBODY).item() <= 1.3 * added


@pytest.mark.parametrize("open_for", [0, 0.2, 0.5])
def test_the_poisson_bound_is_above_the_true_tail(open_for):
    def leaving(time):
        return 2 * np.exp(-2 * time - 3 * min(time, open_for))

    chance, _ = integrate.quad(leaving, 0, 0.5, points=[open_for])
    bound = Gate(3, open_for).mean_lost(np.array([6]), NOBODY, np.array([2.0]), 0.5)
    assert stats.poisson.sf(0, bound) == pytest.approx(stats.binom.sf(0, 6, chance))
    assert (stats.binom.sf(range(1, 6), 6, chance) <= stats.poisson.sf(range(1, 6), bound)).all()


def test_the_arrivals_who_are_lost_behind_a_gate_that_shuts():
    def rates(time, state):
        return [7 - (2 + 3 * (time < 0.2)) * state[0], 2 * state[0]]

    _, lost = integrate.solve_ivp(rates, (0, 0.5), [0, 0], rtol=1e-9, atol=1e-12).y[:, -1]
    found = Gate(3, 0.2).mean_lost(NOBODY, np.array([7.0]), np.array([2.0]), 0.5)
    assert found == pytest.approx(lost)


def true_tail(waiting, quota, demand, dropout, admission, allowed):
    """The chance of more than `allowed` dropouts in a window of length 1, by the Markov chain."""
    states = list(itertools.product(range(waiting + 12), range(quota + 1), range(allowed + 2)))
    rates = np.zeros((len(states), len(states)))
    place = {state: at for at, state in enumerate(states)}
    for (z, left, lost), at in place.items():
        for after, rate in (
            ((z + 1, left, lost), demand),
            ((z - 1, left - 1, lost), admission * z),
            ((z - 1, left, min(lost + 1, allowed + 1)), dropout * z),
        ):
            if after in place:
                rates[at, [place[after], at]] += rate, -rate
    ends = linalg.expm(rates)[place[waiting, quota, 0]]
    return ends @ [lost > allowed for *_, lost in states]


@pytest.mark.parametrize(
    ("waiting", "quota", "demand", "dropout", "admission", "allowed"),
    [
        (6, 2, 0.5, 1.0, 5, 0),
        (8, 1, 0.5, 0.6, 9, 0),
        (2, 3, 2.0, 0.3, 20, 1),
        (0, 2, 3.0, 2.0, 8, 2),
        (24, 6, 1.0, 0.05, 0.4, 3),
        (14, 8, 1.0, 0.1, 1.0, 2),
        (1, 4, 6.0, 0.2, 30, 1),
    ],
)
def test_a_charge_covers_those_whom_the_quota_turns_away(
    waiting, quota, demand, dropout, admission, allowed
):
    scenario = {
        "horizon": 1,
        "users": {"kind": "whole"},
        "service": {"max_rate": 1, "critical_queue": 1, "capacity": quota},
        "fairness": {"threshold": (allowed + 0.5) / demand, "window": 1},
        "control": {"decision_window": 1, "price_max": 1, "admission_max": admission},
        "robust": {"learning": False},
        "classes": [{"name": "a", "price_sensitivity": dropout, "demand": demand}],
    }
    controller = fairocp.make_controller(scenario, "robust")
    controller.step(observation(queue=0, waiting=waiting, arrival_rate=demand, dropout_rate=None))
    (charge,) = controller.safety._charges.of(np.ones(1))
    assert true_tail(waiting, quota, demand, dropout, admission, allowed) <= charge <= 1


def window(waited, dropped=0, admitted=0, fewest=0):
    lost = Interval(dropped, dropped)
    return Bounds(Interval(0, 0), lost, None, lost, Interval(waited, waited), fewest, admitted)


def evidence_for(scenario):
    system = system_of(scenario)
    return MixEvidence(system, mean_rates(system)), system


def test_the_evidence_has_a_mean_of_at_most_one_when_admission_takes_nearly_all():
    """1,000 inelastic users see a price, 1,000 elastic ones join, and then 99.5% are admitted."""
    law, mean = stats.binom(1000, 0.005), 0.0
    for inelastic, elastic in itertools.product(range(16), repeat=2):
        evidence, system = evidence_for(whole({"control.decision_window": 0.1}))
        for _ in range(6):
            evidence.count(system.behaviour.dropout(10), window(100, fewest=1000))
        left = inelastic + elastic
        evidence.count(system.behaviour.dropout(0), window(0, 0, 2000 - left, left))
        mean += law.pmf(inelastic) * law.pmf(elastic) * evidence.against(np.array([inelastic]))
    assert mean <= 1


def evidence_after_a_run(scenario):
    """Against the true backlog, and against one that is all elastic."""
    rows = fairocp.replay(scenario, [2.0] * 60, [0.1] * 60).trajectory
    (evidence, system), waiting = evidence_for(scenario), rows.filter(like="waiting_").to_numpy()
    for k, row in rows[:-1].iterrows():
        fewest = max(waiting[k + 1].sum() - row["arrived"], 0)
        counts = window(fewest * system.step, row["dropped"], row["admitted"], fewest)
        evidence.count(system.behaviour.dropout(2.0), counts)
    return evidence.against(np.array([waiting[-1, 1], 0.0]))


def test_the_counts_rule_out_a_backlog_that_is_all_elastic():
    at_the_truth, if_all_were_elastic = evidence_after_a_run(whole(scale=100))
    assert at_the_truth < 1 and if_all_were_elastic > 1e6


def test_the_evidence_against_the_true_mix_is_small_even_after_a_flip():
    flip = {
        "classes.elastic.demand": [[9, 0], [9, 55]],
        "classes.inelastic.demand": [[9, 55], [9, 0]],
    }
    runs = [evidence_after_a_run(whole({**flip, "seed": seed}, scale=5)) for seed in range(20)]
    assert np.mean(runs, axis=0)[0] <= 1


@pytest.mark.parametrize("joining", [6.0, 10.0, 13.0])
def test_the_congestion_has_erlang_as_backlog_and_variance(joining):
    """The variance of a count is the second derivative of its tilted generator's top eigenvalue."""
    users = np.arange(90)
    lost, served = 0.7 * (users - 8).clip(0), 2.0 * np.minimum(users, 5)

    def growth(tilt):
        rates = np.diag(np.full(89, joining), 1) + np.diag((served + lost * np.exp(tilt))[1:], -1)
        leaving = served + lost + joining * (users < 89)
        return linalg.eigvals(rates - np.diag(leaving)).real.max()

    up, down = growth(1e-3), growth(-1e-3)
    mean, variance = (up - down) / 2e-3, (up + down) / 1e-6
    table = Congestion(ServiceLaw(10.0, 5.0), 8.0, 0.7)
    assert 0.7 * table.backlog(joining) == pytest.approx(mean, rel=0.1)
    assert mean + 0.7**2 * table.luck(joining).variance == pytest.approx(variance, rel=0.1)


@pytest.mark.slow
@pytest.mark.parametrize("seed", range(3))
def test_base_dropouts_that_weigh_more_when_demand_falls_stay_within_the_risk(seed):
    summary = fairocp.run(draw_swinging(seed, 1000), "robust").summary
    assert summary["share_over_threshold"] <= 0.01 and summary["revenue"] > 0
