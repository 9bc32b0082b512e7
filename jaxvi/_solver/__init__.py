"""Floor 5: the outer loop, and the choice of methods."""
