"""The loop linearised about its trajectory without noise."""
