"""The physics: the parts of an instrument, their settings, and the resolved `Model`."""
