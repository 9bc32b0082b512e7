"""What a leader's problem has beyond a smooth one."""
