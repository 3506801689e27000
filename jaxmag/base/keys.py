"""Random keys that none of JAX's options can change.

The numbers are those of `jax.random` under its default options, which the environment may move.
"""

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, ArrayLike, PRNGKeyArray, UInt32

from .messages import shown
from .speed import Key, threefry

_THREEFRY = "threefry2x32"
_ZERO = np.uint32(0)


def derive_keys(seed: ArrayLike, indices: UInt32[ArrayLike, " n"]) -> PRNGKeyArray:
    """`fold_in(key(seed), index)` for each index."""
    word = jnp.asarray(seed, jnp.uint32)
    words = threefry((jnp.zeros_like(word), word), _ZERO, jnp.asarray(indices, jnp.uint32))
    return jax.random.wrap_key_data(jnp.stack(words, axis=-1), impl=_THREEFRY)


def validate_key(key: object) -> PRNGKeyArray:
    """One typed key, from that or from the raw words that `jax.random.PRNGKey` gives."""
    if isinstance(key, jax.Array | np.ndarray):
        if isinstance(key, jax.Array) and jnp.issubdtype(key.dtype, jax.dtypes.prng_key):
            if key.shape == ():
                return key
            raise ValueError(
                f"key must be one key, not an array of them of shape {key.shape}. "
                "Map over them with jax.vmap."
            )
        if key.dtype == np.uint32 and key.shape in ((2,), (4,)):
            kind = _THREEFRY if key.shape == (2,) else "rbg"
            return jax.random.wrap_key_data(jnp.asarray(key), impl=kind)
    raise ValueError(
        f"key = {shown(key)} is not allowed: it must be one random key, such as jax.random.key(0)."
    )


def draw_words(key: PRNGKeyArray) -> Key:
    """`jax.random.bits(key, (2,))`, which for Threefry depends on an option."""
    if jax.random.key_impl(key) != _THREEFRY:
        words = jax.random.bits(key, (2,), jnp.uint32)
    else:
        data: Array = jax.random.key_data(key)
        words = jnp.bitwise_xor(*threefry((data[0], data[1]), _ZERO, np.arange(2, dtype=np.uint32)))
    return words[0], words[1]
