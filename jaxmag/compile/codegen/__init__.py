"""From a traced program in scalars to C."""
