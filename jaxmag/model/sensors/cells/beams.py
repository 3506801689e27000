"""What the probe and the pump do in a cell, on a Lorentzian D₁ line."""

import math
from typing import Any, NamedTuple, cast

from scipy import constants

from jaxmag.core.numerics.algebra import Scalar
from jaxmag.core.numerics.arrays import array_module
from jaxmag.model.sensors.slowing import slowing_factor

from .collisions import Collisions, density_of
from .probe import ELECTRON_RADIUS, measurement_strength
from .table import Vapour

_NEWTON_STEPS = 8  # they settle the depth wherever a thousandth of the pump gets through
_LEAST_LOSS = 1e-9  # 1/s, so that atoms whose loss is set to 0 divide nothing by it
_SLOWING_ROUNDS = 3  # between the polarisation and the walls' share of the loss


class Path(NamedTuple):
    """A beam's way through the cell: the `area` that enters, and its mean `length` inside."""

    area: Scalar
    length: Scalar


class Pump(NamedTuple):
    """`rate` is the mean along the cell, and exp(−`depth`) of the light gets through.

    `strength` is the M of reading that light. `light_shift` is a field, as the atoms feel any.
    """

    rate: Scalar
    depth: Scalar
    light_shift: Scalar
    strength: Scalar


def face_of(cell: Vapour) -> Scalar:
    """The cell's largest cross-section."""
    if cell.walls is None:
        return math.inf
    return cell.length**2 * (math.pi / 4 if cell.walls == "sphere" else 1)


def path_of(cell: Vapour, beam_area: Scalar) -> Path:
    xp = array_module(cell)
    area = xp.minimum(beam_area, face_of(cell))
    if cell.walls != "sphere":
        return Path(area, cell.length)
    # What a cylinder cuts from a sphere, over its area; `rim` is the chord at its edge, over L.
    outside = 1 - area / face_of(cell)
    rim = xp.where(outside > 0, xp.sqrt(xp.where(outside > 0, outside, 1)), 0)
    return Path(area, cell.length * 2 / 3 * (1 + rim + rim**2) / (1 + rim))


def pump_area_of(cell: Vapour) -> Scalar:
    """The light of a narrower pump is shared among all the atoms that are read."""
    if cell.pump_area is None:
        return cell.beam_area
    return array_module(cell).maximum(cell.pump_area, cell.beam_area)


def cross_section(cell: Vapour, detuning: Scalar) -> Scalar:
    """Of an unpolarised atom, in m². Its integral over the frequency is π·r_e·c·f."""
    half_width = cast(Scalar, cell.full_width) / 2
    resonant = ELECTRON_RADIUS * constants.c * cell.atom.element.oscillator_strength / half_width
    return resonant / (1 + (detuning / half_width) ** 2)


def unpolarised_depth(cell: Vapour, detuning: Scalar, beam_area: Scalar) -> Scalar:
    return density_of(cell) * cross_section(cell, detuning) * path_of(cell, beam_area).length


def faraday_strength(cell: Vapour) -> Scalar:
    """M = g²Ṅ: the plane of polarisation turns by g·J, and a polarimeter resolves 1/√(4Ṅt)."""
    given: Any = cell
    area: Any = path_of(cell, cell.beam_area).area
    in_papers_convention = measurement_strength(
        given.power * area / cell.beam_area,
        given.detuning,
        area,
        wavelength=cell.atom.element.wavelength,
        oscillator_strength=cell.atom.element.oscillator_strength,
    )
    return 4 * in_papers_convention


def scattering_ratio(cell: Vapour) -> Scalar:
    """A/σ₀: the rate at which a far-detuned probe is scattered, over M."""
    return path_of(cell, cell.beam_area).area / cross_section(cell, 0.0)


def probe_scattering(cell: Vapour) -> Scalar:
    """In 1/s, and 0 where it is not known."""
    if cell.power is None or cell.full_width is None:
        return 0.0
    ratio = cell.given.get("scattering", scattering_ratio(cell))
    return ratio * cell.given.get("measurement_strength", faraday_strength(cell))


def pump_in(cell: Vapour, collisions: Collisions) -> Pump:
    """The pump is absorbed as dR/dx = −nσR(1 − P), by atoms that have P = R/(R + loss)."""
    xp = array_module(cell)
    k = cell.atom.k
    area = pump_area_of(cell)
    detuning = cell.pump_detuning
    photon = constants.h * (constants.c / cell.atom.element.wavelength - detuning)
    flux_density = cast(Scalar, cell.pump_power) / (photon * area)
    sigma = cross_section(cell, detuning)
    entering = sigma * flux_density
    thickness = unpolarised_depth(cell, detuning, area)
    electron_loss = collisions.destruction + probe_scattering(cell)

    polarisation = depth = rate = 1.0
    for _ in range(_SLOWING_ROUNDS):
        loss = electron_loss + slowing_factor(k, polarisation) * collisions.walls + _LEAST_LOSS
        depth = _bleached_depth(thickness, entering / loss)
        absorbed = -entering * xp.expm1(-depth)
        halfway = entering - absorbed / 2  # the rate where half of that is absorbed
        polarisation = halfway / (halfway + loss)
        # Each absorbed photon makes up for a loss, which gives the mean polarisation.
        rate = absorbed / (thickness * loss) * (loss + halfway)
    rate = cell.given.get("pump_rate", rate)

    # One atom more in the dark state lets the share σ/A more of the light through.
    read_area = path_of(cell, area).area
    leaving_flux = flux_density * read_area * xp.exp(-depth)
    half_width = cast(Scalar, cell.full_width) / 2
    return Pump(
        rate=rate,
        depth=depth,
        light_shift=rate * detuning / (half_width * k),  # a field ω turns the electron at kω
        strength=leaving_flux * (sigma / read_area) ** 2,
    )


def _bleached_depth(thickness: Scalar, saturation: Scalar) -> Scalar:
    """The d that solves d + saturation·(1 − exp(−d)) = thickness, by Newton's method from below."""
    xp = array_module((thickness, saturation))
    depth = xp.maximum(thickness / (1 + saturation), thickness - saturation)
    for _ in range(_NEWTON_STEPS):
        excess = depth - saturation * xp.expm1(-depth) - thickness
        depth = depth - excess / (1 + saturation * xp.exp(-depth))
    return depth
