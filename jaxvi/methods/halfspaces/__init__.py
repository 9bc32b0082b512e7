"""Methods that project on separating halfspaces."""
