"""Whole jobs, driven from the host: simulate, predict, sweep, tune and track."""
