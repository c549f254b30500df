"""The presets, against figures from an independent prototype."""

import numpy as np
import pytest

import fairocp


def without_noise(preset, settings=None):
    return fairocp.load_scenario(preset, {"noise": 0, **(settings or {})})


@pytest.mark.parametrize(
    ("preset", "revenue", "unfairness"),
    [
        ("light", 1571.97, 0.0963),
        ("heavy", 5633.20, 0.4539),
        ("dynamic", 7242.02, 0.3722),
        ("three-class", 9336.80, 0.4368),
    ],
)
def test_surge(preset, revenue, unfairness):
    summary = fairocp.run(without_noise(preset), "surge").summary
    assert summary["revenue"] == pytest.approx(revenue, rel=1e-4)
    assert summary["max_unfairness"] == pytest.approx(unfairness, abs=1e-4)
    assert summary["limits_held"] == (unfairness <= 0.3)


@pytest.mark.parametrize(
    ("preset", "revenue"),
    [("light", 4628.89), ("heavy", 1887), ("dynamic", 10956), ("three-class", 12048)],
)
def test_nominal_and_robust_hold_the_limits_and_are_not_idle(preset, revenue):
    comparison = fairocp.compare(without_noise(preset), ["nominal", "robust"])
    table = comparison.table
    assert table["revenue"]["nominal"] == pytest.approx(revenue, rel=0.002)
    assert table["revenue"]["robust"] >= 0.95 * table["revenue"]["nominal"]
    assert table["limits_held"].all() and not table["fallback_steps"].any()
    run = comparison["robust"].trajectory.iloc[:-1]
    least, true, most = (
        run.filter(regex=f"^{side}waiting_").to_numpy() for side in ("least_", "", "most_")
    )
    assert (least <= true + 1e-7).all() and (true <= most + 1e-7).all()
    assert (np.median(most - least) > 0.1) == (preset == "three-class")


@pytest.mark.parametrize(
    ("preset", "settings", "peak"),
    [("dynamic", {}, 15.05), ("heavy", {"horizon": 20, "barrier.form": "paper"}, 15.69)],
)
def test_without_the_guard_the_queue_overshoots(preset, settings, peak):
    bare = fairocp.run(
        without_noise(preset, {**settings, "barrier.guard": False}), "nominal"
    ).summary
    assert bare["max_queue"] == pytest.approx(peak, abs=0.02)
    assert bare["limits_broken"][0] == "capacity"
    assert fairocp.run(without_noise(preset, settings), "nominal").summary["limits_held"]


@pytest.mark.parametrize(("noise", "share", "end_queue"), [(0, 0.95, 15), (0.1, 0.97, 5)])
def test_lookahead_closes_the_gap_on_heavy(noise, share, end_queue):
    result = fairocp.run(
        fairocp.load_scenario("heavy", {"horizon": 42, "noise": noise}), "lookahead"
    )
    summary, rows = result.summary, result.trajectory
    # The top price for all that the service takes and the queue holds. Any one time may fall
    # between two pulses, so this is the mean over a few around t = 40.
    assert rows["revenue"][rows["t"] >= 38].mean() >= share * 10 * (6 * 40 + end_queue)
    assert summary["limits_held"] and summary["steps"] == {"ok": 420}
