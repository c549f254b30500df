"""Everything about a user's own Pyomo code. See docs/extend.md."""
