"""The search for the best whole-horizon schedule."""
