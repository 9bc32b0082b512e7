"""Floor 3: the standard form, the statuses, and what solved means."""
