"""How each of JAX's operations becomes those of a graph."""
