"""Looking at users' equations from outside: their slips, their digests and their periods."""
