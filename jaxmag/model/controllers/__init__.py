"""Feedback laws, one file a kind."""
