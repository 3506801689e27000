"""Trajectories in chunks, on cores, devices or a cluster, with checkpoints."""
