"""The policies, and the loop that drives a controller on the plant."""
