"""A preset with every key explained, and the optional ones shown at their defaults."""

from fairocp.scenario.files import preset_text

_MEANINGS = {
    "horizon": "a multiple of control.decision_window",
    "noise": "relative standard deviation of each window's arrival rate",
    "seed": "one seed gives every policy the same arrivals",
    "max_rate": "mu*: users served per unit of time, at most; may be [time, rate] points",
    "critical_queue": "q_c: below this queue the service slows in proportion",
    "capacity": "q_max: the service queue never exceeds it",
    "threshold": "theta: the limit on dropouts over arrivals; inf turns it off",
    "window": "T_I: the time over which that ratio is averaged",
    "decision_window": "T_d: how long a price and an admission rate are held",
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
# price_levels = [0, 2, 10]  # the only prices that may be posted""",
}
_OPTIONAL = """
# [costs]
# waiting = 0.0  # money for each waiting user per unit of time
# dropout = 0.0  # money for each user who drops out

# [users]
# kind = "fluid"  # or "whole": one at a time, at random
# risk = 0.01  # for whole users: the share of decision times at which I may pass theta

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
    lines, meanings = [], dict(_MEANINGS)
    for line in preset_text(preset).splitlines():
        key = line.partition(" = ")[0]
        lines.append(f"{line}  # {meanings.pop(key)}" if key in meanings else line)
        if key in _AFTER:
            lines.append(_AFTER[key])
    return "\n".join(map(_aligned, "\n".join([*lines, _OPTIONAL]).split("\n")))
