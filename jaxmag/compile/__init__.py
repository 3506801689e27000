"""Running a traced program fast: as C or on XLA, and from a cache in a later process."""
