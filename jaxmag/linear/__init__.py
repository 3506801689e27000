"""The loop linearised about lock, and `predict`."""
