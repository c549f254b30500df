"""Results in sentences: a report's answer, and what a reader of its table must also know."""

import math
from collections import Counter
from collections.abc import Iterator, Mapping
from statistics import fmean
from typing import NamedTuple

import pandas as pd
from scipy import special

from fairocp.bound.coverage import bound_assumes
from fairocp.model.settings import Control
from fairocp.report.pulses import PATTERN
from fairocp.report.text import (
    MARK,
    Compared,
    all_broken,
    differs_from_revenue,
    listed,
    marked,
    number,
    percent,
    summaries_of,
)
from fairocp.scenario.schema import Scenario
from fairocp.scenario.truth import plant_keys
from fairocp.summary import WINDOW_EXTENSION, Summary

_LEAST_GAP = 0.001
"""In percent. The limits' own tolerance makes a smaller gap meaningless."""
_WIDE_GAP = 0.01
"""From here on a reader should know what the bound leaves out."""
_MOST_CLASSES = 4
"""Of more, only those that lose the highest and the lowest share are named."""
_NO_GAIN = 0.001
"""A smaller share of `flat`'s objective is nothing that an operator would notice."""
_MUCH_MORE = 1.25
"""A price paid that is this many times the one seen is beyond what a drifting price explains."""

_RULES = {
    "capacity": "the capacity limit",
    "fairness": "the fairness limit",
    "price_hold": "the price hold",
    "price_levels": "the price levels",
    "rate_limits": "the rate limits",
    "constraints": "the added constraints",
}
_OTHER_REASONS = {
    "fluid": "met whole users",
    "same_scenario": "ran on another scenario",
    "known_to_offline": "found a schedule that offline's search missed",
}


def _rounded_up(value: float, digits: int) -> float:
    unit = 10.0 ** (math.floor(math.log10(abs(value))) + 1 - digits) if value else 1.0
    return math.ceil(value / unit) * unit


def of_a_sweep(table: pd.DataFrame) -> list[str]:
    if "plant" not in table or not (table["plant"] == "fluid").any():
        return []
    return ["With whole users, offline's figures are the fluid model's, and prove nothing of them."]


def of_a_comparison(compared: Compared) -> list[str]:
    found = [*footnotes(compared), *(compared.scenario.data_read or ())]
    name, _, of_window = (compared.scenario.extension or "").partition(WINDOW_EXTENSION)
    if name := name.removesuffix("; "):
        found.append(f"Each run is judged by the objective and the constraints of {name}.")
    if of_window:
        found.append(f"The policies that solve Problem 2 or 4 follow {of_window}.")
    found += [*_setting_notes(compared), *_against_flat(compared), *_as_printed(compared)]
    found += _surprise(compared.scenario, _runs(compared))
    for policy, summary in compared.summaries.items():
        runs = summaries_of(compared, policy)
        steps = sum((Counter(run["steps"]) for run in runs), Counter()).items()
        if counts := [f"{count:,} {status}" for status, count in steps if status != "ok"]:
            where = " over all seeds" * (len(runs) > 1)
            found.append(f"{policy} has marked steps{where}: {', '.join(counts)}.")
        if "tariff" in summary and "price_cut" in summary["steps"]:
            found.append("A tariff.margin such as 0.05 leaves room, so that fewer prices are cut.")
        found += _certainty(compared, policy)
        if "upper_bound" in summary and "reference" not in summary:
            found += _optimum_notes(policy, summary, compared.scenario)
    if compared.free_optimum is not None:
        found += _free_optimum_notes(compared, compared.free_optimum)
    found += _left_waiting(compared.scenario, _runs(compared))
    found += [f"{policy} was left out: {reason}." for policy, reason in compared.skipped.items()]
    return found


def footnotes(compared: Compared) -> list[str]:
    """Why each marked share is marked. Policies with the same reason share a note."""
    table = compared.table
    if "offline" not in table.index:
        return []
    of_offline, of_bound = marked(table, "offline"), marked(table, "bound")
    alike: dict[tuple[str, str], list[str]] = {}
    for policy in table.index[of_offline | of_bound]:
        what = "offline or its bound" if of_bound[policy] else "offline"
        alike.setdefault((what, _why_not_covered(table, policy)), []).append(policy)
    when = " on some seed" * bool(compared.by_seed and compared.scenario.users.kind != "whole")
    return [
        f"{MARK} Not covered by {what}: {listed(policies)} {why}{when}."
        for (what, why), policies in alike.items()
    ]


def _why_not_covered(table: pd.DataFrame, policy: str) -> str:
    names = table.loc[policy, "assumptions_broken"].split()
    return _OTHER_REASONS.get(names[0]) or f"broke {listed(_RULES[name] for name in names)}"


def _holding(control: Control, offline: Summary) -> str:
    """What a policy must hold for this summary's bound to cover it."""
    rules = bound_assumes(control, offline)
    further = [_RULES[name] for name in rules if name not in ("fluid", "capacity", "fairness")]
    return listed(["the limits", *further])


def of_a_run(scenario: Scenario, summary: Summary) -> list[str]:
    """What its bound claims, if it has one, and what its figures rest on."""
    runs = {summary["policy"]: [summary]}
    said = [
        *_on_its_own(scenario, summary),
        *_surprise(scenario, runs),
        *_left_waiting(scenario, runs),
    ]
    if "upper_bound" not in summary:
        return said
    note = _reference_note if "reference" in summary else _bound_note
    return [note(summary["policy"], summary, scenario), *said]


def findings(compared: Compared) -> list[str]:
    """What moving the price gains, how sure each optimum is, and what the figures rest on."""
    certainty = [note for policy in compared.summaries for note in _certainty(compared, policy)]
    judged = compared.scenario, _runs(compared)
    return [
        *_against_flat(compared),
        *_as_printed(compared),
        *certainty,
        *_surprise(*judged),
        *_left_waiting(*judged),
    ]


def _as_printed(compared: Compared) -> Iterator[str]:
    for summary in compared.summaries.values():
        yield from _on_its_own(compared.scenario, summary)


def _on_its_own(scenario: Scenario, summary: Summary) -> Iterator[str]:
    """Whether a tariff is safe with no guard, and how far the users' uncertainty moves that."""
    if not (printed := summary.get("as_printed")):
        return
    share, risk, errors = printed["share_over_threshold"], scenario.users.risk, scenario.tariff
    safe = "safe" if share <= risk else "not safe"
    said = (
        f"Posted as printed, with no guard, the tariff is {safe} on its own: over many runs it "
        f"passes the fairness limit at about {percent(share)} of the decision times, and its "
        f"objective is {number(printed['objective'])}."
    )
    if "highest_share" in printed:
        (low, high), most = printed["objective_range"], printed["highest_share"]
        said += (
            f" If users' reaction to the price is off by {percent(errors.price_error)} and their "
            f"impatience by {percent(errors.patience_error)}, the objective is {number(low)} to "
            f"{number(high)}, and the share up to {percent(most)}, which is "
            f"{'within' if most <= risk else 'over'} the risk."
        )
    yield said


def _certainty(compared: Compared, policy: str) -> Iterator[str]:
    summary = compared.summaries[policy]
    if "reference" in summary:
        yield _reference_note(policy, summary, compared.scenario)
    elif "upper_bound" in summary:
        name = f"On the first seed, {policy}" if len(summaries_of(compared, policy)) > 1 else policy
        yield _bound_note(name, summary, compared.scenario)
        if advice := summary.get("gap_advice"):
            yield f"To narrow that gap, {advice}."


def _setting_notes(compared: Compared) -> Iterator[str]:
    scenario = compared.scenario
    if plant := scenario.plant:
        keys = [key for key in plant_keys(plant) if key != "from_time"]
        since = f" from t = {plant['from_time']:g} on" if plant.get("from_time") else ""
        yield (
            f"The plant differs from the scenario{since}, in {', '.join(keys) or 'nothing'}. "
            "Every figure is the plant's, and no policy but offline knows of that."
        )
    if scenario.users.kind == "whole":
        yield (
            "Users are whole, and come at random. Fairness holds if unfairness passes its limit at "
            f"no more than {100 * scenario.users.risk:g}% of the decision times."
        )
    if compared.by_seed:
        yield (
            f"Figures are means over {compared.table['seeds'].max():,} seeds, ± their 95% "
            "intervals, and peaks are the worst. Each policy's own folder, plot and classes are "
            f"those of seed {scenario.seed}."
        )


def _reference_note(policy: str, summary: Summary, scenario: Scenario) -> str:
    its_bound = ""
    if (bound := summary["upper_bound"]) is not None:
        holds, most = _holding(scenario.control, summary), number(_rounded_up(bound, 6), 6)
        its_bound = f", where no policy that holds {holds} can pass {most}"
    return (
        f"{policy} ran once on the fluid model{its_bound}. Both are references, and prove nothing "
        "about whole users."
    )


def _free_optimum_notes(compared: Compared, free: Summary) -> Iterator[str]:
    """What the hold and the levels cost."""
    best, bound = free["objective"], free["upper_bound"]
    if best is None:
        return
    measure = "a revenue" if best == free["revenue"] else "an objective"
    proven = ""
    if bound is not None:
        control = compared.scenario.control
        unposted = control.model_copy(update={"price_hold": None, "price_levels": None})
        holds, most = _holding(unposted, free), number(_rounded_up(bound, 6), 6)
        proven = f", and none that holds {holds} can pass {most}"
    where = " on the fluid model" * ("reference" in free) + " on the first seed" * bool(
        compared.by_seed
    )
    yield (
        f"With no price hold and no levels{where}, the best schedule found has {measure} of "
        f"{number(best, 6)}{proven}."
    )
    for policy in ("tariff", "offline"):
        if (achieved := compared.table["objective"].get(policy)) is not None:
            lost = best - achieved if free.get("maximised", True) else achieved - best
            share = f", or {percent(lost / best)}" if best > 0 else ""
            yield f"Against that free optimum, {policy} gives up {number(lost, 5)}{share}."


def _optimum_notes(policy: str, summary: Summary, scenario: Scenario) -> Iterator[str]:
    ended_by = summary["search"]["ended_by"] if "search" in summary else ""
    if ended_by in ("time_limit", "interrupt"):
        yield f"{policy} is the best found before the {ended_by.replace('_', ' ')}."
    if summary["pulses"] >= PATTERN and not scenario.control.price_hold:
        yield (
            f"{policy} pulses {summary['pulses']:,} times; for smooth controls set "
            "control.price_rate_limit and control.admission_rate_limit, or control.price_hold."
        )
    if prices := summary["shadow_prices"]:
        yield (
            f"Shadow prices (from the {prices['source']}): one more place in the service queue is "
            f"worth {number(prices['capacity'], 3)}, and 0.01 more on the fairness limit "
            f"{number(prices['fairness'] / 100, 3)}."
        )


def _bound_note(policy: str, summary: Summary, scenario: Scenario) -> str:
    bound, gap = summary["upper_bound"], summary["gap"]
    if bound is None or gap is None:
        return (
            f"{policy} has no upper bound, so its distance from the optimum is unknown "
            f"({summary.get('no_bound', 'no reason was saved')})."
        )
    # Both are rounded up, so that the claim stays true.
    most = number(_rounded_up(bound, 6), 6)
    achieved = summary.get("objective", summary["revenue"]) or 0.0
    if achieved > 0 or not gap:
        distance = f"{_rounded_up(max(100 * gap, _LEAST_GAP), 2):g}%"
    else:
        distance = number(_rounded_up(bound - achieved, 3), 3)
    control = scenario.control
    holds = _holding(control, summary)
    rate_limited = control.price_rate_limit or control.admission_rate_limit
    gets = "earns" if achieved == summary["revenue"] else "has an objective"
    ignored = []
    if rate_limited and not summary.get("tight_bound"):
        ignored.append("the rate limits")
    posted = (control.price_hold or control.price_levels) and control.charge != "quoted"
    if posted and gap > _WIDE_GAP:
        ignored.append("most of what a posted price costs")
    if "constraints_held" in summary and gap > _WIDE_GAP:
        ignored.append("all that was added but bounds on the controls")
    caveat = f" (the bound ignores {' and '.join(ignored)})" if ignored else ""
    return (
        f"{policy} is within {distance} of the optimum: no policy that holds {holds} {gets} over "
        f"{most}{caveat}."
    )


def answer_of_a_comparison(compared: Compared) -> list[str]:
    """The few sentences with which a report opens."""
    judged = [name for name, one in compared.summaries.items() if "reference" not in one]
    broken = {name: all_broken(compared, name) for name in judged}
    held = [name for name in judged if not broken[name]]
    ranked = _best_first(compared, held or judged)
    return [
        *_who_held(compared, held, broken),
        *_earnings(compared, _best_first(compared, judged)),
        *_worst_off(compared, judged),
        *findings(compared),
        *(_what_users_paid(compared, name) for name in _worth_a_look(ranked)),
    ]


def answer_of_a_sweep(table: pd.DataFrame, keys: list[str]) -> list[str]:
    found = [f"The sweep varies {listed(keys)}."] if keys else []
    for policy, runs in table.groupby("policy", sort=False):
        ran = runs.dropna(subset="revenue")
        if ran.empty:
            found.append(f"{policy} failed in every run.")
            continue
        failed = f" Another {len(runs) - len(ran):,} failed." * (len(ran) < len(runs))
        found.append(
            f"{policy} held the limits in {int(ran['limits_held'].sum()):,} of {len(ran):,} runs, "
            f"and earned from {number(ran['revenue'].min())} to {number(ran['revenue'].max())}."
            f"{failed}"
        )
    return found


def _maximised(compared: Compared) -> bool:
    return all(one.get("maximised", True) for one in compared.summaries.values())


def _best_first(compared: Compared, policies: list[str]) -> list[str]:
    objectives = compared.table.loc[policies, "objective"]
    return list(objectives.sort_values(ascending=not _maximised(compared), kind="stable").index)


def _who_held(compared: Compared, held: list[str], broken: dict[str, list[str]]) -> Iterator[str]:
    if not broken:
        return
    limits = "the capacity and the fairness limit"
    if compared.scenario.users.kind == "whole":
        limits = "the capacity, and fairness within the stated risk"
    if "constraints_held" in compared.table:
        limits = "the capacity, the fairness limit and the added constraints"
    parts = [f"{listed(held) if held else 'No policy'} held {limits}."]
    parts += [f"{name} broke {listed(what)}." for name, what in broken.items() if what]
    yield " ".join(parts)


def _earnings(compared: Compared, policies: list[str]) -> Iterator[str]:
    table, parts, any_share = compared.table, [], False
    for name in policies:
        share = table.loc[name, "share_of_offline"]
        against = ""
        if name != "offline" and share > 0:
            # For whole users the heading gives the reason, once for all.
            but = "offline" in policies and marked(table, "offline")[name]
            why = f", but it {_why_not_covered(table, name)}" if but else ""
            against = f" ({percent(share)}{why})"
        any_share |= bool(against)
        parts.append(f"{name} {number(table.loc[name, 'objective'])}{against}")
    if not parts:
        return
    measure = "objective" if differs_from_revenue(table) else "revenue"
    heading = f"Mean {measure}" if compared.by_seed else measure.capitalize()
    if any_share:
        whose = "the fluid model's" if "offline" not in policies else "the"
        heading += f", with its share of {whose} best schedule"
    yield f"{heading}: {listed(parts)}."


def _against_flat(compared: Compared) -> Iterator[str]:
    """What the best moving price that held the limits gains, without and with the future known."""
    if "flat" in compared.failures:
        yield "No single price was found that holds the limits, so there is no flat baseline."
    if "flat" not in compared.summaries:
        return
    flat = compared.summaries["flat"]
    when = "in the end" if flat.get("price_changes") else "throughout"
    said = [f"flat posts {number(flat['late_price'])} {when}."]
    if "the fairness limit" in all_broken(compared, "flat"):
        cause = "the plant, which differs," if compared.scenario.plant else "chance"
        said.append(f"That price was chosen for the expected demand, and {cause} broke its limit.")
    others = [name for name, one in compared.summaries.items() if "reference" not in one]
    others.remove("flat")
    rivals = [name for name in others if not all_broken(compared, name)]
    if others and not rivals:
        said.append("No other policy held the limits, so dynamic pricing gains nothing here.")
    for name in _worth_a_look(_best_first(compared, rivals)):
        who = f"{name}, the best that held the limits without knowing the future,"
        who = "offline, which knows the future," if name == "offline" else who
        said.append(_gain(compared, name, who))
    yield " ".join(said)


def _gain(compared: Compared, policy: str, who: str) -> str:
    ours, flat = (
        pd.Series([run.get("objective") for run in summaries_of(compared, name)], dtype=float)
        for name in (policy, "flat")
    )
    gains = (ours - flat) * (1 if _maximised(compared) else -1)
    gain, base = gains.mean(), abs(flat.mean())
    doubt = special.stdtrit(len(gains) - 1, 0.975) * gains.sem() if len(gains) > 1 else 0.0
    amount = number(abs(gain), 3) + f" ± {number(doubt, 2)}" * bool(doubt)
    amount += f" ({percent(abs(gain) / base)})" if flat.mean() > 0 else ""
    if gain > max(doubt, _NO_GAIN * base):
        return f"Dynamic pricing by {who} gains {amount} over it."
    if -gain > max(doubt, _NO_GAIN * base):
        return f"Dynamic pricing by {who} gains nothing over it, and loses {amount}."
    return f"Dynamic pricing by {who} gains nothing over it{' beyond chance' * bool(doubt)}."


def _runs(compared: Compared) -> dict[str, list[Summary]]:
    return {name: summaries_of(compared, name) for name in compared.summaries}


def _left_waiting(scenario: Scenario, runs: Mapping[str, list[Summary]]) -> Iterator[str]:
    """Under which policies the backlog still grows at the end, on most seeds."""
    parts = []
    for name, summaries in runs.items():
        if fmean(run.get("depends_on_horizon", False) for run in summaries) >= 0.5:
            left = fmean(run.get("left_waiting", 0.0) for run in summaries)
            users = fmean(sum(one["users"] for one in run["classes"].values()) for run in summaries)
            parts.append(f"{number(left, 3)} ({percent(left / users)}) under {name}")
    if parts:
        remedy = "" if scenario.costs.unserved else " Set costs.unserved to price them."
        yield (
            "The backlog is still growing at the end, so the result depends on the horizon. Users "
            f"left waiting: {listed(parts)}.{remedy}"
        )


def _surprise(scenario: Scenario, runs: Mapping[str, list[Summary]]) -> Iterator[str]:
    """Under which policies users pay much more than they saw."""
    parts = []
    for name, summaries in runs.items():
        prices = [(run.get("seen_price"), run["paid_price"]) for run in summaries]
        seen, paid = pd.DataFrame(prices, dtype=float).mean()
        if paid > _MUCH_MORE * seen:
            parts.append(f"{number(paid, 3)} against {number(seen, 3)} under {name}")
    if parts and scenario.control.charge != "quoted":
        yield (
            f"On average, users pay much more than they saw on arrival: {listed(parts)}. If yours "
            'pay what they saw, set control.charge = "quoted", and give each class its balking.'
        )


def _worth_a_look(ranked: list[str]) -> list[str]:
    """The best that can be run without knowing the future, and then the benchmark."""
    causal = [name for name in ranked if name != "offline"]
    return causal[:1] + ["offline"] * ("offline" in ranked)


class _Fate(NamedTuple):
    """Of a class's users, as means over the seeds."""

    lost: float
    wait: float | None
    balked: float


def _fates(compared: Compared, policy: str) -> dict[str, _Fate]:
    """Of each class that had users."""
    runs, fates = summaries_of(compared, policy), {}
    for name in compared.summaries[policy]["classes"]:
        seen = [run["classes"][name] for run in runs if run["classes"][name]["users"]]
        if seen:
            waits = [wait for fate in seen if (wait := fate.get("mean_wait")) is not None]
            dropped = fmean(fate["dropped_share"] or 0.0 for fate in seen)
            balked = fmean(fate.get("balked_share") or 0.0 for fate in seen)
            fates[name] = _Fate(dropped, fmean(waits) if waits else None, balked)
    return fates


def _worst_off(compared: Compared, policies: list[str]) -> Iterator[str]:
    """The class that loses most, with waiting counted as the limit counts it; or waits longest."""
    weight, parts = compared.scenario.fairness.waiting_weight, []
    for policy in policies:
        fates = _fates(compared, policy)
        harms = {
            name: (lost + weight * (wait or 0.0), wait or 0.0)
            for name, (lost, wait, _) in fates.items()
        }
        if harms:
            name = max(harms, key=harms.__getitem__)
            lost, wait = percent(fates[name].lost), number(fates[name].wait, 3)
            parts.append(f"under {policy}, “{name}” loses {lost} and waits {wait}")
    if parts:
        yield f"The worst-off class, with its mean wait in units of time: {'; '.join(parts)}."


def _what_users_paid(compared: Compared, policy: str) -> str:
    if not (fates := _fates(compared, policy)):
        return f"Under {policy} there were no users."
    named = list(fates)
    if len(named) > _MOST_CLASSES:
        by_losses = sorted(named, key=lambda name: fates[name].lost)
        named = [by_losses[-1], by_losses[0]]
    parts = []
    for name in named:
        lost, wait, balked = fates[name]
        left = f"{percent(balked)} balked, " * bool(balked)
        parts.append(
            f"“{name}” users waited {number(wait, 3)} units of time on average, {left}and "
            f"{percent(max(lost - balked, 0.0))} dropped out"
        )
    between = " The other classes' losses lie between." * (len(named) < len(fates))
    return f"Under {policy}, {'; '.join(parts)}.{between}"
