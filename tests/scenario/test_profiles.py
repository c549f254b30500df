import numpy as np
import pytest
from scipy.integrate import quad

from fairocp.model.fields import Steps
from fairocp.scenario.case import case_of, window_means
from fairocp.scenario.load import load_scenario


def by_quadrature(rate, kinks, window, windows):
    return [
        quad(rate, k * window, (k + 1) * window, points=kinks, limit=200)[0] / window
        for k in range(windows)
    ]


@pytest.mark.parametrize("seed", range(6))
def test_means_of_points_match_quadrature(seed):
    rng = np.random.default_rng(seed)
    times, rates = np.sort(rng.uniform(-1, 4, 1 + 2 * seed)), rng.uniform(0, 9, 1 + 2 * seed)
    expected = by_quadrature(lambda t: np.interp(t, times, rates), times, 0.3, 10)
    assert window_means(tuple(zip(times, rates, strict=True)), 0.3, 10) == pytest.approx(
        expected, rel=1e-10
    )


@pytest.mark.parametrize("interval", [0.07, 0.1, 0.3, 0.45, 5.0])
def test_means_of_steps_match_quadrature(interval):
    rates = np.random.default_rng(0).uniform(0, 9, 50).tolist()
    expected = by_quadrature(lambda t: rates[int(t / interval)], np.arange(50) * interval, 0.3, 10)
    assert window_means(Steps(rates=rates, interval=interval), 0.3, 10) == pytest.approx(
        expected, rel=1e-10
    )


def test_two_points_at_one_time_make_a_jump():
    assert window_means(((0.15, 2), (0.15, 6)), 0.1, 3) == pytest.approx([2, 4, 6])


def test_an_outage_on_the_grid_is_exactly_zero():
    outage = ((0.3, 6), (0.3, 0), (0.7, 0), (0.7, 6))
    assert window_means(outage, 0.1, 8).tolist() == pytest.approx(
        [6, 6, 6, 0, 0, 0, 0, 6], rel=1e-12, abs=0
    )


def arrivals(**changes):
    return case_of(load_scenario("heavy", changes)).arrivals


def test_noise_depends_on_the_seed_alone():
    assert np.array_equal(
        arrivals(seed=1, horizon=50), arrivals(seed=1, **{"fairness.threshold": 0.1})[:500]
    )
    assert (arrivals(seed=1) != arrivals(seed=2)).mean() > 0.99
    assert (arrivals(seed=1, noise=0) == [7, 4]).all()


def test_noise_is_normal_independent_and_clipped():
    factors = arrivals(horizon=2000) / [7, 4]
    assert [factors.mean(), factors.std(), np.corrcoef(factors.T)[0, 1] / 10] == pytest.approx(
        [1, 0.1, 0], abs=2e-3
    )
    assert [factors.min(), factors.max()] == pytest.approx([0.7, 1.3])
    assert arrivals(noise=2).min() == 0


def test_the_service_rate_has_no_noise():
    case = case_of(load_scenario("heavy", {"horizon": 0.3, "service.max_rate": [[0, 6], [0.3, 0]]}))
    assert case.service_rates == pytest.approx([5, 3, 1])
    assert case.system.service_varies
