"""Mean curves, as `predict` and the routes of a tuning give them."""

from typing import Any

import equinox as eqx
from jaxtyping import Array, Float

from ..loop.averages import Averages


class Curves(eqx.Module):
    """Means over trajectories, at the saved times; read them as attributes or by name.

    What does not apply is None.

    `spin_deviation` is the mean of ⟨Y⟩², and `control_effort` that of (u + ω̃)².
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
        return getattr(self, name)
