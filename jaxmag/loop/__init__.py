"""The experiment and its closed loop, as pure functions."""
