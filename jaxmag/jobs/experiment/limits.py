"""The quantum limit of an experiment."""

from jaxtyping import Array, ArrayLike, Float

from jaxmag.core.messages import quote
from jaxmag.core.numerics.algebra import Scalar
from jaxmag.core.rules import FLAG, check_value, fill_masked
from jaxmag.core.tracing import is_traced
from jaxmag.model.fields.hooks import is_vector_field, limit_parameters
from jaxmag.model.limits import limit_curve
from jaxmag.model.model import true_plant
from jaxmag.model.sensors.hooks import limit_dephasing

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
    plant = true_plant(require_experiment(experiment))
    if is_vector_field(plant.field):
        raise ValueError(
            "The quantum limit is known for a scalar field only, and not for a vector."
        )
    if not plant.is_plain:
        raise ValueError("The quantum limit is known for one cell, with the γ of `sensor`.")
    if limit_parameters(plant.field) is None:
        raise ValueError(
            f"The quantum limit is known for field.kind = 'ou' only, not {plant.field.kind!r}."
        )
    if limit_dephasing(plant.sensor) is None:
        raise ValueError(f"No quantum limit is known for sensor.kind = {plant.sensor.kind!r}.")
    if not _is_non_negative(time):
        raise ValueError(
            f"The quantum limit needs times that are 0 or more, and none missing: {quote(time)}."
        )
    if initial_std is not None and not _is_non_negative(initial_std):
        raise ValueError(
            f"initial_std = {quote(initial_std)} is not allowed: it must be 0 or more."
        )
    end = experiment.run.duration if check_value("smoothed", smoothed, FLAG) else None
    return limit_curve(plant, time, initial_std=initial_std, smoothed_until=end)


def _is_non_negative(values: object) -> bool:
    if is_traced(values):
        return True
    array = fill_masked(values)
    return array.dtype.kind in "fiu" and bool((array >= 0).all())
