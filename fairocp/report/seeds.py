"""Means over seeds: of a figure with its interval, and over time with a band around them."""

import math
from collections.abc import Sequence

import numpy as np
import pandas as pd
from scipy import special

from fairocp.scenario.schema import Scenario

MOST_ROWS = 2000
STRETCHES = 100
"""The rows of each stretch of time are pooled, so that single pulses do not make a band ragged."""
LOW, HIGH = 0.025, 0.975


def over_seeds(table: pd.DataFrame, by: list[str], figure: str) -> pd.DataFrame:
    """The mean of a figure, and half the width of its 95% interval (NaN for one seed)."""
    keys = [table[key] for key in by]
    groups = table[figure].astype(float).groupby(keys, sort=False, dropna=False)
    half = special.stdtrit(groups.count() - 1, 0.975) * groups.sem()
    return pd.DataFrame({"mean": groups.mean(), "half": half}).reset_index()


def shows_balking(scenario: Scenario, trajectory: pd.DataFrame) -> bool:
    users = scenario.classes
    return any(user.balking and f"balked_{user.name}" in trajectory for user in users)


def with_totals(scenario: Scenario, trajectory: pd.DataFrame) -> pd.DataFrame:
    """With the backlog `waiting`, and `balking`, the rate at which users balk, if any can."""

    def total(kind: str) -> pd.Series:
        columns = [f"{kind}_{user.name}" for user in scenario.classes]
        return trajectory[columns].sum(axis=1, skipna=False)

    totals = {"waiting": total("waiting")}
    if shows_balking(scenario, trajectory):
        totals["balking"] = total("balked") / scenario.control.decision_window
    return trajectory.assign(**totals)


def sample(scenario: Scenario, trajectory: pd.DataFrame) -> pd.DataFrame:
    """Some rows of a trajectory, with all classes together."""
    rows = with_totals(scenario, trajectory).iloc[:-1]
    if len(rows) > MOST_ROWS:
        # At random, since an even stride could fall in step with the pulses.
        chosen = np.random.default_rng(0).choice(len(rows), MOST_ROWS, replace=False)
        rows = rows.iloc[np.sort(chosen)]
    drawn = ["t", "price", "admission", "queue", "unfairness", "revenue", "waiting"]
    return rows[drawn + ["balking"] * shows_balking(scenario, trajectory)]


def band(samples: Sequence[pd.DataFrame]) -> pd.DataFrame:
    """The columns are pairs: "mean", "low" or "high", and a column of the samples."""
    rows = len(samples[0])
    stretch = np.tile(np.arange(rows) // math.ceil(rows / STRETCHES), len(samples))
    groups = pd.concat(samples, ignore_index=True).groupby(stretch)
    parts = {"mean": groups.mean(), "low": groups.quantile(LOW), "high": groups.quantile(HIGH)}
    if len(samples) == 1:
        parts["low"] = parts["high"] = parts["mean"]
    return pd.concat(parts, axis=1)
