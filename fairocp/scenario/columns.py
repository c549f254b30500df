"""Replacing a scenario's columns by the rates in its data, and keeping what else the data says."""

import math
from typing import TYPE_CHECKING

import numpy as np

from fairocp.limits import MAX_WINDOWS
from fairocp.model.fields import Column
from fairocp.scenario import keys
from fairocp.scenario.case import window_means
from fairocp.scenario.files import Raw
from fairocp.scenario.schema import Scenario, profiles_of

if TYPE_CHECKING:
    import pandas as pd

PERIODS_KEPT = 4
"""Of `lookahead.period`. More would average away little more noise, and miss the season's drift."""


def columns_of(scenario: Scenario) -> dict[str, Column]:
    """By dotted key."""
    profiles = profiles_of(scenario).items()
    return {key: profile for key, profile in profiles if isinstance(profile, Column)}


def read_columns(scenario: Scenario, raw: Raw, frame: "pd.DataFrame | None") -> None:
    """Put the rates into `raw`, with what was read, the calendar and the demand before time 0."""
    from fairocp.data.rates import read_demand  # pandas is slow to import.

    assert scenario.data is not None
    columns, step = columns_of(scenario), scenario.control.decision_window
    earlier = math.ceil(PERIODS_KEPT * (scenario.lookahead.period or 0.0) / step)
    demands = [one.demand.column for one in scenario.classes if isinstance(one.demand, Column)]
    demand = read_demand(
        scenario.data,
        [column.column for column in columns.values()],
        window=step,
        windows=scenario.windows,
        frame=frame,
        history=min(earlier, MAX_WINDOWS),
        expected=list(dict.fromkeys(demands)) if scenario.users.kind == "whole" else (),
    )
    rates = {}
    for key, column in columns.items():
        rates[key] = demand.rates[column.column] * (column.scale * column.share)
        keys.assign(raw, key, {"rates": rates[key], "interval": step})

    totals: dict[str, float] = {}
    history = np.zeros(len(next(iter(demand.history.values()))))
    for user in scenario.classes:
        if isinstance(given := user.demand, Column):
            means = rates[f"classes.{user.name}.demand"]
            history = history + demand.history[given.column] * (given.scale * given.share)
        else:
            means = window_means(given, step, scenario.windows)
            history = history + means[0]  # A profile is flat before its first point.
        totals[user.name] = float(means.sum() * step)
    raw["data_read"] = demand.lines(totals)
    if demand.calendar is not None:
        raw["calendar"] = demand.calendar
    if len(history) and any(isinstance(user.demand, Column) for user in scenario.classes):
        keys.assign(raw, "lookahead.history", {"rates": history, "interval": step})
