"""Floor 2: loops over many instances, in plain JAX."""
