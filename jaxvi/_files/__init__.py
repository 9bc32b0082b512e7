"""Models from files and from modelling languages."""
