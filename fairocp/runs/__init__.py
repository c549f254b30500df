"""A grid of runs: planned, shared among workers, kept as each one ends, and gathered into one table."""
