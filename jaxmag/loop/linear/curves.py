"""Mean curves, as `predict` and the routes of a tuning give them."""

from typing import Any

import equinox as eqx
from jaxtyping import Array, Float

from jaxmag.loop.averages import Averages


class Curves(eqx.Module):
    """Means over trajectories at the saved times, from a traced `predict` or for a tuning's loss.

    Read them as attributes or by name. What does not apply is None.

    Attributes:
        time: The saved times (s).
        amse: The average squared error (rad²/s²).
        filter_variance: The variance that the estimator claims (rad²/s²).
        quantum_limit: The limit on `amse` (rad²/s²).
        smoothed_amse: The smoother's average squared error (rad²/s²).
        smoothed_variance: The variance that the smoother claims (rad²/s²), from `predict`.
        squeezing: ξ², which is 1 for the coherent state.
        squeezing_estimate: The filter's estimate of ξ².
        spin_x: The mean of ⟨X⟩.
        spin_y_variance: The mean of V_Y.
        spin_deviation: The mean of ⟨Y⟩².
        control_effort: The mean of (u + ω̃)² (rad²/s²).
        saturation: The share of the time so far spent at the coil's limit, from `predict`.

    Examples:
        The aMSE goes as q to the power 3/4:

        >>> import jax
        >>> def log_amse(log_q):
        ...     experiment = jm.preset("ou").replace({"field.q": jax.numpy.exp(log_q)})
        ...     return jax.numpy.log(jm.predict(experiment).amse[-1])
        >>> print(f"{jax.grad(log_amse)(np.log(1e6)):.2f}")
        0.75
    """

    amse: Float[Array, " time"]
    filter_variance: Float[Array, " time"] | None
    squeezing: Float[Array, " time"] | None
    squeezing_estimate: Float[Array, " time"] | None
    spin_x: Float[Array, " time"]
    spin_y_variance: Float[Array, " time"] | None
    spin_deviation: Float[Array, " time"]
    control_effort: Float[Array, " time"]
    smoothed_amse: Float[Array, " time"] | None = None
    time: Float[Array, " time"] | None = None
    quantum_limit: Float[Array, " time"] | None = None
    averages: Averages | None = None
    smoothed_variance: Float[Array, " time"] | None = None
    saturation: Float[Array, " time"] | None = None

    def __getitem__(self, name: str) -> Any:
        """Read a curve by its name.

        Args:
            name: One of the attributes.

        Returns:
            That attribute.
        """
        return getattr(self, name)
