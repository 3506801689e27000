"""The quantum limit of a plant, where its kinds of field and sensor have one."""

import jax
import numpy as np
from jaxtyping import Array, ArrayLike, Float

from jaxmag.core.numerics.algebra import Scalar
from jaxmag.core.tracing import is_traced

from .fields.hooks import limit_parameters
from .fields.limits import smoothing_limit, variance_limit
from .model import Plant
from .sensors.hooks import limit_dephasing

_variance_limit = jax.jit(variance_limit)
_smoothing_limit = jax.jit(smoothing_limit)


def knows_limit(plant: Plant) -> bool:
    """Whether its kinds have a limit. Their numbers may be traced."""
    knows_field = limit_parameters(plant.field) is not None
    return plant.is_plain and knows_field and limit_dephasing(plant.sensor) is not None


def has_limit(plant: Plant) -> bool:
    """Whether there is a quantum limit above zero to compare with."""
    field = limit_parameters(plant.field)
    if field is None or not plant.is_plain:
        return False
    is_uncertain = field.q > 0 or field.initial_std > 0
    return bool(is_uncertain and limit_dephasing(plant.sensor))


def limit_curve(
    plant: Plant,
    time: ArrayLike,
    *,
    initial_std: Scalar | None = None,
    smoothed_until: float | None = None,
) -> Float[Array, "..."]:
    """The least aMSE at these times. A smoother also uses the light up to `smoothed_until`."""
    field = limit_parameters(plant.field)
    assert field is not None
    std = field.initial_std if initial_std is None else initial_std
    if not is_traced(std):
        std = np.asarray(std, float)
    numbers = (time, field.q, field.chi, limit_dephasing(plant.sensor), std * std)
    if not is_traced(numbers):  # arrays of one type share one compilation
        numbers = [np.asarray(number, float) for number in numbers]
    time, q, chi, kappa, prior_variance = numbers
    causal = _variance_limit(time, q, chi, kappa, prior_variance)
    if smoothed_until is None:
        return causal
    return _smoothing_limit(causal, smoothed_until - time, q, chi, kappa)
