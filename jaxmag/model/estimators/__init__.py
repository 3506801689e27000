"""Estimators of the field, one file a kind."""
