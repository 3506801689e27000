"""Code that serves both the host and a traced program."""

from types import ModuleType

import jax.numpy as jnp
import numpy as np
from jaxtyping import PyTree

from jaxmag.core.tracing import is_traced


def array_module(tree: PyTree) -> ModuleType:
    """NumPy where the numbers are known, which spares compilations."""
    return jnp if is_traced(tree) else np
