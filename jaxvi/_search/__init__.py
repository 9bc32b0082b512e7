"""What takes many solves: leaders, all solutions, and paths."""
