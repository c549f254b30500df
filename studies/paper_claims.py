"""Each claim in the paper's results, as a figure to compute and a test of it.

`ours` and `surge` map a case to that policy's result on one seed. Times are shares of the horizon.
"""

import operator
from collections.abc import Callable, Mapping
from typing import NamedTuple

import numpy as np
import pandas as pd

from fairocp import Result

Runs = Mapping[str, Result]
THRESHOLDS = (0.2, 0.4, 0.6)
LOW_DEMANDS, HIGH_DEMANDS = (3, 4, 5, 6), (7, 8, 9, 10)
TESTS = {"≤": operator.le, "<": operator.lt, ">": operator.gt, "≥": operator.ge}


class Claim(NamedTuple):
    experiment: str
    words: str
    measure: str
    compute: Callable[[Runs, Runs], float]
    test: str
    level: float


def during(result: Result, start: float, end: float) -> pd.DataFrame:
    table = result.trajectory.assign(
        backlog=result.trajectory.filter(regex="^waiting_").sum(axis=1)
    )
    return table[(table["t"] / result.scenario.horizon).between(start, end)]


def mean(result: Result, column: str, start: float = 0.8, end: float = 1.0) -> float:
    return during(result, start, end)[column].mean()


def over_limit(*results: Result) -> float:
    """The highest I less θ."""
    return max(
        result.summary["max_unfairness"] - result.scenario.fairness.threshold for result in results
    )


def growth(result: Result) -> float:
    """Of the backlog, from the fourth fifth to the last."""
    return mean(result, "backlog") / mean(result, "backlog", 0.6, 0.8)


def access_gap(result: Result) -> float:
    return float(np.ptp(result.classes["served_share"]))


def first_binds(result: Result) -> float:
    table = result.trajectory
    return min(
        table["t"][table["unfairness"] > 0.99 * result.scenario.fairness.threshold],
        default=table["t"].max(),
    )


def least_rise(results: list[Result], figure: Callable[[Result], float]) -> float:
    return float(np.diff([figure(result) for result in results]).min())


def by_threshold(runs: Runs) -> list[Result]:
    return [runs[f"θ = {threshold}"] for threshold in THRESHOLDS]


def by_demand(runs: Runs, demands: tuple[int, ...] = LOW_DEMANDS + HIGH_DEMANDS) -> list[Result]:
    return [runs[case] for demand in demands if (case := f"K1 = {demand}") in runs]


def ratio(runs: Runs, others: Runs, case: str, figure: Callable[[Result], float]) -> float:
    return figure(runs[case]) / figure(others[case])


def revenue(result: Result) -> float:
    return result.summary["revenue"]


def late(column: str) -> Callable[[Result], float]:
    return lambda result: mean(result, column)


def congested(column: str) -> Callable[[Result], float]:
    """The mean over t in [80, 130] of `dynamic`."""
    return lambda result: mean(result, column, 80 / 250, 130 / 250)


def larger_control(result: Result) -> float:
    """The late price or admission rate, as a share of its limit."""
    control = result.scenario.control
    return max(
        mean(result, "price") / control.price_max, mean(result, "admission") / control.admission_max
    )


def outside_range(result: Result) -> float:
    """The most by which a class's queue leaves its estimated range."""
    table = result.trajectory
    sides = (("least", 1), ("most", -1))
    names = [user.name for user in result.scenario.classes]
    return max(
        (sign * (table[f"{side}_waiting_{n}"] - table[f"waiting_{n}"])).max()
        for n in names
        for side, sign in sides
    )


def widest_range(result: Result) -> float:
    late_half = during(result, 0.5, 1)
    return (late_half["most_waiting_moderate"] - late_half["least_waiting_moderate"]).median()


HELD = "peak I − θ"
CLAIMS = [
    Claim("light", "the controller is fair", HELD, lambda o, s: over_limit(o["light"]), "≤", 1e-6),
    Claim("light", "surge is fair", HELD, lambda o, s: over_limit(s["light"]), "≤", 1e-6),
    Claim(
        "light",
        "both stabilise",
        "late growth of z",
        lambda o, s: max(growth(o["light"]), growth(s["light"])),
        "<",
        1.05,
    ),
    Claim(
        "light",
        "a shorter service queue",
        "late q / surge's",
        lambda o, s: ratio(o, s, "light", late("queue")),
        "<",
        1,
    ),
    Claim(
        "light",
        "a shorter demand queue",
        "late z / surge's",
        lambda o, s: ratio(o, s, "light", late("backlog")),
        "<",
        1,
    ),
    Claim(
        "light",
        "admission stays high",
        "late α",
        lambda o, s: mean(o["light"], "admission"),
        ">",
        0.9,
    ),
    Claim(
        "light",
        "more revenue",
        "revenue / surge's",
        lambda o, s: ratio(o, s, "light", revenue),
        ">",
        1,
    ),
    Claim(
        "heavy",
        "surge stabilises the demand queue",
        "late growth of z",
        lambda o, s: growth(s["heavy"]),
        "<",
        1.05,
    ),
    Claim(
        "heavy",
        "surge does so by high prices",
        "late p",
        lambda o, s: mean(s["heavy"], "price"),
        ">",
        9,
    ),
    Claim("heavy", "surge is unfair", HELD, lambda o, s: over_limit(s["heavy"]), ">", 1e-6),
    Claim(
        "heavy",
        "the controller lowers the price",
        "late p",
        lambda o, s: mean(o["heavy"], "price"),
        "<",
        5,
    ),
    Claim("heavy", "it is fair", HELD, lambda o, s: over_limit(o["heavy"]), "≤", 1e-6),
    Claim(
        "heavy",
        "its demand queue grows",
        "late growth of z",
        lambda o, s: growth(o["heavy"]),
        ">",
        1.05,
    ),
    Claim(
        "heavy",
        "its access is more equal",
        "spread of served shares / surge's",
        lambda o, s: ratio(o, s, "heavy", access_gap),
        "<",
        1,
    ),
    Claim(
        "dynamic",
        "it cuts the price in the surge",
        "p, t in [80, 130]",
        lambda o, s: congested("price")(o["dynamic"]),
        "<",
        9,
    ),
    Claim(
        "dynamic",
        "it cuts admission too",
        "α, t in [80, 130]",
        lambda o, s: congested("admission")(o["dynamic"]),
        "<",
        0.9,
    ),
    Claim(
        "dynamic",
        "it holds the capacity",
        "peak q",
        lambda o, s: o["dynamic"].summary["max_queue"],
        "≤",
        15 * (1 + 1e-6),
    ),
    Claim("dynamic", "it is fair", HELD, lambda o, s: over_limit(o["dynamic"]), "≤", 1e-6),
    Claim(
        "dynamic",
        "surge is unfair in the surge",
        "mean I, t in [80, 130]",
        lambda o, s: congested("unfairness")(s["dynamic"]),
        ">",
        0.3,
    ),
    Claim(
        "dynamic",
        "it charges less than surge then",
        "p / surge's",
        lambda o, s: ratio(o, s, "dynamic", congested("price")),
        "<",
        1,
    ),
    Claim(
        "dynamic",
        "yet it earns more",
        "revenue / surge's",
        lambda o, s: ratio(o, s, "dynamic", revenue),
        ">",
        1,
    ),
    Claim(
        "thresholds",
        "a tighter limit binds sooner",
        "least delay",
        lambda o, s: least_rise(by_threshold(o), first_binds),
        ">",
        0,
    ),
    Claim(
        "thresholds",
        "θ = 0.2 cuts price and admission",
        "the larger late share",
        lambda o, s: larger_control(o["θ = 0.2"]),
        "<",
        0.5,
    ),
    Claim(
        "thresholds",
        "I then stays near θ",
        "late I",
        lambda o, s: mean(o["θ = 0.2"], "unfairness"),
        ">",
        0.19,
    ),
    Claim(
        "thresholds",
        "a looser limit allows higher prices",
        "least rise of mean p",
        lambda o, s: least_rise(by_threshold(o), lambda r: r.summary["mean_price"]),
        ">",
        0,
    ),
    Claim(
        "thresholds",
        "and higher admission rates",
        "least rise of mean α",
        lambda o, s: least_rise(by_threshold(o), lambda r: mean(r, "admission", 0)),
        ">",
        0,
    ),
    Claim(
        "thresholds",
        "and earns more",
        "least rise of revenue",
        lambda o, s: least_rise(by_threshold(o), revenue),
        ">",
        0,
    ),
    Claim(
        "thresholds",
        "θ = 0.6 beats surge",
        "revenue / surge's",
        lambda o, s: ratio(o, s, "θ = 0.6", revenue),
        ">",
        1,
    ),
    Claim(
        "thresholds",
        "each limit is held",
        HELD,
        lambda o, s: over_limit(*by_threshold(o)),
        "≤",
        1e-6,
    ),
    Claim(
        "K1 sweep",
        "prices are high up to K1 = 6",
        "least late p",
        lambda o, s: min(map(late("price"), by_demand(o, LOW_DEMANDS))),
        ">",
        9,
    ),
    Claim(
        "K1 sweep",
        "the demand queue is then stable",
        "late growth of z",
        lambda o, s: max(map(growth, by_demand(o, LOW_DEMANDS))),
        "<",
        1.05,
    ),
    Claim(
        "K1 sweep",
        "q is then well below capacity",
        "largest late q",
        lambda o, s: max(map(late("queue"), by_demand(o, LOW_DEMANDS))),
        "<",
        12,
    ),
    Claim(
        "K1 sweep",
        "above 6, q nears capacity",
        "least late q",
        lambda o, s: min(map(late("queue"), by_demand(o, HIGH_DEMANDS))),
        ">",
        14,
    ),
    Claim(
        "K1 sweep",
        "and fairness binds",
        "least late I",
        lambda o, s: min(map(late("unfairness"), by_demand(o, HIGH_DEMANDS))),
        ">",
        0.29,
    ),
    Claim(
        "K1 sweep",
        "and price and admission collapse",
        "largest late share",
        lambda o, s: max(map(larger_control, by_demand(o, HIGH_DEMANDS))),
        "<",
        0.5,
    ),
    Claim(
        "K1 sweep",
        "surge's price only rises",
        "least rise of late p",
        lambda o, s: least_rise(by_demand(s), late("price")),
        ">",
        0,
    ),
    Claim(
        "K1 sweep",
        "surge becomes unfair",
        HELD,
        lambda o, s: over_limit(*by_demand(s, HIGH_DEMANDS)),
        ">",
        1e-6,
    ),
    Claim(
        "K1 sweep",
        "the price is non-monotone: it also rises",
        "largest rise of late p",
        lambda o, s: np.diff([mean(r, "price") for r in by_demand(o)]).max(),
        ">",
        0.1,
    ),
    Claim(
        "three-class",
        "the mix cannot be identified",
        "width of a range",
        lambda o, s: widest_range(o["three-class"]),
        ">",
        0.1,
    ),
    Claim(
        "three-class",
        "the estimates hold the truth",
        "most outside",
        lambda o, s: outside_range(o["three-class"]),
        "≤",
        1e-6,
    ),
    Claim(
        "three-class",
        "robust holds the capacity",
        "peak q",
        lambda o, s: o["three-class"].summary["max_queue"],
        "≤",
        15 * (1 + 1e-6),
    ),
    Claim(
        "three-class", "robust is fair", HELD, lambda o, s: over_limit(o["three-class"]), "≤", 1e-6
    ),
    Claim(
        "three-class",
        "by a small margin",
        "mean I, t in [155, 245]",
        lambda o, s: mean(o["three-class"], "unfairness", 155 / 300, 245 / 300),
        ">",
        0.27,
    ),
    Claim(
        "three-class", "surge is unfair", HELD, lambda o, s: over_limit(s["three-class"]), ">", 1e-6
    ),
]


def verdict(claim: Claim, seeds: list[tuple[Runs, Runs]]) -> tuple[float, str]:
    """The figure on the seed least kind to the claim, which holds only if it does on every seed."""
    figures = [claim.compute(ours, surge) for ours, surge in seeds]
    passed = sum(TESTS[claim.test](figure, claim.level) for figure in figures)
    worst = max(figures) if claim.test in "≤<" else min(figures)
    return worst, "holds" if passed == len(
        seeds
    ) else f"does not hold ({passed} of {len(seeds)} seeds)"
