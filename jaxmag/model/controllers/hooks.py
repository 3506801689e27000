"""What jaxmag asks of a controller, with the answers that hold for any."""

from typing import Any, cast

import jax
import jax.numpy as jnp

from jaxmag.core.numerics.algebra import Scalar, Vector
from jaxmag.core.ownership import is_built_in
from jaxmag.model.parts.hooks import closed_form_hook, hook, overrides

from .base import Controller, Signals, VectorController


@closed_form_hook
def controller_rate(controller: Controller, response: float) -> float | None:
    """How fast it steers a spin of this ⟨X⟩ (1/s), for a law that no hold makes overshoot."""
    return None


@hook
def drives_coil(controller: Controller) -> bool:
    """Without a coil there is no bias either."""
    return True


@hook
def nulls_signal(controller: Controller) -> bool:
    """Whether it is known to steer the probe's signal to 0."""
    return False


@hook
def update_control(controller: Controller, state: Vector, signals: Signals) -> tuple[Vector, Any]:
    """The controller's next state and its control, in the loop's precision."""
    # A controller with a law may have a helper of its own that happens to be called `update`.
    update = Controller.update if is_memoryless(controller) else type(controller).update
    new, control = update(controller, state, signals)
    dtype = jnp.result_type(*jax.tree.leaves(signals.omega))
    new = tuple(jnp.asarray(x, dtype) for x in new)
    if isinstance(controller, VectorController):
        return new, tuple(jnp.asarray(x, dtype) for x in cast(Vector, control))
    return new, jnp.asarray(control, dtype)


def is_memoryless(controller: Controller) -> bool:
    """Whether it runs its `law`, and not its `update`."""
    if overrides(controller, "initial_state", Controller):
        return False
    inherits_law = is_built_in(type(controller).law)
    if inherits_law and overrides(controller, "update", Controller):
        return False
    return overrides(controller, "law", Controller)


def start_controller(controller: Controller, like: Scalar) -> Vector:
    """Its state at t = 0, in the precision of `like`."""
    if is_memoryless(controller):
        return ()
    return tuple(jnp.asarray(x, jnp.result_type(like)) for x in controller.initial_state())
