"""A preset with every key explained, and the optional ones shown at their defaults."""

from fairocp.scenario.files import preset_text

_MEANINGS = {
    "horizon": "a multiple of control.decision_window",
    "noise": "relative standard deviation of each window's arrival rate",
    "seed": "one seed gives every policy the same arrivals",
    "max_rate": "mu*: users served per unit of time, at most; may be [time, rate] points",
    "critical_queue": "q_c: below this queue the service slows in proportion",
    "capacity": "q_max: the service queue never exceeds it",
    "threshold": "theta: the limit on users lost over arrivals; inf turns it off",
    "window": "T_I: the time over which that ratio is averaged",
    "decision_window": "T_d: how long a price and an admission rate are held",
    "admission_max": "a rate, per unit of time",
    "charge": 'users pay the price that they saw on arrival; or "at_admission"',
    "balking": "the share who leave at once; each user who waits deters as backlog_cost of price",
    "price_sensitivity": "r_1: the dropout rate is r_1 * price + r_2",
    "base_dropout": "r_2",
    "demand": 'K: a rate, [time, rate] points, or { column = "NAME" } from [data]',
}
_AFTER = {
    "window": '# measure = "aggregate"  # or "worst_class"',
    "price_max": """\
# price_min = 0.0
# admission_max = 1.0  # a rate, per unit of time
# price_rate_limit = 1.0  # per unit of time; no limit unless given
# admission_rate_limit = 0.5  # likewise
# price_hold = 5.0  # the price changes only at multiples of this time
# price_levels = [0, 2, 10]  # the only prices that may be posted
# charge = "at_admission"  # or "quoted": users pay the price that they saw on arrival""",
    "base_dropout": """\
# backlog_sensitivity = 0.0  # each user who waits adds this to the dropout rate
# balking = { kind = "logistic", midpoint = 6, steepness = 0.8 }  # the share who leave at once""",
}
_OPTIONAL = """
# [costs]
# waiting = 0.0  # money for each waiting user per unit of time
# dropout = 0.0  # money for each user who balks or drops out

# [users]
# kind = "fluid"  # or "whole": one at a time, at random
# risk = 0.01  # for whole users: the share of decision times at which I may pass theta
# gate = "quota"  # or "room": whole users are let in whenever the queue has room

# [barrier]
# guard = true  # false gives the paper's controller, which can overshoot
# lambda1 = 1.0  # a rate; by default control.admission_max
# lambda2 = 1.0  # likewise

# [initial]
# queue = 0.0
# unfairness = 0.0

# [data]
# file = "demand.csv"  # relative to this file
# time = "time"  # the column of time stamps
# time_unit = "1h"  # one unit of model time
"""
_COLUMN = 28


def _aligned(line: str) -> str:
    """A comment that cannot stand in the column goes above its line."""
    setting, _, comment = line.partition("  # ")
    if not comment:
        return line
    return (
        f"{setting:{_COLUMN}}  # {comment}"
        if len(setting) <= _COLUMN
        else f"# {comment}\n{setting}"
    )


def commented(preset: str) -> str:
    """Plain ASCII, so that it survives any shell's redirection."""
    given = preset_text(preset).splitlines()
    used = tuple(f"# {line.partition(' = ')[0]} = " for line in given)
    lines, meanings, optional = [], dict(_MEANINGS), dict(_AFTER)
    for line in given:
        key = line.partition(" = ")[0]
        lines.append(f"{line}  # {meanings.pop(key)}" if key in meanings else line)
        lines += [one for one in optional.pop(key, "").splitlines() if not one.startswith(used)]
    return "\n".join(map(_aligned, "\n".join([*lines, _OPTIONAL]).split("\n")))
