"""Random numbers that depend on a key and a counter alone, and on none of JAX's options."""

import math
from functools import partial
from typing import TypeAlias

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, ArrayLike, Float, PRNGKeyArray, UInt32

from jaxmag.core.messages import quote

from .algebra import Index, Vector
from .fusion import fusion_barrier, word_barrier
from .rows import map_rows

Key: TypeAlias = tuple[UInt32[Array, ""], UInt32[Array, ""]]

_THREEFRY = "threefry2x32"
_ZERO = np.uint32(0)
# Threefry's constants. Its 20 rounds come in blocks of four, which take these rotations in turn.
_KEY_PARITY = np.uint32(0x1BD11BDA)
_ROTATIONS = ((13, 15, 26, 6), (17, 29, 16, 24))
_BLOCKS = 5
_MOST_APART = 4  # normal numbers; more are drawn as one array, which compiles faster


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
        f"key = {quote(key)} is not allowed: it must be one random key, such as jax.random.key(0)."
    )


def draw_words(key: PRNGKeyArray) -> Key:
    """`jax.random.bits(key, (2,))`, which for Threefry depends on an option."""
    if jax.random.key_impl(key) != _THREEFRY:
        words = jax.random.bits(key, (2,), jnp.uint32)
    else:
        data: Array = jax.random.key_data(key)
        words = jnp.bitwise_xor(*threefry((data[0], data[1]), _ZERO, np.arange(2, dtype=np.uint32)))
    return word_barrier(words[0]), word_barrier(words[1])


@jax.jit  # so that it is traced once
def threefry(key: Key, first: ArrayLike, second: ArrayLike) -> Key:
    """JAX's Threefry-2x32 hash, unrolled: JAX 0.10 runs it as a loop that cannot be fused."""
    keys = (key[0], key[1], key[0] ^ key[1] ^ _KEY_PARITY)
    a = keys[0] + first
    b = keys[1] + second
    for block in range(_BLOCKS):
        for shift in _ROTATIONS[block % 2]:
            a = a + b
            rotated = (b << shift) | (b >> (32 - shift))
            b = a ^ rotated
        a = a + keys[(block + 1) % 3]
        b = b + keys[(block + 2) % 3] + np.uint32(block + 1)
    return a, b


def draw_normals(key: Key, counter: Index, size: int, dtype: np.dtype, stream: int = 0) -> Vector:
    """Standard normal numbers that depend on the key, the counter and the stream alone.

    They have 24 bits, in either precision, so their tails end at 5.4 standard deviations.
    """
    if size > _MOST_APART:
        return jnp.unstack(draw_normal_array(key, counter, size, dtype, stream))
    pairs = [_draw_pair(key, counter, dtype, label) for label in _labels(size, stream)]
    return fusion_barrier(tuple(normal for pair in pairs for normal in pair)[:size])


def draw_normal_array(
    key: Key, counter: Index, size: int, dtype: np.dtype, stream: int = 0
) -> Float[Array, " size"]:
    """The same numbers as one array."""
    pairs = map_rows(partial(_draw_pair, key, counter, dtype), _labels(size, stream))
    return fusion_barrier(jnp.stack(pairs, axis=1)).ravel()[:size]


def _labels(size: int, stream: int) -> UInt32[np.ndarray, " pairs"]:
    """Each hash gives two words."""
    return np.uint32(stream << 16) + np.arange(math.ceil(size / 2), dtype=np.uint32)


def _draw_pair(key: Key, counter: Index, dtype: np.dtype, label: ArrayLike) -> list[Array]:
    words = threefry(key, jnp.asarray(counter).astype(jnp.uint32), label)
    return [_normal(word, dtype) for word in words]


def _normal(word: Array, dtype: np.dtype) -> Array:
    # Odd numbers within ±2²⁴ are exact in single precision, symmetric, and never reach an end.
    odd = ((word >> 7) | 1).astype(jnp.int32) - 2**24
    return math.sqrt(2) * jax.lax.erf_inv(odd.astype(jnp.float32) * 2.0**-24).astype(dtype)
