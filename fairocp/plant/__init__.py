"""The plants: a fluid in closed form, and whole users. They share nothing with the optimiser."""
