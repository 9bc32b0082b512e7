"""The method for a leader above its followers."""
