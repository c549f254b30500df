"""Loops that Numba compiles. They only propose schedules: no reported figure comes from them."""
