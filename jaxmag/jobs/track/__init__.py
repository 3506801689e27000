"""The estimator on recorded data: `track`, `Tracker` and the fit."""
