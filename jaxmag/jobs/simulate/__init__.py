"""Batches of trajectories: `simulate`, `sweep` and the pure layer."""
