"""The tighter relaxation, with a file for each group of rows. docs/bound.md derives them."""
