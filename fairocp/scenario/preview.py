"""A scenario's demand, and what was read to get it, without running anything."""

from collections.abc import Mapping
from dataclasses import dataclass

import numpy as np
import pandas as pd
from pydantic import ValidationError

from fairocp.arrays import Array
from fairocp.data.rates import read_demand
from fairocp.data.reading import Calendar, list_totals
from fairocp.errors import InputError
from fairocp.scenario import files, keys
from fairocp.scenario.fields import Column, Profile
from fairocp.scenario.profiles import window_means
from fairocp.scenario.schema import Scenario, profiles_of


@dataclass(frozen=True)
class Preview:
    """The expected demand, before any noise."""

    name: str
    lines: list[str]
    """What was read, and each class's total."""
    edges: Array
    """The times at which the decision windows begin, and the horizon."""
    arrivals: pd.DataFrame
    """A row for each window, and a column of rates for each class."""
    service: Array
    """The service's highest rate in each window."""
    calendar: Calendar | None
    time_unit: str | None
    """One unit of model time, if it is a duration."""


def preview(source: str, overrides: Mapping[str, object]) -> Preview:
    """Read the demand of a preset, a scenario file or a result folder.

    Parameters
    ----------
    source
        A preset's name or a path.
    overrides
        Dotted keys and their values, as for `load_scenario`.

    Returns
    -------
    Preview
        The lines to print and the rates to plot.

    Raises
    ------
    InputError
        For a bad scenario or bad data.
    """
    raw = files.read(source)
    for key, value in overrides.items():
        keys.assign(raw, key, value)
    try:
        scenario = Scenario.model_validate(raw)
    except ValidationError as error:
        raise InputError(keys.explain(error, raw)) from None
    window, windows, table = scenario.control.decision_window, scenario.windows, scenario.data
    columns = [
        found.column for found in profiles_of(scenario).values() if isinstance(found, Column)
    ]
    demand = None
    if table and columns:
        demand = read_demand(table, columns, window=window, windows=windows)

    def rates(profile: Profile) -> Array:
        if demand and isinstance(profile, Column):
            return demand.rates[profile.column] * profile.scale * profile.share
        return window_means(profile, window, windows)

    arrivals = pd.DataFrame({user.name: rates(user.demand) for user in scenario.classes})
    totals = (arrivals.sum() * window).to_dict()
    return Preview(
        name=scenario.name,
        lines=demand.reading.lines(totals) if demand else _lines_without_data(scenario, totals),
        edges=np.arange(windows + 1) * window,
        arrivals=arrivals,
        service=rates(scenario.service.max_rate),
        calendar=demand.calendar if demand else None,
        time_unit=table.time_unit if table and isinstance(table.time_unit, str) else None,
    )


def _lines_without_data(scenario: Scenario, totals: Mapping[str, float]) -> list[str]:
    return [
        "The scenario reads no demand file; it holds its own rates.",
        f"Arrivals from 0 to {scenario.horizon:g}: {list_totals(totals)}.",
    ]
