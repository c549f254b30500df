"""The edge: whatever a user gives becomes a validated `Scenario` with its data read in."""

import os
import re
from collections.abc import Mapping
from pathlib import Path
from typing import TYPE_CHECKING, Any

import numpy as np
from pydantic import ValidationError

from fairocp.errors import InputError
from fairocp.model.fields import Custom
from fairocp.scenario import files, keys, truth
from fairocp.scenario.case import peak, system_of, truth_of
from fairocp.scenario.checks import check_behaviour, check_gate, check_history
from fairocp.scenario.columns import columns_of, read_columns
from fairocp.scenario.files import Raw, upgrade
from fairocp.scenario.schema import GAINS, Scenario

if TYPE_CHECKING:
    import pandas as pd

Source = Scenario | Mapping[str, Any] | str | os.PathLike[str]


def load_scenario(
    source: Source,
    overrides: Mapping[str, object] | None = None,
    *,
    data: "pd.DataFrame | None" = None,
) -> Scenario:
    """Read and validate a scenario.

    Parameters
    ----------
    source : Scenario, str, path or dict
        A preset's name, a TOML file, a result folder, a dict of the file's shape, or a scenario.
    overrides : mapping, optional
        From dotted keys to new values, as with `--set`. None restores a default.
    data : pandas.DataFrame, optional
        Stands in for the file in `[data]`.

    Returns
    -------
    Scenario
        Frozen, and with its data read in, so that it holds its own rates.

    Raises
    ------
    InputError
        If a key, a value or the data is not valid. The message names the key or the row.
    """
    if isinstance(source, Scenario) and not overrides and data is None and source.data is None:
        _check(source)
        return source
    raw = _raw(source)
    upgrade(raw)
    for key, value in (overrides or {}).items():
        keys.assign(raw, key, value)
        if re.fullmatch(r"horizon|classes(\..+\.(demand|name)\b.*)?", key):
            raw.pop("data_read", None)  # Its totals would be those of other arrivals.
    scenario = _validate(raw)
    if columns_of(scenario):
        read_columns(scenario, raw, data)
    elif data is not None or any(key.startswith("data.") for key in overrides or {}):
        raise InputError(
            "data is given, but no demand names a column of it (a loaded scenario holds rates, not "
            "columns: change data keys on the file or the dict)"
        )
    if raw.pop("data", None) is not None:
        scenario = _validate(raw)
    _check(scenario)
    return scenario


def _raw(source: Source) -> Raw:
    if isinstance(source, Scenario):
        raw = dict(keys.plain(source))
        for gain in GAINS - source.barrier.model_fields_set:
            del raw["barrier"][gain]  # So that it goes on following control.admission_max.
        return raw
    if isinstance(source, Mapping):
        return dict(keys.plain(source))
    if not isinstance(source, str | os.PathLike):
        raise InputError(
            f"a scenario is a preset's name, a path or a dict, not {type(source).__name__}"
        )
    return files.read(source if isinstance(source, str) else Path(source))


def _validate(raw: Raw) -> Scenario:
    upgrade(raw)  # An override can name a format too.
    try:
        return Scenario.model_validate(raw)
    except ValidationError as error:
        raise InputError(keys.explain(error, raw)) from None


def _check(scenario: Scenario) -> None:
    _check_plant(scenario)
    check_history(scenario)
    check_gate(scenario)
    if scenario.plant is not None:
        truth.check_keys(scenario, scenario.plant)
        true = truth_of(scenario)
        try:
            _check_plant(true)
        except InputError as error:
            raise truth.of_the_plant(str(error)) from None


def _check_plant(scenario: Scenario) -> None:
    if peak(scenario.service.max_rate) <= 0:
        raise InputError("service.max_rate: must be above 0 at some time")
    system = system_of(scenario)
    users = (one.initial_waiting + peak(one.demand) * scenario.horizon for one in scenario.classes)
    check_behaviour(system, most_waiting=sum(users))
    if isinstance(system.fairness.measure, Custom) and system.fairness.measure.function is not None:
        system.fairness.weights(np.full(len(system.classes), system.service_scale))
