"""The experiment as users write it, store it and look at it."""
