"""Error curves without Monte Carlo."""
