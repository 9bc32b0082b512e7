"""Floor 7: what users build and call."""
