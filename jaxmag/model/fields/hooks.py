"""What jaxmag asks of a field, with the answers that hold for any. None means "not known"."""

import math
from collections.abc import Mapping, Sequence
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array

from jaxmag.core.numerics import algebra, derivatives
from jaxmag.core.numerics.algebra import Scalar, Vector
from jaxmag.core.numerics.runge_kutta import runge_kutta
from jaxmag.model.axes import AXES, Components, along, scaled, subtracted
from jaxmag.model.parts.base import Part
from jaxmag.model.parts.hooks import (
    closed_form_hook,
    hook,
    lasting_hook,
    overrides,
    own_closed_forms,
    safe_span,
)

from .base import Field, start_field

_COMPARED_STATES = 1024  # at which two models' motions are compared


class LimitParameters(NamedTuple):
    """Of a field for which the quantum limit is known: dω = −χω dt + √q dW, from a spread σ₀."""

    q: Scalar
    chi: Scalar
    initial_std: Scalar


@closed_form_hook
def field_transition(
    field: Field, state: Vector, t: Scalar, span: Scalar, kick: Vector, tilt: Vector
) -> tuple[Sequence[Scalar], Any]:
    """The state after `span` seconds, and the mean of ω meanwhile.

    `kick` and `tilt` are the first two Legendre coefficients of each component's noise,
    each of variance noise·span. Together they get both ω and its integral right.
    """

    def change(point: Vector, fraction: Scalar) -> Vector:
        legendre = math.sqrt(3) * (2 * fraction - 1)
        drift = field.drift(point, t + fraction * span)
        return tuple(
            algebra.total((span * rate, level, algebra.times(legendre, slope)))
            for rate, level, slope in zip(drift, kick, tilt, strict=True)
        )

    end, points = runge_kutta(change, state)
    omegas: Any = map(field.omega_of, points)
    if is_vector_field(field):
        return end, tuple(map(_runge_kutta_mean, *omegas))
    return end, _runge_kutta_mean(*omegas)


def _runge_kutta_mean(first: Scalar, second: Scalar, third: Scalar, fourth: Scalar) -> Scalar:
    return (first + 2 * (second + third) + fourth) / 6


def advance_field(
    field: Field, state: Vector, t: Scalar, span: Scalar, noise: Vector | None = None
) -> tuple[Vector, Components]:
    """Advance a field: its new state, and the angles by which it turns the atoms meanwhile.

    `noise` has one entry for each of `noise_densities`, of variance density·span.
    """
    size = len(state)
    noise = (0.0,) * (2 * size) if noise is None else noise
    kick = noise[:size]
    tilt = noise[size:]
    if any("transition" in own_closed_forms(block) for block in independent_blocks(field)):
        end, mean = field_transition(field, state, t, safe_span(span), kick, tilt)
        end = [jnp.where(span == 0, old, new) for old, new in zip(state, end, strict=True)]
    else:
        end, mean = field_transition(field, state, t, span, kick, tilt)
    return tuple(end), scaled(_by_axis(field, mean), span)


def _by_axis(field: Field, omega: Any) -> Components:
    if not is_vector_field(field):
        return {"z": omega}
    names = components_of(field)
    beyond_the_triple = [name for name in names if name not in AXES]
    return along(names, dict(zip((*AXES, *beyond_the_triple), omega, strict=True)))


def omegas_of(field: Field, state: Vector) -> Components:
    return _by_axis(field, field.omega_of(state))


def field_tilts(field: Field, start: Vector, end: Vector, span: Scalar) -> Components:
    """The span times the change of ω, from one state to another."""
    return scaled(subtracted(omegas_of(field, end), omegas_of(field, start)), span)


@hook
def omega_gradients(field: Field, state: Vector) -> dict[str, Vector]:
    """Each component's derivatives in the state."""
    if not is_vector_field(field):
        return {"z": omega_gradient(field, state)}
    rows = derivatives.jacobian(lambda point: tuple(omegas_of(field, point).values()), state)
    return dict(zip(components_of(field), rows, strict=True))


# A field of one number lies along z.


@lasting_hook
def is_vector_field(field: Field) -> bool:
    """Whether its ω is a triple."""
    return False


@lasting_hook
def components_of(field: Field) -> tuple[str, ...]:
    """The axes along which its state moves it."""
    return ("z",)


@lasting_hook
def static_field(field: Field) -> Components:
    """What ω is a deviation from, along every axis that the field has."""
    return {"z": field.larmor}


@lasting_hook
def white_noises(field: Field) -> Components:
    return {"z": field.white_noise}


@closed_form_hook
def field_rate(field: Field, duration: float) -> float | None:
    """How fast it moves (1/s). Otherwise trials find its step."""
    return None


@hook
def known_slopes(field: Field) -> np.ndarray | None:
    """The drift's Jacobian at the start, where knowing it spares a compilation."""
    return None


@hook
def omega_gradient(field: Field, state: Vector) -> Vector:
    if overrides(field, "omega_of", Field):
        return derivatives.gradient(field.omega_of, state)
    return tuple(float(i == field.omega_index) for i in range(len(state)))


@hook
def is_fading(field: Field, t: float, dt: float) -> bool:
    """Whether its variance is known to fall noticeably within a step at this time."""
    return False


@hook
def limit_parameters(field: Field) -> LimitParameters | None:
    return None


@lasting_hook
def field_warnings(field: Field, duration: float) -> list[str]:
    return []


@hook
def motion_mismatch(field: Field, belief: Field, claimed: float, duration: float) -> float:
    """The most by which a belief's wrong motion can multiply or divide the filter's error.

    That is 1 if the two differ in their noise alone, and otherwise not known in general.
    """
    if all(map(np.array_equal, jax.tree.leaves(field), jax.tree.leaves(belief))):
        return 1.0
    draws = np.random.default_rng(0).normal(size=(len(field.noise()), _COMPARED_STATES))
    states = tuple(jnp.asarray(draws))
    times = jnp.linspace(0, duration, _COMPARED_STATES)

    def motion(model: Field) -> list[Array]:
        start, _ = start_field(model, float)
        drifts = jax.vmap(model.drift)(states, times)
        omegas = jax.vmap(model.omega_of)(states)
        return jax.tree.leaves((start, drifts, omegas))

    return 1.0 if all(map(np.array_equal, motion(field), motion(belief))) else math.inf


# A kind may stand for another model, or for data.


@hook
def has_equations(field: Field) -> bool:
    """Without them it cannot be a belief."""
    return True


@hook
def with_named_data(
    field: Field, section: str, values: dict[str, Any], changed: set[str]
) -> dict[str, Any]:
    """The settings after a change, with any data that they point to."""
    return values


@hook
def as_truth(field: Field, gyromagnetic_ratio: Scalar, duration: float) -> Field:
    """The model that the loop runs for it."""
    return field


@hook
def as_belief(field: Field) -> Field:
    """The model that a filter runs for it."""
    return field


@hook
def as_saved(field: Field, duration: float) -> Field:
    """What a file holds of it."""
    return field


# A sum has terms, and the kind "vector" has one for each component. Others are their own signal.


@hook
def takes_terms(part: Part) -> bool:
    return False


@hook
def is_term_only(part: Part) -> bool:
    """Whether the kind makes sense only within a sum or a vector."""
    return False


@hook
def terms_of(part: object) -> dict[str, Field]:
    """By name. Each has a section of settings under that of the whole."""
    return {}


@hook
def with_terms(field: Field, terms: Mapping[str, Field]) -> Field:
    return field


@hook
def check_terms(field: Field, section: str) -> None:
    """Refuse a sum that is empty, or whose signal is not among its terms."""


@hook
def signal_part(field: Field) -> Field:
    """A field with the same state, whose ω is the part that the error is taken against."""
    return field


@hook
def background_terms(field: Field) -> list[Field]:
    """The terms that move the atoms but are not signal."""
    return []


@hook
def independent_blocks(field: Field) -> list[Field]:
    """The independent models whose states make up this one's, in order."""
    return [field]
