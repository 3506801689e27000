"""The coil that carries the control."""

import math

import equinox as eqx
import jax.numpy as jnp
import numpy as np

from jaxmag.core.numerics import algebra
from jaxmag.core.numerics.algebra import Flag, Scalar, Vector
from jaxmag.core.rules import BOUND, NON_NEGATIVE, POSITIVE
from jaxmag.core.settings import copy_with, declare, unless
from jaxmag.model.axes import SOME_AXES

from .block import StateSpace

_NEVER_REACHED = 1e15  # rad/s, far beyond any command and yet finite in single precision


class Coil(eqx.Module):
    """A command is scaled, cut to the limit and low-passed. The bias does not go through it."""

    bandwidth: float | None = declare(
        None, BOUND, "corner of the coil's first-order low-pass; unset: instant", "rad/s"
    )
    limit: float | None = declare(
        None, BOUND, "the most field that the coil can give, of either sign; unset: any", "rad/s"
    )
    scale: float = declare(1.0, POSITIVE, "the field that it gives, over the one commanded")
    noise: float = declare(
        0.0, NON_NEGATIVE, "density of the white field noise from its current", "rad²/s"
    )

    axes: str | None = declare(
        None,
        SOME_AXES,
        "the axes under feedback, each with such a coil; unset: those that are estimated",
        static=True,
    )

    def as_driver(self) -> "Driver":
        return Driver(
            block=StateSpace(bandwidth=unless(self.bandwidth, math.inf)),
            limit=unless(self.limit, math.inf),
            scale=unless(self.scale, 1),
        )


class Driver(eqx.Module):
    """A coil as the loop runs it. What is None is ideal. Its noise is part of the field's."""

    block: StateSpace = StateSpace()
    limit: Scalar | None = None
    scale: Scalar | None = None

    def _clip(self, field: Scalar) -> Scalar:
        return field if self.limit is None else jnp.clip(field, -self.limit, self.limit)

    def _scale(self, command: Scalar) -> Scalar:
        return command if self.scale is None else self.scale * command

    @property
    def largest_command(self) -> float:
        """The command at which the field reaches the limit."""
        if self.limit is None:
            return math.inf
        return float(self.limit) / (1.0 if self.scale is None else float(self.scale))

    def lift_limit(self) -> "Driver":
        """The same structure with a limit that is never reached, which spares a compilation."""
        if self.limit is None:
            return self
        return copy_with(self, {"limit": np.full_like(self.limit, _NEVER_REACHED)})

    def start(self, zero: Scalar) -> Vector:
        return (zero,) * self.block.size

    def command_for(self, wanted: Scalar) -> Scalar:
        """The command that settles at this field, or as near to it as the limit allows."""
        return self._clip(wanted) if self.scale is None else self._clip(wanted) / self.scale

    def settle(self, command: Scalar) -> Scalar:
        """The field at which a command settles."""
        return self._clip(self._scale(command))

    def saturates(self, command: Scalar) -> Flag:
        if self.limit is None:
            return False
        # A command that was cut to the limit may come back from the scale a few bits short of it.
        rounding = 4 * jnp.finfo(jnp.result_type(command)).eps
        return jnp.abs(self._scale(command)) >= self.limit * (1 - rounding)

    def drive(self, state: Vector, *holds: tuple[Scalar, Scalar]) -> tuple[Vector, Scalar]:
        """The state after each (command, span) in turn, and the angle ∫u dt that the coil gave."""
        angles = []
        for command, span in holds:
            angle = self.settle(command) * span
            if self.block.lags:
                state, mean = self.block.respond(state, span, angle)
                angle = mean * span
            angles.append(angle)
        return state, algebra.total(angles)
