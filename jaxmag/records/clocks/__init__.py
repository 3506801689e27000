"""From the time stamps that loggers write to an even clock in seconds."""
