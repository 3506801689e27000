"""The linearised loop over frequency: its steady state and transfer functions."""
