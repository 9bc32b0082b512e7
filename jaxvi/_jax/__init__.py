"""Floor 1: all that JAX lacks."""
