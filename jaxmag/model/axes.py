"""The three axes: vectors by component, and which axes are estimated, read and controlled.

The pump is along x. An experiment with one axis has the component z and the channel y. Where there
are several cells, each probe and each coil has its cell's name before its axis, as in "left.y".
"""

from collections.abc import Iterable, Mapping, Sequence
from typing import NamedTuple, TypeAlias

import jax.numpy as jnp
import numpy as np

from jaxmag.core.numerics import algebra
from jaxmag.core.numerics.algebra import Batched, Scalar, Vector
from jaxmag.core.rules import Rule

AXES: tuple[str, ...] = ("x", "y", "z")
# For each gradient, the axis of the field and the one along which that changes.
GRADIENTS = {f"d{field}_d{place}": (field, place) for field in AXES for place in AXES}
ROTATIONS = {f"rotation_{axis}": axis for axis in AXES}
COMPONENTS = (*AXES, *GRADIENTS, *ROTATIONS)

# A vector by the names of its axes. An axis that is left out is 0 by construction.
Components: TypeAlias = Mapping[str, Scalar]
# The angles ∫ω dt of a precession, cut into equal spans in which the field counts as constant.
Turn: TypeAlias = tuple[Components, ...]


def _distinct_axes(value: object) -> str:
    is_word = isinstance(value, str) and value and set(value) <= set(AXES)
    if not is_word or len(set(str(value))) < len(str(value)):
        raise ValueError
    return str(value)


SOME_AXES = Rule('one or more of the letters x, y and z, each once, such as "yz"', _distinct_axes)


def axis_of(name: str) -> str:
    """That about which a component or a coil turns the atoms."""
    return GRADIENTS[name][0] if name in GRADIENTS else name[-1]


def axes_of(names: Iterable[str]) -> tuple[str, ...]:
    return tuple(sorted(set(map(axis_of, names))))


def added(*vectors: Components) -> Components:
    axes = sorted(set().union(*vectors))
    return {axis: algebra.total(vector.get(axis, 0.0) for vector in vectors) for axis in axes}


def scaled(vector: Components, factor: Scalar) -> Components:
    return {axis: algebra.times(value, factor) for axis, value in vector.items()}


def subtracted(vector: Components, other: Components) -> Components:
    return added(vector, dict(zip(other, algebra.negated(tuple(other.values())), strict=True)))


def along(axes: Iterable[str], vector: Components) -> Components:
    """Its components along these axes, and no others."""
    return {axis: vector.get(axis, 0.0) for axis in sorted(axes)}


def as_triple(vector: Components) -> Vector:
    return tuple(vector.get(axis, 0.0) for axis in AXES)


def from_triple(axes: Iterable[str], triple: Sequence[Scalar]) -> Components:
    return along(axes, dict(zip(AXES, triple, strict=True)))


def against_rotation(angles: Components) -> Vector:
    """The turn of any spin, as seen from an instrument that makes the rotations among these."""
    return algebra.negated(tuple(angles.get(name, 0.0) for name in ROTATIONS))


def as_turn(angles: Components, tilts: Components) -> Turn:
    """The precession in a field that changes by tilts/span over a span.

    Rotations about different axes do not commute. Two constant fields in turn have the same effect
    to fourth order: this is the commutator-free Magnus method of Blanes and Moan.
    """
    if not tilts:
        return (angles,)
    half = scaled(angles, 1 / 2)
    return added(half, scaled(tilts, -1 / 6)), added(half, scaled(tilts, 1 / 6))


def angle_about_z(turn: Turn) -> Scalar:
    return added(*turn).get("z", 0.0)


def larmor_frequency(static: Components) -> Scalar:
    """The size of a static field's uniform part, which keeps its sign if it lies along z."""
    static = {axis: part for axis, part in static.items() if axis in AXES}
    if static.keys() == {"z"}:
        return static["z"]
    return sum(part * part for part in static.values()) ** 0.5


class Axes(NamedTuple):
    """The `components` are estimated, the `channels` are read, and the `coils` get commands.

    Along the `biased` axes, a constant field cancels the believed static one. `is_vector` says that
    results have a dimension for the components. The `controls` are the coils that results list: one
    for each cell and each estimated axis, with or without feedback. The `ports` are x, y and z,
    then the field's other components, and then the coils that have their cell's name.
    """

    components: tuple[str, ...] = ("z",)
    channels: tuple[str, ...] = ("y",)
    coils: tuple[str, ...] = ()
    biased: tuple[str, ...] = ()
    is_vector: bool = False
    controls: tuple[str, ...] = ("z",)
    ports: tuple[str, ...] = AXES

    @property
    def has_channels(self) -> bool:
        """Whether readings have a dimension for the channels."""
        return self.is_vector or len(self.channels) > 1

    def of(self, axis: str) -> str:
        """The words that name a component in a message, if there may be several."""
        return f" of {axis}" if self.is_vector else ""

    def over_components(self, vector: Components, like: Scalar) -> Batched:
        """As results hold it, in the type of `like`: an array, or one number for a scalar field."""
        values = tuple(along(self.components, vector).values())
        return _joined(values, like, self.is_vector)

    def as_result(self, vector: Components) -> Batched:
        """The same of known numbers."""
        values = np.array(list(along(self.components, vector).values()), float)
        return values if self.is_vector else float(values[0])

    @property
    def control_dimension(self) -> str:
        """A lone cell in a uniform field has a coil for each component."""
        return "component" if self.controls == self.components else "coil"

    def over_controls(self, vector: Components, like: Scalar) -> Batched:
        values = tuple(along(self.controls, vector).values())
        return _joined(values, like, self.is_vector or len(values) > 1)

    def over_channels(self, values: Vector) -> Batched:
        return _joined(values, values[0], self.has_channels)


def _joined(values: Vector, like: Scalar, as_array: bool) -> Batched:
    dtype = jnp.result_type(like)
    return algebra.stack(values, dtype) if as_array else jnp.asarray(values[0], dtype)
