"""Spectra, of an experiment and of a record."""
