"""The parts of a controller that work from counts of whole users."""
