"""What makes two users' models the same: the operations that their methods perform."""

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import PyTree

from ..base.digests import digest_numbers, digest_program
from ..base.speed import Scalar, Vector
from ..estimation.control import Controller
from ..physics.fields import Field

_TRIAL_POINTS = 64


def is_users(model: object) -> bool:
    return not type(model).__module__.startswith("jaxmag.")


def _exercise(model: Field | Controller, values: Vector, t: Scalar) -> PyTree:
    """Call every method that the loop calls."""
    if isinstance(model, Controller):
        return model.law(values[0], values[1], values[2], t)
    start = model.initial()
    return start, model.noise(), model.drift(values[: len(start[0])], t), model.omega_index


def _inputs(model: Field | Controller) -> int:
    return 3 if isinstance(model, Controller) else len(model.noise())


def digest_code(*models: Field | Controller) -> str:
    """A digest of the users' models among these, apart from their settings; "" if there is none.

    As a static part of what is compiled, it makes an edited model compile again.
    """
    return "".join(
        digest_program(_exercise, model, (0.0,) * _inputs(model), 0.0)[0]
        for model in models
        if is_users(model)
    )


def digest_model(model: Field | Controller, duration: float) -> str:
    """A digest of a user's model with its settings, which holds from one process to the next."""
    size = _inputs(model)
    code, opaque = digest_program(_exercise, model, (0.0,) * size, 0.0)
    trials = []
    if opaque:  # what Python does in a callback shows only in the values that it returns
        points = np.random.default_rng(0).normal(size=(_TRIAL_POINTS, size))
        times = np.linspace(0, duration, _TRIAL_POINTS)
        trials = jax.lax.map(
            lambda row: _exercise(model, tuple(row[0]), row[1]),
            (jnp.asarray(points), jnp.asarray(times)),
        )
    return code + digest_numbers((model, trials))
