"""The system, its users' behaviour, its limits and one window's step, for every engine."""
