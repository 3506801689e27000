"""The quantum limit of an experiment."""

import jax
import numpy as np
from jaxtyping import Array, ArrayLike, Float

from jaxmag.core.messages import quote
from jaxmag.core.numerics.algebra import Scalar
from jaxmag.core.rules import FLAG, check_value, fill_masked
from jaxmag.core.tracing import is_traced
from jaxmag.model.fields.limits import smoothing_limit, variance_limit

from .experiment import Experiment, require_experiment


def quantum_limit(
    experiment: Experiment,
    time: ArrayLike,
    *,
    initial_std: Scalar | None = None,
    smoothed: bool = False,
) -> Float[Array, "..."]:
    """Compute the least aMSE that the atoms' dephasing allows for an `ou` field.

    No measurement and no feedback can do better than the solution of

    ```math
    \\frac{dV}{dt} = q - 2\\chi V - \\frac{V^2}{\\kappa}, \\qquad V(0) = \\sigma_0^2,
    ```

    where κ = κ_coll + 2κ_loc/N. It works under `jit`, `vmap` and `grad`.

    Args:
        experiment: One with an `orientation` sensor, whose signal is an `ou` field.
        time: The times (s) since the start of the run, in any shape.
        initial_std: σ₀ (rad/s) in place of the field's own. It may be infinite.
        smoothed: Give the lower limit for an estimate that also uses the later photocurrent, up to
            `run.duration`.

    Returns:
        The limit (rad²/s²), in the shape of `time`.

    Examples:
        At long times it is √(qκ), here √(10⁶ · 10⁻⁵):

        >>> print(f"{jm.quantum_limit(jm.preset('ou-collective'), 1e-3):.3f}")
        3.162
    """
    field, kappa = (
        require_experiment(experiment).field._limit_parameters(),
        experiment.sensor._limit_dephasing(),
    )
    if field is None:
        raise ValueError(
            f"The quantum limit is known for field.kind = 'ou' only, not {experiment.field.kind!r}."
        )
    if kappa is None:
        raise ValueError(f"No quantum limit is known for sensor.kind = {experiment.sensor.kind!r}.")
    if not _is_non_negative(time):
        raise ValueError(
            f"The quantum limit needs times that are 0 or more, and none missing: {quote(time)}."
        )
    if initial_std is not None and not _is_non_negative(initial_std):
        raise ValueError(
            f"initial_std = {quote(initial_std)} is not allowed: it must be 0 or more."
        )
    std = field.initial_std if initial_std is None else initial_std
    std = std if is_traced(std) else np.asarray(std, float)
    numbers = (time, field.q, field.chi, kappa, std * std)
    numbers = numbers if is_traced(numbers) else [np.asarray(n, float) for n in numbers]
    limit = _variance_limit(*numbers)
    if check_value("smoothed", smoothed, FLAG):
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
    field, kappa = experiment.field._limit_parameters(), experiment.sensor._limit_dephasing()
    return bool(field and (field.q > 0 or field.initial_std > 0) and kappa)


def knows_limit(experiment: Experiment) -> bool:
    """Whether the kinds of field and sensor have a limit. Their numbers may be traced."""
    field, kappa = experiment.field._limit_parameters(), experiment.sensor._limit_dephasing()
    return field is not None and kappa is not None
