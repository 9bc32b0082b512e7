"""Linear algebra for the methods and the derivatives."""
