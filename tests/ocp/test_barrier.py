import numpy as np
import pytest

from fairocp.ocp.service import barrier_margin
from fairocp.plant.fluid import Plant
from fairocp.scenario.case import case_of
from fairocp.scenario.load import load_scenario


@pytest.mark.parametrize(("form", "damping"), [("corrected", 0.7 + 1.9), ("paper", 1.9)])
@pytest.mark.parametrize("queue", [2.0, 11.0])
@pytest.mark.parametrize("ramp", [0.0, -1.5])
def test_the_margin_matches_finite_differences_along_the_plant(form, damping, queue, ramp):
    """Short windows make α a ramp of slope ν. Each holds the ramp's value at its middle."""
    step, price, admission = 1e-3, 6.0, 0.6
    changes = {
        "horizon": 2 * step,
        "control.decision_window": step,
        "noise": 0,
        "initial.queue": queue,
    }
    changes |= {
        "barrier": {"form": form, "lambda1": 0.7, "lambda2": 1.9},
        "classes.elastic.initial_waiting": 12,
    }
    case = case_of(load_scenario("heavy", changes))
    plant = Plant.replay(case, np.full(2, price), admission + ramp * step * np.array([-0.5, 0.5]))
    before, now, after = 15 - plant.queue
    expected = (
        (after - 2 * now + before) / step**2
        + damping * (after - before) / (2 * step)
        + 0.7 * 1.9 * now
    )

    queue, waiting = plant.queue[1], plant.waiting[1]
    margin = barrier_margin(
        case.system,
        queue=queue,
        queue_change=admission * waiting.sum() - 6 * min(queue / 5, 1),
        service_slope=6 / 5 if queue < 5 else 0,
        waiting=waiting.sum(),
        waiting_change=7 + 4 - 0.05 * price * waiting[0] - admission * waiting.sum(),
        admission=admission,
        admission_change=ramp,
    )
    assert margin == pytest.approx(expected, abs=1e-4)
