"""Arithmetic for the loop: scalar algebra, exponentials and random numbers."""
