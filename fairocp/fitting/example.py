"""A made-up log to try `fit` on."""

import numpy as np
import pandas as pd

from fairocp.errors import InputError
from fairocp.plant.log import follow
from fairocp.results.result import dated
from fairocp.scenario.case import case_of
from fairocp.scenario.load import load_scenario

_PRICES, _HOURS_A_PRICE = (4.0, 7.0, 10.0, 14.0), 3
_MOST_DAYS = 3650


def example_log(days: int = 14, seed: int = 0) -> pd.DataFrame:
    """Make up the standard log of a car wash, during a trial of four prices.

    Parameters
    ----------
    days : int, default 14
        How long the trial lasts. A day has about 1,100 users.
    seed : int, default 0
        The same seed gives the same log.

    Returns
    -------
    pandas.DataFrame
        A row for each user, as `fit` takes it.

    Raises
    ------
    InputError
        If `days` is not a whole number from 1 to 3,650.
    """
    if days not in range(1, _MOST_DAYS + 1):
        raise InputError(f"days must be a whole number from 1 to {_MOST_DAYS:,}, not {days!r}")
    hour = np.arange(24 * days) % 24

    def user(name: str, demand: np.ndarray, midpoint: float, dropout: float) -> dict[str, object]:
        balking = {"kind": "logistic", "midpoint": midpoint, "steepness": 5 / midpoint}
        rates = {"rates": demand, "interval": 1}
        return {"name": name, "demand": rates, "balking": balking, "base_dropout": dropout}

    scenario = load_scenario(
        {
            "horizon": 24 * days,
            "seed": seed,
            "service": {"max_rate": 64, "critical_queue": 16, "capacity": 20},
            "fairness": {"threshold": 0.2, "window": 4},
            "control": {
                "decision_window": 0.25,
                "price_max": max(_PRICES),
                "admission_max": 200,
                "charge": "quoted",
            },
            "users": {"kind": "whole", "gate": "room"},
            "classes": [
                user("private", 5 + 55 * np.exp(-(((hour - 16) / 4.5) ** 2)), 9, 3),
                user("taxi", 24 + 12 * np.cos((hour - 4) * np.pi / 12), 20, 1),
            ],
        }
    )
    drawn = np.random.default_rng([seed, 1]).choice(_PRICES, 24 * days // _HOURS_A_PRICE)
    prices = drawn.repeat(scenario.windows // len(drawn))
    controls = np.broadcast_arrays(prices, scenario.control.admission_max, np.nan)
    return dated(follow(case_of(scenario), seed, np.column_stack(controls)), scenario)
