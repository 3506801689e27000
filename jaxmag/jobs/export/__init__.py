"""The estimator and the controller as C for an instrument."""
