"""The parts of a controller that work from the flows of a fluid."""
