"""Random small programs over mixed types, indices and edge values."""

import jax
import jax.numpy as jnp
import numpy as np
from jax import lax

TYPES = [bool, np.int8, np.uint8, np.int16, np.int32, np.uint32, np.int64, np.float32, np.float64]
# Most are short binary fractions, so that a rounding seldom tips a later comparison.
EDGES = [0.0, -0.0, 1, -1, 2, 3, -3, 0.5, -2.5, 7, 8, 31, 32, 64, 127, -128, 255, 709.5, -720]
EDGES += [32768, 65536, 2.0**31, -(2.0**31), 2.0**40, 2.0**70, np.inf, -np.inf, np.nan]
TABLE = np.array([3, -5, 7, 11, 0])


def _both(function):
    """It takes two numbers of one type that is not a truth value."""

    def apply(a, b, c):
        dtype = jnp.result_type(a, b, np.int8)
        return function(a.astype(dtype), b.astype(dtype))

    return apply


def _whole(x):
    return x if x.dtype.kind in "iu" else x.astype(np.int32)


def _bits(function):
    return lambda a, b, c: function(_whole(a), b.astype(_whole(a).dtype))


def _stack(a, b, c):
    return jnp.stack([a, b, c])


def _lookup(mode):
    return lambda a, b, c: _stack(a, b, a).at[_whole(c)].get(mode=mode)


EXACT = {
    "add": _both(lax.add),
    "sub": _both(lax.sub),
    "mul": lambda a, b, c: a * b,
    "rem": _both(lax.rem),
    "max": _both(lax.max),
    "min": _both(lax.min),
    "neg": _both(lambda a, b: -a),
    "abs": lambda a, b, c: jnp.abs(a),
    "sign": _both(lambda a, b: jnp.sign(a)),
    "cube": _both(lambda a, b: a**3),
    "floor": lambda a, b, c: jnp.floor(a * 1.0),
    "round": lambda a, b, c: jnp.round(a * 1.0),
    "less": lambda a, b, c: a < b,
    "equal": lambda a, b, c: a == b,
    "finite": lambda a, b, c: jnp.isfinite(a),
    "where": lambda a, b, c: jnp.where(a, b, c),
    "mask": lambda a, b, c: (a > b) * c,
    "clip": lambda a, b, c: jnp.clip(a * 1, b, c),
    "nan_to_num": lambda a, b, c: jnp.nan_to_num(a, posinf=9, neginf=-9),
    "quotient": _bits(lax.div),
    "floor_divide": _bits(jnp.floor_divide),
    "modulo": _bits(jnp.mod),
    "and": _bits(jnp.bitwise_and),
    "xor": _bits(jnp.bitwise_xor),
    "invert": lambda a, b, c: ~_whole(a),
    "left": _bits(lax.shift_left),
    "right": _bits(lax.shift_right_logical),
    "fill": _lookup("fill"),
    "clipped": _lookup("clip"),
    "index": lambda a, b, c: jnp.asarray(TABLE)[_whole(a)],
    "take": lambda a, b, c: jnp.take(TABLE * 0.5, _whole(a)),
    "window": lambda a, b, c: lax.dynamic_slice(_stack(a, b, a), (_whole(c),), (2,))[1],
    "sum": lambda a, b, c: jnp.stack([a, b]).sum(),
    "highest": lambda a, b, c: jnp.max(_stack(a, b, c) * 1.0, initial=2),
    "matrix": lambda a, b, c: (jnp.stack([a * 1.0, b]) @ np.array([[1, 0], [2, -4]]))[1],
    "cond": lambda a, b, c: lax.cond(a > 0, lambda: b * 1, lambda: -(b * 1)),
    "switch": lambda a, b, c: lax.switch(_whole(a), [lambda: b * 1, lambda: b * 2, lambda: b * 0]),
    "scan": lambda a, b, c: lax.scan(lambda s, x: (jnp.maximum(s, x), x), a, jnp.stack([a, a]))[0],
}
# Nothing is computed from these, since their last bits differ.
ROUNDED = {"divide": lambda a, b, c: a / b, "power": lambda a, b, c: (a * 1.0) ** (b * 1.0)}
ROUNDED |= {
    function.__name__: lambda a, b, c, function=function: function(a * 1.0)
    for function in (jnp.exp, jnp.expm1, jnp.log, jnp.log1p, jnp.sqrt, jnp.tanh, jax.nn.sigmoid)
}
ROUNDED["erfinv"] = lambda a, b, c: lax.erf_inv(a.astype(np.float32))
# The generator does not know these, and must say so.
UNKNOWN = {
    "half": lambda a, b, c: (a.astype(np.float16) * 3).astype(np.float32),
    "set": lambda a, b, c: _stack(a, b, a).at[_whole(c)].set(a).max(),
    "arithmetic_shift": _bits(lax.shift_right_arithmetic),
}
OPERATIONS = EXACT | ROUNDED | UNKNOWN


def draw_program(seed, length=24):
    """A body for a kernel, whose output is each step's value, and the steps as text."""
    rng = np.random.default_rng(seed)
    names = [*rng.choice(list(EXACT), length), *rng.choice(list(ROUNDED), 3)]
    if rng.random() < 0.1:
        names.append(rng.choice(list(UNKNOWN)))

    def draw_argument(known, place):
        # XLA's compiler crashes on some divisions of one constant by another.
        is_constant = place > 0 and rng.random() < 0.3
        source = float(rng.choice(EDGES)) if is_constant else int(rng.integers(known))
        no_cast = [None] * 6
        return source, rng.choice([*TYPES, *no_cast])

    steps = [
        (str(name), [draw_argument(4 + min(i, length), place) for place in range(3)])
        for i, name in enumerate(names)
    ]

    @np.errstate(invalid="ignore")  # JAX casts a constant with NumPy
    def body(parameter, state, row):
        values = [parameter, state[0], state[1], row]
        for name, arguments in steps:
            given = []
            for source, dtype in arguments:
                value = values[source] if isinstance(source, int) else jnp.asarray(source)
                given.append(value if dtype is None else value.astype(dtype))
            values.append(OPERATIONS[name](*given))
        return state, [value.astype(float) for value in values[4:]]

    return body, steps


def draw_inputs(seed):
    """A parameter, 64 states and 8 rows."""
    rng = np.random.default_rng([seed, 1])
    return np.array(rng.choice(EDGES)), rng.choice(EDGES, (64, 2)), rng.choice(EDGES, 8)
