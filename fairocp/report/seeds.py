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


def sample(scenario: Scenario, trajectory: pd.DataFrame) -> pd.DataFrame:
    """Some rows of a trajectory, with `waiting` for all classes together."""
    rows = trajectory.iloc[:-1]
    if len(rows) > MOST_ROWS:
        # At random, since an even stride could fall in step with the pulses.
        chosen = np.random.default_rng(0).choice(len(rows), MOST_ROWS, replace=False)
        rows = rows.iloc[np.sort(chosen)]
    waiting = rows[[f"waiting_{user.name}" for user in scenario.classes]].sum(axis=1)
    return rows[["t", "price", "admission", "queue", "unfairness", "revenue"]].assign(
        waiting=waiting
    )


def band(samples: Sequence[pd.DataFrame]) -> pd.DataFrame:
    """The columns are pairs: "mean", "low" or "high", and a column of the samples."""
    rows = len(samples[0])
    stretch = np.tile(np.arange(rows) // math.ceil(rows / STRETCHES), len(samples))
    groups = pd.concat(samples, ignore_index=True).groupby(stretch)
    parts = {"mean": groups.mean(), "low": groups.quantile(LOW), "high": groups.quantile(HIGH)}
    if len(samples) == 1:
        parts["low"] = parts["high"] = parts["mean"]
    return pd.concat(parts, axis=1)
