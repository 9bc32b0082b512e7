"""Methods that exchange the variables of an affine problem."""
