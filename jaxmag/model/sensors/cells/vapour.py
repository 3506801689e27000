"""From a vapour cell and its beams to settings."""

from collections.abc import Mapping
from typing import Any, TypeVar

from jaxmag.core.messages import quote, warn
from jaxmag.core.rules import check_value, choice
from jaxmag.core.settings import copy_with, declared_fields, rule_of, with_plain_zeros
from jaxmag.core.tracing import is_traced

from . import beams
from .collisions import collisions_in, density_of
from .doubts import cell_warnings
from .gases import MASSES
from .table import Gas, Vapour, check_cell

_Table = TypeVar("_Table", Gas, Vapour)
_SPREAD = 0.01  # of the atom number, from shot to shot


def vapour(
    isotope: str,
    temperature: float,
    *,
    length: float = 0.03,
    beam_area: float = 5.03e-6,
    relaxation: float = 0.0,
    power: float | None = None,
    detuning: float | None = None,
    linewidth: float | None = None,
    gas: Mapping[str, float] | None = None,
    gas_unit: str = "amagat",
    fill_temperature: float = 293.15,
    shape: str | None = None,
    pump_power: float | None = None,
    pump_detuning: float = 0.0,
    pump_area: float | None = None,
    readout: str = "faraday",
) -> dict[str, str | float]:
    """Turn a cell of saturated alkali vapour, and its beams, into settings.

    The density follows from the vapour pressure. The atoms are those in the beam that is read, with
    a spread of 1 % from shot to shot. An experiment's table `vapour` takes the same names, and
    keeps the sensor in step with them.

    Args:
        isotope: `"K-39"`, `"Rb-85"`, `"Rb-87"` or `"Cs-133"`. It gives the nuclear spin and γ.
            `"Rb"` is natural rubidium, which is taken as Rb-85 with a warning.
        temperature: That of the cell (K).
        length: The cube's side or the sphere's diameter (m), which the beams pass along.
        beam_area: The cross-section of the beam that is read (m²).
        relaxation: Any loss of the electron's spin (1/s) beyond those that follow from the rest.
        power: The probe's power (W). With `detuning`, it gives the measurement strength g²Ṅ.
        detuning: How far the probe lies below the D₁ line (Hz).
        linewidth: The line's full width (Hz), by default that in the gas. It gives the probe's
            scattering and the pump's cross-section.
        gas: The amounts of `"N2"`, `"He"` and `"Ne"`. They destroy spin, and slow the diffusion.
        gas_unit: `"amagat"`, or `"Torr"` or `"mbar"` at the `fill_temperature`.
        fill_temperature: That at which the cell was filled (K).
        shape: `"cube"` or `"sphere"`, with walls that reset the whole atom. By default a cell with
            gas is a cube, and one without has no loss at its walls.
        pump_power: The power of the circular pump as it enters (W). It gives the mean rate of
            pumping along the cell, and the light shift.
        pump_detuning: How far the pump lies below the D₁ line (Hz).
        pump_area: The pump's cross-section (m²), by default `beam_area`.
        readout: `"faraday"` for a probe's rotation, or `"absorption"` for the pump's own light.

    Returns:
        The settings of an `alkali` sensor by dotted name, for `Experiment.replace`.

    Raises:
        ValueError: If the cell is impossible, or a constant for its gas is not known.

    Warns:
        JaxmagWarning: If no beam is read, or if the cell is outside the model: optically thick,
            with too little gas, or with a beam too near the line or too far from it.

    Examples:
        >>> cell = jm.vapour(
        ...     "Rb-87", 423.15, length=3e-3, gas={"N2": 1.0}, power=1e-3, detuning=2e11
        ... )
        >>> print(f"{cell['sensor.kappa_loc']:.0f} /s and {cell['sensor.depolarisation']:.1f} /s")
        248 /s and 47.5 /s
        >>> experiment = jm.preset("serf").replace(cell)
    """
    arguments = dict(locals())
    check_value("isotope", isotope, rule_of(declared_fields(Vapour)["isotope"]))
    del arguments["gas"]
    cell = copy_with(_checked(Vapour, arguments), {"gas": _as_gas(gas)})
    check_cell(cell)
    settings = sensor_settings(cell)
    if not is_traced(cell):
        for note in cell_warnings(with_plain_zeros(cell)):
            warn(note)
    return {f"sensor.{name}": value for name, value in ({"kind": "alkali"} | settings).items()}


def _checked(kind: type[_Table], values: Mapping[str, Any]) -> _Table:
    fields = declared_fields(kind)
    given = {
        name: check_value(name, value, rule_of(fields[name]))
        for name, value in values.items()
        if value is not None or fields[name].default is not None
    }
    return copy_with(kind, given)


def _as_gas(gas: object) -> Gas:
    if gas is None:
        return Gas()
    if not isinstance(gas, Mapping):
        raise ValueError(f"gas = {quote(gas)} is not allowed: it must be like {{'N2': 1.0}}.")
    for name in gas:
        check_value("gas", name, choice(*MASSES))
    return _checked(Gas, gas)


def sensor_settings(cell: Vapour) -> dict[str, Any]:
    """Those that follow from a cell, by their last names. Its numbers may be traced."""
    cell = with_plain_zeros(cell)
    collisions = collisions_in(cell)
    path = beams.path_of(cell, cell.beam_area)
    n_atoms = density_of(cell) * path.length * path.area
    numbers = {
        "nuclear_spin": cell.atom.nuclear_spin,
        "gyromagnetic_ratio": cell.atom.gyromagnetic_ratio,
        "n_atoms": n_atoms,
        "n_atoms_std": _SPREAD * cell.given.get("n_atoms", n_atoms),
        "spin_exchange": collisions.exchange,
        "kappa_loc": collisions.destruction,
    }
    words = {"isotope": cell.species}
    if cell.walls:
        numbers["depolarisation"] = collisions.walls
    if cell.power is not None:
        numbers["measurement_strength"] = beams.faraday_strength(cell)
    if cell.power is not None and cell.full_width is not None:
        numbers["scattering"] = beams.scattering_ratio(cell)
    if cell.pump_power is not None:
        pump = beams.pump_in(cell, collisions)
        numbers["pump_rate"] = pump.rate
        # A known 0 keeps the atoms on one axis, even where the rest is traced.
        is_resonant = not is_traced(cell.pump_detuning) and cell.pump_detuning == 0
        numbers["light_shift"] = 0.0 if is_resonant else pump.light_shift
        if cell.readout == "absorption":
            numbers |= {"measurement_strength": pump.strength, "scattering": 0.0}
            words["probes"] = "x"
    return words | {name: x if is_traced(x) else float(x) for name, x in numbers.items()}
