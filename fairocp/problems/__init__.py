"""The paper's problems and our upper bound, each put together from the blocks."""
