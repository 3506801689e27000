"""The table `vapour`: a cell and its beams, as a laboratory describes them."""

from typing import Any, cast

import equinox as eqx
from scipy import constants

from jaxmag.core.numerics import algebra
from jaxmag.core.numerics.algebra import Scalar
from jaxmag.core.rules import NON_NEGATIVE, OFF, POSITIVE, REAL, REAL_OR_OFF, choice, number
from jaxmag.core.settings import declare, unless
from jaxmag.core.tracing import is_traced

from .gases import AMAGAT, BUFFERS, MASSES, PASCALS, Buffer
from .isotopes import ISOTOPES, NATURAL_RUBIDIUM, Isotope

# The temperatures (K) that are accepted. A number below them is most likely in Celsius.
_COLDEST = 250.0
_HOTTEST = 700.0
_COLDEST_CELSIUS = -30
_MOST_AMAGAT = 50  # glass bursts long before, so more is most likely a pressure
_LONGEST = 1.0  # m; more is most likely in millimetres


def _in_celsius(value: Any) -> str:
    if isinstance(value, int | float) and _COLDEST_CELSIUS < value < _COLDEST:
        return f" If that is in Celsius, give {value + constants.zero_Celsius:g}."
    return ""


_KELVIN = number(f"in kelvin, from {_COLDEST:g} to {_HOTTEST:g}", _COLDEST, _HOTTEST)._replace(
    hint=_in_celsius
)
# A cell may be filled while it is cooled by liquid nitrogen.
_FILL_KELVIN = number(f"in kelvin, from 60 to {_HOTTEST:g}", 60.0, _HOTTEST)._replace(
    hint=_in_celsius
)


class Gas(eqx.Module):
    """The buffer gases."""

    N2: float | None = declare(None, NON_NEGATIVE, "nitrogen, in `gas_unit`")
    He: float | None = declare(None, NON_NEGATIVE, "helium, likewise")
    Ne: float | None = declare(None, NON_NEGATIVE, "neon, likewise")


class Vapour(eqx.Module):
    """A cell of saturated vapour.

    `own` lists the sensor's settings that do not follow it. In a computation `given` has their
    values, since others depend on them.
    """

    isotope: str | None = declare(
        None,
        choice(*ISOTOPES, NATURAL_RUBIDIUM),
        "what the cell holds; unset: the table `sensor` stands alone",
        static=True,
    )
    temperature: float | None = declare(None, _KELVIN, "of the cell", "K")
    length: float = declare(0.03, POSITIVE, "the cube's side, or the sphere's diameter", "m")
    shape: str | None = declare(
        None,
        choice("cube", "sphere"),
        "of the bare walls; unset: a cube if there is gas, or else no walls",
        static=True,
    )
    gas_unit: str = declare(
        "amagat", choice("amagat", *PASCALS), '"amagat", "Torr" or "mbar"', static=True
    )
    fill_temperature: float = declare(293.15, _FILL_KELVIN, "at which the pressures hold", "K")
    relaxation: float = declare(0.0, NON_NEGATIVE, "any other loss of the electron's spin", "1/s")
    linewidth: float | None = declare(
        None, POSITIVE, "full width of the D₁ line; unset: that in the gas", "Hz"
    )
    beam_area: float = declare(5.03e-6, POSITIVE, "of the beam that is read", "m²")
    readout: str = declare(
        "faraday",
        choice("faraday", "absorption"),
        '"faraday" rotation of a probe, or "absorption" of the pump',
        static=True,
    )
    power: float | None = declare(None, POSITIVE, "of the probe", "W")
    detuning: float | None = declare(None, REAL, "how far the probe lies below the D₁ line", "Hz")
    pump_power: float | None = declare(None, POSITIVE, "of the circular pump, at the cell", "W")
    pump_detuning: float = declare(OFF, REAL_OR_OFF, "how far the pump lies below that line", "Hz")
    pump_area: float | None = declare(None, POSITIVE, "of the pump; unset: `beam_area`", "m²")

    gas: Gas = eqx.field(default_factory=Gas, kw_only=True)
    own: tuple[str, ...] = eqx.field(default=(), static=True, kw_only=True)
    given: dict[str, Scalar] = eqx.field(default_factory=dict, kw_only=True)

    @property
    def species(self) -> str:
        """The isotope that is modelled."""
        return "Rb-85" if self.isotope == NATURAL_RUBIDIUM else cast(str, self.isotope)

    @property
    def atom(self) -> Isotope:
        return ISOTOPES[self.species]

    @property
    def kelvin(self) -> Scalar:
        return cast(Scalar, self.temperature)

    @property
    def amagats(self) -> dict[str, Scalar]:
        """Of each gas that is there. A sealed cell keeps its density as it is heated."""
        in_amagat = 1.0
        if self.gas_unit in PASCALS:
            in_amagat = PASCALS[self.gas_unit] / (constants.k * self.fill_temperature * AMAGAT)
        amounts = {name: unless(getattr(self.gas, name), 0) for name in MASSES}
        return {name: amount * in_amagat for name, amount in amounts.items() if amount is not None}

    @property
    def buffers(self) -> dict[str, Buffer]:
        return {name: BUFFERS[self.atom.symbol, name] for name in self.amagats}

    @property
    def walls(self) -> str | None:
        return self.shape or ("cube" if self.amagats else None)

    @property
    def full_width(self) -> Scalar | None:
        """Of the D₁ line in Hz, if it is known."""
        if self.linewidth is not None:
            return self.linewidth
        widths: list[Any] = [buffer.broadening for buffer in self.buffers.values()]
        if not widths or None in widths:
            return None
        return algebra.dot(widths, tuple(self.amagats.values()))


def check_cell(cell: Vapour) -> None:
    """Refuse settings that do not fit together."""
    if cell.temperature is None:
        raise ValueError("The vapour needs its `temperature`.")
    _check_gases(cell)
    _check_beams(cell)
    if cell.walls and not is_traced(cell.length) and cell.length > _LONGEST:
        raise ValueError(
            f"The cell's `length` = {cell.length:g} is too long: it must be in metres."
        )


def _check_gases(cell: Vapour) -> None:
    for name, buffer in cell.buffers.items():
        if buffer.destruction is None or buffer.diffusion is None:
            lacking = "spin destruction" if buffer.destruction is None else "diffusion"
            raise ValueError(
                f"The {lacking} of {cell.atom.symbol} in {name} is not known to jaxmag. Leave that "
                "gas out, and give your own figure for the losses as `relaxation`."
            )
    total = algebra.total(cell.amagats.values())
    if not is_traced(total) and total > _MOST_AMAGAT:
        hint = ' For a pressure, set `gas_unit` to "Torr" or "mbar".' * (cell.gas_unit == "amagat")
        raise ValueError(f"The `gas` comes to {total:.3g} amagat, which no cell holds.{hint}")


def _check_beams(cell: Vapour) -> None:
    probe = [value is not None for value in (cell.power, cell.detuning)]
    is_pumped = cell.pump_power is not None
    if cell.readout == "absorption":
        if not is_pumped or any(probe) or cell.pump_area is not None:
            raise ValueError(
                "A readout by absorption has one beam. It needs `pump_power`, and no `power`, "
                "`detuning` or `pump_area`."
            )
    elif any(probe) != all(probe) or (cell.linewidth is not None and not (all(probe) or is_pumped)):
        raise ValueError("The probe needs both `power` and `detuning`.")
    if is_pumped and cell.full_width is None:
        cause = "its broadening by Ne is not known" if cell.amagats else "the cell has no `gas`"
        raise ValueError(f"The pump's rate needs the line's `linewidth`, since {cause}.")
    if not is_pumped and (cell.pump_area is not None or unless(cell.pump_detuning, 0) is not None):
        raise ValueError("`pump_detuning` and `pump_area` need a `pump_power`.")
    line = constants.c / cell.atom.element.wavelength
    if not is_traced(cell.pump_detuning) and abs(cell.pump_detuning) >= line:
        raise ValueError(f"`pump_detuning` must be below the line's {line:g} Hz in size.")
