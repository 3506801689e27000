"""Where a cell is outside the model."""

import math
from typing import cast

from scipy import special

from jaxmag.core.numerics.algebra import Scalar
from jaxmag.model.sensors.base import Sensor
from jaxmag.model.sensors.slowing import slowing_factor

from . import beams
from .collisions import Collisions, collisions_in, diffusion_constant, free_flight_rate
from .gases import Unconfirmed
from .isotopes import ISOTOPES, NATURAL_RUBIDIUM, SHARE_OF_RUBIDIUM_85, Isotope
from .table import Vapour

# What the settings leave out draws a warning beyond these.
_MOST_HYPERFINE_ERROR = 0.15  # relative, in M
_MOST_D2_ERROR = 0.1  # likewise
_FEWEST_LINEWIDTHS = 3  # of detuning; M and the scattering are those of a far-detuned probe
_MOST_READ_DEPTH = 0.2  # at which the cell absorbs 18 % of the light that is read
_MOST_PUMP_DEPTH = math.log(2)
_MOST_FLIGHT = 0.1  # the share of an atom's time to the wall that is free flight
_ROUNDING = 1e-6  # of a beam that is meant to fill the cell
_FIRST_BESSEL_ZERO = float(special.jn_zeros(0, 1)[0])
_OF_THE_HEAT = {"n_atoms", "spin_exchange", "kappa_loc"}


def cell_warnings(cell: Vapour) -> list[str]:
    collisions = collisions_in(cell)
    notes = _of_the_fill(cell) + _of_the_walls(cell, collisions)
    if cell.power is not None:
        notes += _of_the_probe(cell) + _of_other_lines(cell.atom, cast(float, cell.detuning))
    elif cell.readout == "faraday":
        notes.append(
            "Without the probe's `power` and `detuning`, these settings leave an experiment's "
            "sensor.measurement_strength as it was, which may be far from your beam's."
        )
    if cell.pump_power is not None:
        notes += _of_the_pump(cell, collisions)
    return notes


def warnings_in_use(cell: Vapour, sensor: Sensor) -> list[str]:
    """Those of the cell, and those of what an experiment's sensor makes of it."""
    notes = cell_warnings(cell)
    if set(cell.own) >= _OF_THE_HEAT:
        notes.append(
            "sensor.n_atoms, spin_exchange and kappa_loc are all set, so they do not follow the "
            "table `vapour`. Unset them, or delete their lines."
        )
    is_less_polarised = sensor.pump_duty is not None or sensor.pump_polarisation < 1
    if cell.pump_power is not None and is_less_polarised:
        depth = beams.unpolarised_depth(cell, cell.pump_detuning, beams.pump_area_of(cell))
        if depth > _MOST_READ_DEPTH:
            notes.append(
                "The pump's absorption is that of a steady, circular beam. With sensor.pump_duty "
                f"or pump_polarisation the cell may absorb more, up to {_per_cent(depth)}."
            )
    return notes


def _per_cent(depth: Scalar) -> str:
    return f"{-100 * math.expm1(-depth):.0f} %"


def _of_the_fill(cell: Vapour) -> list[str]:
    notes = []
    if cell.isotope == NATURAL_RUBIDIUM:
        common, rare = (slowing_factor(ISOTOPES[name].k, 0.0) for name in ("Rb-85", "Rb-87"))
        mixed = SHARE_OF_RUBIDIUM_85 * common + (1 - SHARE_OF_RUBIDIUM_85) * rare
        notes.append(
            "Natural rubidium is taken as Rb-85 alone. Near zero field that makes the spin up to "
            f"{100 * (1 - mixed / common):.0f} % too slow. In a field that resolves the isotopes, "
            f"only {100 * SHARE_OF_RUBIDIUM_85:.0f} % of these atoms give the signal."
        )
    for name, buffer in cell.buffers.items():
        used = buffer._asdict()
        if cell.linewidth is not None or (cell.power is None and cell.pump_power is None):
            del used["broadening"]
        notes += [
            f"The figure for the {quantity} of {cell.atom.symbol} in {name} is not confirmed."
            for quantity, value in used.items()
            if isinstance(value, Unconfirmed)
        ]
    return notes


def _of_the_walls(cell: Vapour, collisions: Collisions) -> list[str]:
    if cell.walls is None:
        return []
    if not cell.amagats or collisions.walls > _MOST_FLIGHT * free_flight_rate(cell):
        return [
            "There is too little gas for the atoms to diffuse: they fly from wall to wall, and the "
            "loss is that of bare glass. For a coated cell, give `relaxation` and no gas or "
            "shape, and the cell's whole cross-section as `beam_area`."
        ]
    face = beams.face_of(cell)
    widest = max(cell.beam_area, beams.pump_area_of(cell))
    if widest > face * (1 + _ROUNDING):
        return [
            f"A beam of {widest:.3g} m² is wider than the cell, so only {100 * face / widest:.2g} "
            "% of its power is counted. Areas are in m²."
        ]
    # The lowest mode of a cylinder, against all else that relaxes the spin.
    leaving = _FIRST_BESSEL_ZERO**2 * math.pi * diffusion_constant(cell) / cell.beam_area
    electron_loss = collisions.destruction + beams.probe_scattering(cell)
    if cell.pump_power is not None:
        electron_loss += beams.pump_in(cell, collisions).rate
    decay = collisions.walls + electron_loss / cell.atom.k
    if leaving > decay:
        return [
            f"The atoms diffuse out of the beam at about {leaving:.2g} /s, faster than they relax, "
            "which these settings leave out. Widen the beam."
        ]
    return []


def _of_the_probe(cell: Vapour) -> list[str]:
    if cell.full_width is None:
        unknown = "The line's broadening by Ne is not known, so the probe's scattering is left out."
        return [f"{unknown} Give its `linewidth`."] if cell.amagats else []
    notes = []
    detuning = cast(float, cell.detuning)
    widths = abs(detuning) / cell.full_width
    if widths < _FEWEST_LINEWIDTHS:
        notes.append(
            f"The probe is only {widths:.2g} linewidths from resonance, so M and the scattering "
            "are too high."
        )
    depth = beams.unpolarised_depth(cell, detuning, cell.beam_area)
    if depth > _MOST_READ_DEPTH:
        notes.append(
            f"The cell absorbs {_per_cent(depth)} of the probe, which these settings leave out. "
            "Detune further, or lower sensor.efficiency to match."
        )
    return notes


def _of_the_pump(cell: Vapour, collisions: Collisions) -> list[str]:
    notes = []
    depth = beams.pump_in(cell, collisions).depth
    if depth > (_MOST_READ_DEPTH if cell.readout == "absorption" else _MOST_PUMP_DEPTH):
        notes.append(
            f"The cell is optically thick: it absorbs {_per_cent(depth)} of the pump, but these "
            "settings give all its atoms the mean rate. Cool it, or detune or raise the pump."
        )
    if cell.pump_area is not None and cell.pump_area < cell.beam_area * (1 - _ROUNDING):
        notes.append(
            "The pump is narrower than the probe, but these settings spread its light evenly over "
            "all the atoms that are read."
        )
    splitting = cell.atom.hyperfine_splitting
    if math.hypot(cast(float, cell.full_width), 2 * cell.pump_detuning) < splitting:
        notes.append(
            f"The line is narrower than the hyperfine splitting of {splitting:.3g} Hz, so the pump "
            "reaches one level far more than the other. These settings pump both alike."
        )
    if abs(cell.pump_detuning) > _MOST_D2_ERROR * cell.atom.element.fine_structure:
        notes.append("At this detuning the D₂ line pumps too, which these settings leave out.")
    return notes


def _hyperfine_factor(atom: Isotope, detuning: float) -> float:
    """At low polarisation a level holds spin as Σm², and the lower one's electrons point back."""
    levels = (atom.nuclear_spin + 0.5, atom.nuclear_spin - 0.5)
    upper, lower = (f * (f + 1) * (2 * f + 1) for f in levels)
    lower_detuning = (detuning + atom.hyperfine_splitting) or 1.0  # never 0, which would divide
    return ((upper - lower * detuning / lower_detuning) / (upper - lower)) ** 2


def _of_other_lines(atom: Isotope, detuning: float) -> list[str]:
    """The probe's coupling is that of the D₁ line alone, without its hyperfine structure."""
    notes = []
    with_both_levels = _hyperfine_factor(atom, detuning)
    if abs(with_both_levels - 1) > _MOST_HYPERFINE_ERROR:
        notes.append(
            f"The hyperfine splitting is {atom.hyperfine_splitting:.3g} Hz, so the probe sees the "
            "two levels differently. At low polarisation that changes M by a factor of "
            f"{with_both_levels:.3g}, which these settings leave out."
        )
    # The D₂ line turns the light as strongly, the other way.
    apart = atom.element.fine_structure
    with_second_line = (apart / max(abs(apart + detuning), 1)) ** 2
    if abs(with_second_line - 1) > _MOST_D2_ERROR:
        notes.append(
            f"At this detuning the D₂ line changes M by a factor of {with_second_line:.2g}, "
            "which these settings leave out."
        )
    return notes
