"""The model's equations, each written once as a Pyomo block. Every problem puts these together."""
