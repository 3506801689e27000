"""What sensors, fields, estimators and controllers have in common."""
