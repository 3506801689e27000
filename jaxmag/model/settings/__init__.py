"""An experiment's settings: their dotted names, beliefs, checks and TOML."""
