"""Solver back ends. They know Pyomo, and nothing of queues."""
