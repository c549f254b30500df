"""`fit`, and the `Fit` that it returns."""

import json
import os
import warnings
from collections.abc import Mapping, Sequence
from dataclasses import dataclass, field
from pathlib import Path
from typing import TYPE_CHECKING, Any

import numpy as np
import pandas as pd

from fairocp.data.log import read_log
from fairocp.display import html_table
from fairocp.errors import FairocpWarning, InputError, noted_warnings
from fairocp.fitting import sentences
from fairocp.fitting.check import check
from fairocp.fitting.constants import DRAWS, Constant, Constants, Given
from fairocp.fitting.doubts import doubts_of
from fairocp.fitting.scenario import (
    Estimates,
    coming_week,
    constants_of,
    errors_of,
    estimate,
    with_prices,
)
from fairocp.model.behaviour import Behaviour, UserClass
from fairocp.results.folder import Folder, PathLike, plot_files
from fairocp.scenario.case import window_means
from fairocp.scenario.files import to_toml
from fairocp.scenario.keys import plain
from fairocp.scenario.load import load_scenario
from fairocp.scenario.schema import Scenario
from fairocp.summary import FORMAT_VERSION
from fairocp.textfiles import readable

if TYPE_CHECKING:
    from matplotlib.figure import Figure

FILES = ("scenario.toml", "report.html", "fit.json")
_OF_THE_PRICE = (".price_sensitivity", ".balking.midpoint", ".balking.steepness")


@dataclass(frozen=True, eq=False, repr=False)
class Fit:
    """A scenario that was fitted to a log, and how far it can be trusted.

    Attributes
    ----------
    scenario : Scenario
        The week after the log, ready for `run` and `compare`.
    table : pandas.DataFrame
        By dotted key, each constant's `estimate`, its 95% interval from `low` to `high`, and its
        `source`: "fitted", "assumed" or "given". A demand is its mean over the week.
    check : pandas.DataFrame or None
        The last quarter of the log as it was `observed`, and as `predicted` from the rest. None if
        the log is too short.
    trusted : bool
        Whether the check agrees, and the log can tell what the price does.
    verdict : list of str
        That, in sentences.
    warnings : list of str
        The rows left out, and what the log cannot tell.
    """

    scenario: Scenario
    table: pd.DataFrame
    check: pd.DataFrame | None
    trusted: bool
    verdict: list[str]
    warnings: list[str]
    _found: Estimates = field(repr=False)
    _draws: pd.DataFrame = field(repr=False)
    _behaviour: Behaviour = field(repr=False)

    def __repr__(self) -> str:
        trust = "trusted" if self.trusted else "not to be trusted"
        return f"<Fit of {len(self._found.log):,} users: {trust}>"

    def _repr_html_(self) -> str:
        rows = sentences.constant_rows(self.table)
        return html_table(self.verdict[0], rows, [*self.verdict[1:], *self.warnings])

    def draws(self, n: int, seed: int = 0) -> list[Scenario]:
        """Draw scenarios that the log finds about as plausible as the fitted one.

        Parameters
        ----------
        n : int
            How many.
        seed : int, default 0
            The same seed gives the same scenarios.

        Returns
        -------
        list of Scenario
            Their fitted constants vary together, as the estimates do. Assumed and given ones stay.
        """
        demands = {f"classes.{user.name}.demand": user.demand for user in self.scenario.classes}
        scenarios = []
        for row in np.random.default_rng(seed).choice(DRAWS, n, replace=n > DRAWS):
            changes = dict(self._draws.iloc[row])
            for key in changes.keys() & demands.keys():
                steps = plain(demands[key])
                factor = changes[key] / (self.table["estimate"][key] or 1)
                changes[key] = steps | {"rates": np.multiply(steps["rates"], factor)}
            scenarios.append(load_scenario(self.scenario, changes))
        return scenarios

    def plot(self) -> "Figure":
        """Draw balking, patience and demand, each over what the log shows.

        Returns
        -------
        matplotlib.figure.Figure
        """
        return self._draw(shown=True)

    def _draw(self, *, shown: bool) -> "Figure":
        from fairocp.fitting.plots import plot_fit
        from fairocp.report.style import new_figure

        return plot_fit(new_figure(shown=shown), self._found, self._behaviour, self.scenario)

    def save(self, directory: PathLike, formats: Sequence[str] = ()) -> Path:
        """Write `scenario.toml`, `fit.json` and `report.html`.

        Parameters
        ----------
        directory : str or path
            The folder, which is made if need be.
        formats : sequence of {"png", "pdf", "svg"}, default ()
            Formats in which to write the report's plot as a file too.

        Returns
        -------
        pathlib.Path
            The folder.

        Raises
        ------
        InputError
            If a format is unknown, or a file cannot be written or is not ours to replace.
        """
        from fairocp.report.page import fit_page
        from fairocp.report.style import render

        plots = render(self._draw(shown=False), ["page.png", *plot_files("plot", formats)])
        tables = {"The constants": sentences.constant_rows(self.table)}
        page = fit_page(
            self.scenario,
            plots.pop("page.png"),
            self.warnings,
            answer=self.verdict,
            table=sentences.check_rows(self.check),
            notes=sentences.notes(self._found, self.scenario),
            tables=tables,
        )
        toml = sentences.heading(self.verdict, self.table) + to_toml(self.scenario)
        texts = toml.encode(), page, json.dumps(self._record(), indent=2).encode() + b"\n"
        Folder(directory).write(plots | dict(zip(FILES, texts, strict=True)))
        return Path(directory)

    def _record(self) -> dict[str, Any]:
        def by_row(table: pd.DataFrame | None) -> object:
            return (
                None
                if table is None
                else json.loads(table.to_json(orient="index", double_precision=15))
            )

        return {
            "format_version": FORMAT_VERSION,
            "trusted": self.trusted,
            "verdict": self.verdict,
            "warnings": self.warnings,
            "users": len(self._found.log),
            "rows_left_out": self._found.log.left_out,
            "service_time": self._found.service.time,
            "constants": by_row(self.table),
            "check": by_row(self.check),
        }


def fit(source: "PathLike | pd.DataFrame", overrides: Mapping[str, object] | None = None) -> Fit:
    """Fit a scenario to a log with a row for each user. See docs/fit.md.

    Parameters
    ----------
    source : str, path or pandas.DataFrame
        The log: a CSV, TSV, xlsx or Parquet file, packed or not, or a table.
    overrides : mapping, optional
        By dotted key. Those of `log.*` say how the log is laid out, and any key of a scenario is
        kept as given.

    Returns
    -------
    Fit
        What the log cannot tell is marked as assumed, and gives a `FairocpWarning`.

    Raises
    ------
    InputError
        If a key is not valid, or the log cannot be read.
    """
    if isinstance(source, str | os.PathLike):
        source = readable(os.fspath(source))
    elif not isinstance(source, pd.DataFrame):
        raise InputError(f"a log is a path or a DataFrame, not {type(source).__name__}")
    layout, given = _split(overrides or {})
    with noted_warnings() as noted:
        found = estimate(with_prices(read_log(source, layout)), given)
        constants, doubts = constants_of(found, given), doubts_of(found)
        raw = coming_week(found, constants, given)
        scenario = load_scenario(raw, given)
        for doubt in filter(None, [doubts.price, *doubts.others]):
            warnings.warn(doubt, FairocpWarning, stacklevel=2)
    if doubts.price:
        doubted = [key for key in constants if key.endswith(_OF_THE_PRICE)]
        constants |= {key: Constant(constants[key].estimate) for key in doubted}
    table = _table(constants, given, scenario)
    fitted = table.index[table["source"] == "fitted"]
    draws = pd.DataFrame({key: constants[key].draws for key in fitted}, index=range(DRAWS))
    errors = errors_of(raw, draws, float(np.nanmedian(found.log.price)))
    errors = {key: error for key, error in errors.items() if f"tariff.{key}" not in given}
    scenario = scenario.model_copy(update={"tariff": scenario.tariff.model_copy(update=errors)})
    renamed = {key: _renamed(key, given) for key in table.index}
    table, draws = table.rename(index=renamed), draws.rename(columns=renamed)
    behaviour = Behaviour([UserClass.model_validate(user) for user in raw["classes"]])
    checked = check(found, given)
    trusted = checked is not None and bool(checked["agrees"].all()) and not doubts.price
    verdict = sentences.verdict(trusted, checked, doubts.price, found.log)
    return Fit(scenario, table, checked, trusted, verdict, noted, found, draws, behaviour)


def _split(overrides: Mapping[str, object]) -> tuple[dict[str, Any], Given]:
    """The keys of `log.*`, and the scenario's. A whole table stands for the keys in it."""
    flat: dict[str, Any] = {}
    for key, value in plain(overrides).items():
        table = isinstance(value, dict) and "." not in key
        flat |= {f"{key}.{inner}": value[inner] for inner in value} if table else {key: value}
    layout = {key[len("log.") :]: flat.pop(key) for key in list(flat) if key.startswith("log.")}
    for key in flat:
        if key.startswith("data."):
            raise InputError(f"{key}: a log is described by the keys of log.*")
    return layout, {key: value for key, value in flat.items() if value is not None}


def _renamed(key: str, given: Given) -> str:
    """A key as the scenario has it, if the user gave its class another name."""
    for name_key, name in given.items():
        if name_key.endswith(".name") and key.startswith(prefix := name_key.removesuffix("name")):
            return f"classes.{name}.{key.removeprefix(prefix)}"
    return key


def _table(constants: Constants, given: Given, scenario: Scenario) -> pd.DataFrame:
    rows = {}
    for key, (best, draws) in constants.items():
        if any(f"{key}.".startswith(f"{one}.") for one in given):
            rows[key] = _value(scenario, _renamed(key, given)), np.nan, np.nan, "given"
        elif draws is None:
            rows[key] = best, np.nan, np.nan, "assumed"
        else:
            low, high = np.quantile(draws, [0.025, 0.975])
            rows[key] = best, min(low, best), max(high, best), "fitted"
    columns = ["estimate", "low", "high", "source"]
    return pd.DataFrame.from_dict(rows, orient="index", columns=columns).rename_axis("key")


def _value(scenario: Scenario, key: str) -> float:
    """A key's number, or a profile's mean. NaN if what was given has no such number."""
    value: Any = scenario
    for user in sorted(scenario.classes, key=lambda user: -len(user.name)):
        if key.startswith(prefix := f"classes.{user.name}."):
            value, key = user, key.removeprefix(prefix)
            break
    for part in key.split("."):
        value = getattr(value, part, None)
    return np.nan if value is None else float(window_means(value, scenario.horizon, 1)[0])
