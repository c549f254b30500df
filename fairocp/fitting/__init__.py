"""A scenario's constants from a log of users. See docs/fit.md.

    likelihood → behaviour, service, demand    the estimates
    doubts                                     what the log cannot tell
    scenario                                   the estimates and the defaults, as a scenario
    check                                      the last quarter, replayed
    api, report                                `fit`, and what it writes

The package is not named `fit`, which would hide the function.
"""
