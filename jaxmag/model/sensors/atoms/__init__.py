"""How a sensor's atoms are moved: in general, as six moments, or exactly."""
