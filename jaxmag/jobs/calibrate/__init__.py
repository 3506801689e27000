"""An instrument's numbers from its records: a sweep's slope, and a model's settings."""
