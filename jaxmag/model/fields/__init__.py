"""Models of the field, one file a kind."""
