"""Methods that solve with the Jacobian."""
