"""Answers without Monte Carlo: `predict` and `spectrum`."""
