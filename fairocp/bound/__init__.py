"""The proven upper bound on the objective, and the runs that it covers. See docs/bound.md."""
