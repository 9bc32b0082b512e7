"""Problems in their users' own terms, each turned into a VI."""
