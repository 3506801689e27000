"""From a laboratory's cell and beam to a sensor's settings."""
