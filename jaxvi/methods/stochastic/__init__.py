"""Methods that step with samples of the operator."""
