"""Terms fitted to a record by generalised least squares."""
