"""Floor 1: reads users' functions, with one walker over jaxprs."""
