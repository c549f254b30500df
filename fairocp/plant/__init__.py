"""The continuous plant, solved in closed form. It shares no discretisation with the optimiser."""
