"""Each equation as a Pyomo block, and Problems 1 to 4 made from the blocks."""
