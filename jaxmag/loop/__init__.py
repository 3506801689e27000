"""The closed loop: its step, its time grid and the scan over it."""
