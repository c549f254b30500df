import numpy as np
import pytest
from numpy.testing import assert_allclose

from fairocp.plant import peaks
from fairocp.plant.fluid import Plant
from fairocp.scenario.case import case_of
from fairocp.scenario.load import load_scenario


def assert_agree(plant, reference):
    users = 1e-7 * plant.system.critical_queue
    assert_allclose(plant.waiting, reference.waiting, rtol=1e-7, atol=users)
    assert_allclose(plant.queue, reference.queue, rtol=1e-7, atol=users)
    assert_allclose(plant.revenue, reference.revenue, rtol=1e-7, atol=users)
    assert_allclose(plant.dropped.cumsum(0), reference.dropped[1:], rtol=1e-7, atol=users)
    assert_allclose(
        peaks.queue_peaks(plant), reference.peaks(reference.queue_at), rtol=1e-7, atol=users
    )
    times = np.arange(plant.window + 1) * plant.system.step
    assert_allclose(peaks.unfairness(plant), reference.unfairness_at(times), rtol=1e-7, atol=1e-7)
    assert_allclose(
        peaks.unfairness_peaks(plant),
        reference.peaks(reference.unfairness_at),
        rtol=1e-7,
        atol=1e-7,
    )


def random_case(seed):
    """The seed's remainders choose the features, so any 24 seeds in a row have all of them."""
    rng, windows = np.random.default_rng(seed), 6
    scale = [0.01, 1, 1e3, 1e6][seed // 3 % 4]
    step = float(rng.choice([0.05, 0.1, 0.3, 1, 3]))
    admission_max = 60.0 if seed % 7 == 6 else float(rng.choice([1, 4]))

    def steps(high, stops):
        return {
            "rates": scale * rng.uniform(0, high, windows) * (rng.random(windows) > stops),
            "interval": step,
        }

    classes = []
    for i in range(rng.integers(1, 5)):
        curve = {
            "kind": "logistic",
            "midpoint": rng.uniform(0, 10),
            "steepness": rng.uniform(0.2, 3),
            "ceiling": 0.8,
        }
        dropout = (
            {"dropout": curve}
            if (seed + i) % 5 == 0
            else {"price_sensitivity": rng.choice([0, 0.02, 0.08])}
        )
        start = {
            "base_dropout": rng.choice([0, 0.15]),
            "initial_waiting": scale * rng.uniform(0, 8),
        }
        classes.append({"name": f"c{i}", "demand": steps(6, 0.2), **dropout, **start})
    service = steps(200 if seed % 7 >= 5 else 12, 0.2)
    service["rates"][0] = 6 * scale
    raw = {
        "horizon": windows * step,
        "noise": 0.2,
        "seed": seed,
        "service": {"max_rate": service, "critical_queue": 5 * scale, "capacity": 15 * scale},
        "fairness": {
            "threshold": 0.3,
            "window": step
            * [rng.uniform(0.1, 0.9), rng.uniform(1, 8), rng.integers(1, 4)][seed % 3],
            "demand_floor": 0.5 * scale,
            "measure": ["aggregate", "worst_class", "aggregate", "worst_user"][seed % 4],
            "waiting_weight": 0.2 * (seed % 8 > 4),
        },
        "control": {"decision_window": step, "price_max": 10, "admission_max": admission_max},
        "initial": {
            "queue": scale * rng.choice([0, 4.9, 5, 5.1, 12]),
            "unfairness": rng.choice([0, 0.25]),
        },
        "classes": classes,
    }
    prices, shares = rng.uniform(-0.3, 1.3, (2, windows)).clip(0, 1)
    return raw, 10 * prices, admission_max * shares


def one_window(
    *, queue, waiting, demand, service=6.0, step=1.0, admission_max=1.0, lag=1.0, windows=1
):
    return {
        "horizon": step * windows,
        "service": {"max_rate": service, "critical_queue": 5, "capacity": 15},
        "fairness": {"threshold": 0.3, "window": lag, "demand_floor": 0.06},
        "control": {"decision_window": step, "price_max": 10, "admission_max": admission_max},
        "initial": {"queue": queue},
        "classes": [
            {
                "name": f"c{i}",
                "price_sensitivity": 0.1 if i == 0 else 0,
                "initial_waiting": x,
                "demand": rate,
            }
            for i, (x, rate) in enumerate(zip(waiting, demand, strict=True))
        ],
    }


@pytest.mark.parametrize("seed", range(24))
def test_random_cases_match_numerical_integration(both, seed):
    assert_agree(*both(*random_case(seed)))


def test_the_queue_crosses_the_critical_length_three_times_in_a_window(both):
    raw = one_window(queue=4.5, waiting=[80, 0], demand=[0, 7], step=40)
    plant, reference = both(raw, [10], [0.2])
    above = reference.queue_at(np.linspace(0, 40, 2001)) > 5
    assert np.count_nonzero(np.diff(above)) == len(plant.stretches[0]) - 1 == 3
    assert_agree(plant, reference)


def test_a_burst_that_is_over_early_in_the_window_is_seen(both):
    raw = one_window(queue=0, waiting=[22], demand=[1], service=200, step=2, admission_max=100)
    plant, reference = both(raw, [0], [100])
    assert reference.queue_at(np.array([2 / 16]))[0] < 5 < peaks.queue_peaks(plant)[0]
    assert_agree(plant, reference)


def test_a_queue_that_only_grazes_the_critical_length_is_seen(both):
    plant, reference = both(one_window(queue=0, waiting=[14.97], demand=[0], step=3.3), [0], [1])
    assert reference.queue_at(np.linspace(0, 3.3, 17)).max() < 5 < peaks.queue_peaks(plant)[0]
    assert_agree(plant, reference)


def test_a_queue_at_rest_on_the_critical_length_stays_there(both):
    plant, _ = both(one_window(queue=5, waiting=[6], demand=[6], windows=20), [0] * 20, [1] * 20)
    assert_allclose(plant.queue, 5, rtol=1e-12)


def test_with_no_service_the_queue_holds_everyone_admitted(both):
    raw = one_window(queue=1, waiting=[3], demand=[4], service=[[3, 0], [3, 6]], windows=3)
    plant, reference = both(raw, [2, 0, 9], [1, 0, 0.5])
    assert_allclose(plant.queue[1:], 1 + plant.admitted.sum(1).cumsum())
    assert_agree(plant, reference)


def test_the_peak_of_the_queue_can_lie_between_decisions(both):
    plant, reference = both(one_window(queue=14, waiting=[12], demand=[0], step=2), [0], [1])
    # q = 14 + 12 (1 − exp(−t)) − 6 t, which turns at t = ln 2.
    assert peaks.queue_peaks(plant) == pytest.approx([20 - 6 * np.log(2)], rel=1e-9)
    assert plant.queue.max() < 15 < peaks.queue_peaks(plant)[0]
    assert_agree(plant, reference)


@pytest.mark.parametrize("lag", [0.4, 1, 1.3])
def test_the_peak_of_the_unfairness_can_lie_between_decisions(both, lag):
    raw = one_window(queue=0, waiting=[0], demand=[4], lag=lag, windows=3)
    plant, reference = both(raw, [10, 8, 1], [0, 1, 1])
    sampled = peaks.unfairness(plant)
    assert (peaks.unfairness_peaks(plant) > np.maximum(sampled[:-1], sampled[1:]) + 1e-3).any()
    assert_agree(plant, reference)


def test_initial_unfairness_fades_evenly():
    case = case_of(
        load_scenario("light", {"horizon": 2, "fairness.window": 1.25, "initial.unfairness": 0.2})
    )
    plant = Plant.replay(case, np.zeros(20), np.ones(20))
    assert_allclose(
        peaks.unfairness(plant), 0.2 * np.maximum(1 - np.arange(21) / 12.5, 0), atol=1e-14
    )


def test_every_arrival_waits_drops_out_or_is_admitted(both):
    plant, _ = both(*random_case(4))
    arrived = plant.waiting[0] + plant.case.arrivals.sum(0) * plant.system.step
    assert_allclose(
        plant.waiting[-1] + plant.dropped.sum(0) + plant.admitted.sum(0), arrived, rtol=1e-12
    )


def test_undo_leaves_no_trace():
    raw, prices, admissions = random_case(1)
    case = case_of(load_scenario(raw))
    straight, winding = Plant.replay(case, prices, admissions), Plant(case)
    for price, admission in zip(prices, admissions, strict=True):
        winding.hold(10, 1)
        winding.undo()
        winding.hold(price, admission)
    for measure in (peaks.queue_peaks, peaks.unfairness_peaks, lambda plant: plant.revenue):
        assert measure(winding).tolist() == measure(straight).tolist()


@pytest.mark.parametrize("measure", [peaks.queue_peaks, peaks.unfairness_peaks])
@pytest.mark.parametrize("windows", [[4, 1], []])
def test_peaks_of_chosen_windows(measure, windows):
    raw, prices, admissions = random_case(1)
    plant = Plant.replay(case_of(load_scenario(raw)), prices, admissions)
    assert measure(plant, np.array(windows, int)) == pytest.approx(measure(plant)[windows])


@pytest.mark.parametrize(
    ("queue", "unfairness", "broken"),
    [(15.00001, 0.3000009, []), (15.0001, 0.3, ["capacity"]), (15, 0.30001, ["fairness"])],
)
def test_breaches_allow_a_millionth(queue, unfairness, broken):
    assert peaks.breaches(Plant(case_of(load_scenario("light"))), queue, unfairness) == broken
