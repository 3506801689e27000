"""The detector and the coil, and the linear block that models both."""
