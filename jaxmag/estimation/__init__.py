"""The filter, the smoother and the controller."""
