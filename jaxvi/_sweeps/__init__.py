"""Floor 7: many cases, on every core, device and host."""
