"""Sweeps: many cases, in chunks, on every core, device and host."""
