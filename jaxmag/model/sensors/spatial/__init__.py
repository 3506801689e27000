"""The built-in atoms in a field of three components."""
