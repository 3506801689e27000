"""The units of a component, by whether it is a field, a gradient or a rotation."""

import math
from typing import NamedTuple

from jaxmag.core.numerics.algebra import Scalar

from .axes import GRADIENTS, ROTATIONS


class Units(NamedTuple):
    """`rate` is that of its ω, and `si` that of the thing itself.

    For display, one of the latter is `in_usual` of the `usual` unit, and its sensitivity's is
    `in_density` of the unit `density`.
    """

    quantity: str
    rate: str
    si: str
    usual: str
    in_usual: float
    density: str
    in_density: float


_FIELD = Units("field", "rad/s", "T", "pT", 1e12, "fT/√Hz", 1e15)
_GRADIENT = Units("gradient", "rad/s/m", "T/m", "pT/cm", 1e10, "fT/cm/√Hz", 1e13)
_ROTATION = Units("rotation", "rad/s", "rad/s", "°/h", math.degrees(3600), "nrad/s/√Hz", 1e9)


def units_of(component: str) -> Units:
    if component in ROTATIONS:
        return _ROTATION
    return _GRADIENT if component in GRADIENTS else _FIELD


def rate_per_unit(component: str, gyromagnetic_ratio: Scalar) -> Scalar:
    """Its ω at one of its SI unit."""
    return 1.0 if component in ROTATIONS else gyromagnetic_ratio


def title_of(component: str) -> str:
    if component in GRADIENTS:
        return f"gradient {component}"
    return (
        f"rotation about {component[-1]}" if component in ROTATIONS else f"field along {component}"
    )
