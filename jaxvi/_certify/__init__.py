"""What solved means, and the one rule for what binds."""
