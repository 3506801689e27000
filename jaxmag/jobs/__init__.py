"""What users call. Each job resolves an `Experiment`, runs the loop, and labels a result."""
