"""The proven upper bound on what any admissible schedule can earn. See docs/bound.md."""
