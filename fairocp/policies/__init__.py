"""Causal controllers. Each has `step(observation) -> decision`, and works with or without our plant."""
