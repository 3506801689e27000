"""The sensor, its atoms, the fields and the quantum limit."""
