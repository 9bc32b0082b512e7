"""Floor 6: implicit, smoothed and unrolled derivatives."""
