"""Gradient descent on an experiment's settings."""
