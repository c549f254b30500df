"""A fit in words and in rows of text."""

import textwrap

import numpy as np
import pandas as pd

from fairocp.data.cells import plural
from fairocp.data.log import Log
from fairocp.fitting.scenario import Estimates
from fairocp.report.text import number, percent
from fairocp.scenario.schema import Scenario

_NAMES = {
    "arrivals": "arrivals",
    "revenue": "revenue",
    "lost_share": "share lost",
    "balked_share": "share who balked",
    "abandoned_share": "share who gave up",
    "mean_wait": "mean wait",
}


def _shown(figure: str, value: float) -> str:
    return percent(value) if figure.endswith("share") else number(value, 3)


def verdict(trusted: bool, check: pd.DataFrame | None, doubt: str | None, log: Log) -> list[str]:
    """Whether the model can be trusted, and why."""
    prices = f"{log.price.min():g} to {log.price.max():g}"
    lines = [f"The model can be trusted at the prices seen, {prices}."]
    if not trusted:
        lines = [f"The model cannot be trusted{' to set prices' * bool(doubt)}."]
    lines += [f"{doubt[0].upper()}{doubt[1:]}."] if doubt else []
    if check is None:
        return [*lines, "The log is too short to hold out a quarter, so the model is unchecked."]

    def compared(figures: pd.Index | list[str]) -> str:
        return "; ".join(
            f"{_NAMES[name]} {_shown(name, check['predicted'][name])} against "
            f"{_shown(name, check['observed'][name])}"
            for name in figures
        )

    opening = "Fitted to the first three quarters of the log, it"
    if len(wrong := check.index[~check["agrees"]]):
        return [*lines, f"{opening} misses what happened in the last: {compared(wrong)}."]
    main = ["revenue", "lost_share", "mean_wait"]
    return [*lines, f"{opening} predicts what happened in the last: {compared(main)}."]


def notes(found: Estimates, scenario: Scenario) -> list[str]:
    log, control = found.log, scenario.control
    unit = f"{3600 / log.hour:g} s"
    lines = [
        f"Fitted {plural(len(log), 'user')} over {np.ptp(log.clock) / 24:.3g} days, and left out "
        f"{plural(sum(log.left_out.values()), 'row')}. The unit of time is "
        f"{ {'3600 s': 'an hour', '60 s': 'a minute'}.get(unit, unit) }, and a service takes "
        f"{found.service.time:.3g} on average."
    ]
    if not log.labels:
        lines.append(
            f"The log has no labels, and supports {len(found.names)} hidden "
            f"class{'es' * (len(found.names) > 1)}. Judge them by what they predict together."
        )
    if "control.admission_max" not in found.service.constants:
        lines.append("Users got in at once while there was room, so admission_max is set high.")
    if control.price_max > log.price.max() or control.price_min < log.price.min():
        lines.append(
            f"The scenario allows prices from {control.price_min:g} to {control.price_max:g}. "
            "Beyond those seen, the curves are extrapolated."
        )
    return lines


def constant_rows(table: pd.DataFrame) -> list[list[str]]:
    rows = [["key", "source", "estimate", "95% from", "to"]]
    for key, *values, source in table.itertuples():
        rows.append([key, source, *("" if np.isnan(one) else number(one, 4) for one in values)])
    return rows


def check_rows(check: pd.DataFrame | None) -> list[list[str]]:
    rows = [["last quarter", "observed", "predicted", "tolerance", "agrees"]]
    for name, *values, agrees in () if check is None else check.itertuples():
        rows.append(
            [_NAMES[name], *(_shown(name, one) for one in values), "yes" if agrees else "no"]
        )
    return rows


def heading(verdict: list[str], table: pd.DataFrame) -> str:
    """The comment above a fitted scenario."""
    assumed = table["estimate"][table["source"] == "assumed"]
    lines = [line for sentence in verdict for line in textwrap.wrap(sentence, 98)]
    lines += [f"assumed: {key} = {value:.4g}" for key, value in assumed.items()]
    return "".join(f"# {line}\n" for line in lines) + "\n"
