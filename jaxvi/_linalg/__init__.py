"""Floor 2: tiny, dense, sparse and Krylov solves."""
