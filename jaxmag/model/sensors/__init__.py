"""Models of the atoms and their probe, one file a kind."""
