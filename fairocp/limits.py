"""Sizes beyond which input is refused before anything is allocated for it."""

MAX_WINDOWS = 1_000_000
MAX_CLASSES = 200
MAX_CLASS_WINDOWS = 20_000_000
"""Classes times windows, for a run of any policy."""
MAX_OFFLINE_CLASS_WINDOWS = 200_000
"""Classes times windows, for the whole-horizon model, which holds all of them at once."""
MAX_PRICE_LEVELS = 100
MAX_PLAN_WINDOWS = 10_000
MAX_SCENARIO_BYTES = 512 * 2**20
MAX_DATA_BYTES = 2**30
MAX_SWEEP_RUNS = 1_000_000
MAX_TURNOVER = 250
"""Decision window times the fastest rate at which a demand queue empties; it sizes the mesh."""
MAX_EVENTS = 300_000_000
"""Of a run with whole users: about five minutes. The fluid model is accurate long before that."""
