"""The quantum limit of an experiment."""

import jax
import numpy as np
from jaxtyping import Array, ArrayLike, Float

from ..base.messages import shown
from ..base.settings import FLAG, checked, fill_masked, is_traced
from ..base.speed import Scalar
from ..physics.fields import OrnsteinUhlenbeck
from ..physics.limits import effective_dephasing, smoothing_limit, variance_limit
from . import names
from .experiment import Experiment, require_experiment


def quantum_limit(
    experiment: Experiment,
    time: ArrayLike,
    *,
    initial_std: Scalar | None = None,
    smoothed: bool = False,
) -> Float[Array, "..."]:
    """The least aMSE (rad²/s²) that dephasing allows any causal estimate of an `ou` field.

    It solves dV/dt = q − 2χV − V²/κ with κ = κ_coll + 2κ_loc/N, from V(0) = σ₀². `initial_std`
    overrides the field's σ₀, and may be infinite. With `smoothed` it is the lower limit for an
    estimate that also uses the later photocurrent, up to `run.duration`.
    """
    field = require_experiment(experiment).field
    if not isinstance(field, OrnsteinUhlenbeck):
        raise ValueError(
            f"The quantum limit is known for field.kind = 'ou' only, not {names.kind_of(field)!r}."
        )
    if not _is_non_negative(time):
        raise ValueError(
            f"The quantum limit needs times that are 0 or more, and none missing: {shown(time)}."
        )
    if initial_std is not None and not _is_non_negative(initial_std):
        raise ValueError(
            f"initial_std = {shown(initial_std)} is not allowed: it must be 0 or more."
        )
    std = field.initial_std if initial_std is None else initial_std
    std = std if is_traced(std) else np.asarray(std, float)
    numbers = (time, field.q, field.chi, effective_dephasing(experiment.sensor), std * std)
    numbers = numbers if is_traced(numbers) else [np.asarray(n, float) for n in numbers]
    limit = _variance_limit(*numbers)
    if checked("smoothed", smoothed, FLAG):
        return _smoothing_limit(limit, experiment.run.duration - numbers[0], *numbers[1:4])
    return limit


_variance_limit, _smoothing_limit = jax.jit(variance_limit), jax.jit(smoothing_limit)


def _is_non_negative(values: object) -> bool:
    if is_traced(values):
        return True
    array = fill_masked(values)
    return array.dtype.kind in "fiu" and bool((array >= 0).all())


def has_limit(experiment: Experiment) -> bool:
    """Whether there is a quantum limit above zero to compare with."""
    field = experiment.field
    uncertain = isinstance(field, OrnsteinUhlenbeck) and (field.q > 0 or field.initial_std > 0)
    return bool(uncertain and effective_dephasing(experiment.sensor) > 0)
