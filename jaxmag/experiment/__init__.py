"""The experiment as users hold it, and the results that carry it."""
