"""Results as tables of text, for the terminal and the page alike."""

import math
from collections.abc import Callable, Iterable, Mapping
from functools import partial
from typing import Literal, NamedTuple

import numpy as np
import pandas as pd

from fairocp.report.seeds import over_seeds
from fairocp.scenario.case import truth_of
from fairocp.scenario.schema import Scenario
from fairocp.summary import Summary

Rows = list[list[str]]
"""A header, then the rows."""

ALL_MET = "none"
"""In the column `assumptions_broken`, where an empty cell would be read back as a number."""
MARK = "*"
"""Follows a share of something that does not cover the run."""


class Compared(NamedTuple):
    """A comparison as plain tables. The mappings are by policy."""

    scenario: Scenario
    table: pd.DataFrame
    summaries: Mapping[str, Summary]
    failures: Mapping[str, str]
    skipped: Mapping[str, str]
    tariffs: Mapping[str, pd.DataFrame]
    free_optimum: Summary | None
    by_seed: Mapping[str, Mapping[int, Summary]]
    """Empty unless there are several seeds, of which `summaries` are the first."""


def number(value: float | None, digits: int = 4) -> str:
    """About `digits` significant digits, without an exponent unless the number is extreme."""
    if value is None or math.isnan(value):
        return "-"
    if not 1e-6 <= abs(value) < 1e15:
        return f"{value:.{digits}g}"
    return f"{value:,.{max(digits - 1 - math.floor(math.log10(abs(value))), 0)}f}"


def percent(share: float | None) -> str:
    return "-" if share is None or math.isnan(share) else f"{100 * share:.1f}%"


def listed(words: Iterable[str]) -> str:
    *others, last = words
    return f"{', '.join(others)} and {last}" if others else last


def policy_rows(compared: Compared) -> Rows:
    table, summaries = compared.table, compared.summaries
    whole = "share_over_threshold" in table
    columns = {"policy": [labelled(name, "reference" in one) for name, one in summaries.items()]}

    def add(heading: str, name: str, show: Callable[[float], str]) -> None:
        columns[heading] = [show(cell) for cell in table[name]]
        for at, half in enumerate(table.get(f"{name}_ci95", ())):
            if not math.isnan(half):
                margin = show(half) if name.startswith("share") else number(half, 2)
                columns[heading][at] += f" ± {margin}"

    money = partial(number, digits=4 if compared.by_seed else 6)
    add("revenue", "revenue", money)
    if differs_from_revenue(table):
        add("objective", "objective", money)
    if "offline" in summaries and len(summaries) > 1:
        columns["of fluid offline" if whole else "of offline"] = _shares(table, "offline")
    if "offline" in summaries and not whole:
        columns["of bound"] = _shares(table, "bound")
    if any(balked := [balked_share(summaries_of(compared, name)) for name in summaries]):
        columns["balked"] = list(map(percent, balked))
    add("mean wait", "mean_wait", partial(number, digits=3))
    add("price changes", "price_changes", lambda count: "-" if pd.isna(count) else f"{count:,.0f}")
    add("peak queue", "max_queue", partial(number, digits=5))
    add("peak unfairness", "max_unfairness", "{:.4f}".format)
    if whole:
        add("times over limit", "share_over_threshold", "{:.2%}".format)
    columns["limits held"] = [_held(_limits_broken(compared, name)) for name in summaries]
    if "constraints_held" in table:
        broken = (_on_any_seed(compared, name, "constraints_broken") for name in summaries)
        columns["constraints held"] = list(map(_held, broken))
    add("time", "seconds", "{:.1f} s".format)
    return [list(columns), *map(list, zip(*columns.values(), strict=True))]


def marked(table: pd.DataFrame, whole: Literal["offline", "bound"]) -> pd.Series:
    """For each policy, whether it has a share of this `whole` and is not covered by it."""
    return table[f"share_of_{whole}"].notna() & ~table[f"covered_by_{whole}"]


def _shares(table: pd.DataFrame, whole: Literal["offline", "bound"]) -> list[str]:
    cells = zip(table[f"share_of_{whole}"], marked(table, whole), strict=True)
    return [percent(share) + MARK * is_marked for share, is_marked in cells]


def labelled(policy: str, is_reference: bool) -> str:
    return f"{policy} (fluid reference)" if is_reference else policy


def summaries_of(compared: Compared, policy: str) -> list[Summary]:
    by_seed = compared.by_seed.get(policy)
    return list(by_seed.values()) if by_seed else [compared.summaries[policy]]


def _on_any_seed(
    compared: Compared, policy: str, key: Literal["limits_broken", "constraints_broken"]
) -> list[str]:
    names = (name for summary in summaries_of(compared, policy) for name in summary.get(key, []))
    return list(dict.fromkeys(names))


def _limits_broken(compared: Compared, policy: str) -> list[str]:
    """For whole users, fairness is judged by the mean over the seeds."""
    broken = _on_any_seed(compared, policy, "limits_broken")
    over = compared.table.loc[policy].get("share_over_threshold", math.inf)
    fair = over <= compared.scenario.users.risk
    return sorted(limit for limit in broken if not (limit == "fairness" and fair))


def all_broken(compared: Compared, policy: str) -> list[str]:
    """The limits and the added constraints that a policy broke, in words."""
    limits = [f"the {limit} limit" for limit in _limits_broken(compared, policy)]
    return limits + _on_any_seed(compared, policy, "constraints_broken")


def differs_from_revenue(table: pd.DataFrame) -> bool:
    """Whether the runs have an objective that is worth a column of its own."""
    ran = table.dropna(subset="revenue")
    return not np.allclose(ran["objective"].astype(float), ran["revenue"], rtol=1e-12, atol=0)


def _held(broken: list[str]) -> str:
    return f"no: {' and '.join(broken)}" if broken else "yes"


def summary_rows(summary: Summary) -> Rows:
    """One run's main figures."""
    figures = {"revenue": number(summary["revenue"], 6)}
    if (objective := summary.get("objective")) not in (None, summary["revenue"]):
        figures["objective"] = number(objective, 6)
    if (gap := summary.get("gap")) is not None and "reference" not in summary:
        figures["gap"] = f"{math.ceil(1e4 * gap) / 100:.2f}%"
    if balked := balked_share([summary]):
        figures["balked"] = percent(balked)
    figures |= {
        "mean wait": number(summary.get("mean_wait"), 3),
        "peak queue": number(summary["max_queue"], 5),
        "peak unfairness": f"{summary['max_unfairness']:.4f}",
        "limits held": _held(summary["limits_broken"]),
    }
    if rules := summary.get("rules_broken"):
        figures["rules held"] = _held([rule.replace("_", " ") for rule in rules])
    if "constraints_broken" in summary:
        figures["constraints held"] = _held(summary["constraints_broken"])
    if "reference" in summary:
        figures["plant"] = "fluid, as a reference"
    return [list(figures), list(figures.values())]


def losses(balks: bool) -> list[str]:
    """The headings of `dropped_share` and, if users can balk, of `balked_share`."""
    return ["lost in all", "lost by balking"] if balks else ["dropped out"]


def balked_share(summaries: Iterable[Summary]) -> float | None:
    """Of all the users of these runs."""
    fates = [fate for summary in summaries for fate in summary["classes"].values()]
    users = sum(fate["users"] for fate in fates)
    balked = sum(fate["users"] * (fate.get("balked_share") or 0.0) for fate in fates)
    return balked / users if users else None


def class_rows(compared: Compared) -> Rows:
    balks = any(user.balking for user in truth_of(compared.scenario).classes)
    rows = [["policy", "class", "users", "served", *losses(balks), "still waiting", "mean wait"]]
    for policy, summary in compared.summaries.items():
        for name, fate in summary["classes"].items():
            lost = [fate["dropped_share"], *[fate.get("balked_share")] * balks]
            shares = fate["served_share"], *lost, fate["waiting_share"]
            wait = number(fate.get("mean_wait"), 3)
            label = labelled(policy, "reference" in summary)
            rows.append([label, name, number(fate["users"]), *map(percent, shares), wait])
    return rows


def tariff_rows(tariff: pd.DataFrame) -> Rows:
    """By date and time where those are known."""
    if "start_timestamp" in tariff:
        whole_minutes = not tariff["end_timestamp"].dt.second.any()
        pattern = "%a %Y-%m-%d %H:%M" + ("" if whole_minutes else ":%S")
        starts, ends = (tariff[f"{end}_timestamp"].dt.strftime(pattern) for end in ("start", "end"))
    else:
        starts, ends = (tariff[end].map("{:,.12g}".format) for end in ("start", "end"))
    prices = tariff["price"].map("{:,.6g}".format)
    return [["from", "until", "price"], *map(list, zip(starts, ends, prices, strict=True))]


def sweep_rows(table: pd.DataFrame, keys: list[str]) -> Rows:
    """A row for each setting and policy: means over the seeds, and the worst peaks."""
    by = [*keys, "policy"]
    several_seeds = table["seed"].nunique() > 1
    means = ["revenue"] + ["objective"] * differs_from_revenue(table)
    held = {"limits held": "limits_held", "constraints held": "constraints_held"}
    held = {heading: column for heading, column in held.items() if column in table}
    header = [*by]
    for name in means:
        header += [name] + ["± (95%)"] * several_seeds
    shares = "share_of_offline" in table
    header += ["of offline"] * shares + [
        "mean wait",
        "price changes",
        "peak queue",
        "peak unfairness",
    ]
    whole = "share_over_threshold" in table
    rows = [[*header, *["times over limit"] * whole, *held]]
    averages = [over_seeds(table, by, name) for name in means]
    for at, (setting, runs) in enumerate(table.groupby(by, sort=False, dropna=False)):
        row = list(map(str, setting))
        for average in averages:
            row += [number(average["mean"][at], 6)] + [
                number(average["half"][at], 2)
            ] * several_seeds
        if shares:
            row.append(percent(runs["share_of_offline"].mean()))
        row += [
            number(runs[name].astype(float).mean(), 3) for name in ("mean_wait", "price_changes")
        ]
        row += [number(runs["max_queue"].max(), 5), number(runs["max_unfairness"].max())]
        if whole:
            over = runs["share_over_threshold"].astype(float).mean()
            row.append("-" if math.isnan(over) else f"{over:.2%}")
        rows.append(row + [_how_many_held(runs, column) for column in held.values()])
    return rows


def _how_many_held(runs: pd.DataFrame, column: str) -> str:
    failed = int(runs["error"].astype(bool).sum())
    parts = []
    if failed < len(runs):
        parts.append(f"{int(runs[column].sum())} of {len(runs) - failed}")
    if failed:
        parts.append(f"{failed} failed")
    return ", ".join(parts)
