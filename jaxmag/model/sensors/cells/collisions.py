"""A vapour's density, and the rates (1/s) of its collisions with itself, the gas and the walls."""

import math
from typing import Any, NamedTuple

from scipy import constants

from jaxmag.core.numerics import algebra
from jaxmag.core.numerics.algebra import Scalar
from jaxmag.core.numerics.arrays import array_module

from .gases import AMAGAT, MASSES
from .table import Vapour

_M2_PER_CM2 = 1e-4
_LOWEST_MODE = {"cube": 3 * math.pi**2, "sphere": 4 * math.pi**2}  # its rate, in units of D/L²


class Collisions(NamedTuple):
    """The vapour and the gases destroy the electron's spin, and the walls reset the whole atom."""

    exchange: Scalar
    vapour: Scalar
    gases: dict[str, Scalar]
    other: Scalar
    walls: Scalar

    @property
    def destruction(self) -> Scalar:
        return algebra.total((self.vapour, *self.gases.values(), self.other))


def density_of(cell: Vapour) -> Scalar:
    """In 1/m³."""
    element = cell.atom.element

    def log_pressure(law: tuple[float, float]) -> Scalar:
        return law[0] - law[1] / cell.kelvin

    is_solid = cell.kelvin < element.melting_point
    in_torr = 10 ** array_module(cell).where(
        is_solid, log_pressure(element.solid), log_pressure(element.liquid)
    )
    return in_torr * constants.torr / (constants.k * cell.kelvin)


def _mean_speed(cell: Vapour, partner: float = math.inf) -> Scalar:
    """Relative to a partner of this mass (u)."""
    reduced_mass = constants.u / (1 / cell.atom.mass + 1 / partner)
    return (8 * constants.k * cell.kelvin / (math.pi * reduced_mass)) ** 0.5


def diffusion_constant(cell: Vapour) -> Scalar:
    """D in m²/s, for a cell with gas. Each gas adds its own hindrance 1/D."""
    at_zero_celsius: Any = [buffer.diffusion for buffer in cell.buffers.values()]
    hindrance = algebra.dot(tuple(cell.amagats.values()), [1 / each for each in at_zero_celsius])
    return _M2_PER_CM2 * (cell.kelvin / constants.zero_Celsius) ** 0.5 / hindrance


def free_flight_rate(cell: Vapour) -> Scalar:
    """Of hitting a wall without any gas. Either shape has the surface 6/L for its volume."""
    return _mean_speed(cell) / 4 * (6 / cell.length)


def _wall_rate(cell: Vapour) -> Scalar:
    """The time to diffuse and the time to fly add up, so that the rate holds with little gas."""
    if cell.walls is None:
        return 0.0
    time_to_diffuse = 0.0
    if cell.amagats:
        time_to_diffuse = cell.length**2 / (_LOWEST_MODE[cell.walls] * diffusion_constant(cell))
    return 1 / (time_to_diffuse + 1 / free_flight_rate(cell))


def collisions_in(cell: Vapour) -> Collisions:
    element = cell.atom.element

    def rate(density: Scalar, cross_section: Any, partner: float) -> Scalar:
        return density * cross_section * _M2_PER_CM2 * _mean_speed(cell, partner)

    density = density_of(cell)
    found = Collisions(
        exchange=cell.given.get("spin_exchange", rate(density, element.exchange, cell.atom.mass)),
        vapour=rate(density, element.destruction, cell.atom.mass),
        gases={
            name: rate(amagats * AMAGAT, cell.buffers[name].destruction, MASSES[name])
            for name, amagats in cell.amagats.items()
        },
        other=cell.relaxation,
        walls=cell.given.get("depolarisation", _wall_rate(cell)),
    )
    if "kappa_loc" in cell.given:
        return found._replace(vapour=0.0, gases={}, other=cell.given["kappa_loc"])
    return found
