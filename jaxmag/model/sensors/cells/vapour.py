"""From a vapour cell and its probe beam to settings."""

import math
from typing import NamedTuple

from scipy import constants

from jaxmag.core.messages import warn
from jaxmag.core.rules import NON_NEGATIVE, POSITIVE, REAL, check_value, choice

from .probe import ELECTRON_RADIUS, measurement_strength

_TORR = constants.atm / 760
_M2_PER_CM2 = 1e-4

# The temperatures (K) that are accepted. A number below them is most likely in Celsius.
_COLDEST = 250.0
_HOTTEST = 700.0
_COLDEST_CELSIUS = -30

# What the settings leave out draws a warning beyond these.
_MOST_HYPERFINE_ERROR = 0.15  # relative, in M
_MOST_D2_ERROR = 0.1  # likewise
_FEWEST_LINEWIDTHS = 3  # of detuning; M and the scattering are those of a far-detuned probe
_MOST_OPTICAL_DEPTH = 0.2  # at which the cell absorbs 18 % of the probe


class Isotope(NamedTuple):
    """Cross-sections are in cm², and a pressure law (A, B) is log₁₀(p/Torr) = A − B/T."""

    nuclear_spin: float
    mass: float  # u
    gyromagnetic_ratio: float  # of the upper hyperfine level, Hz/nT
    exchange: float
    destruction: float
    liquid: tuple[float, float]
    solid: tuple[float, float]
    melting_point: float  # K
    wavelength: float  # of the D₁ line, nm
    oscillator_strength: float
    fine_structure: float  # from the D₁ line to the D₂ line, Hz
    hyperfine: float  # splitting of the ground state, Hz


# Cross-sections, pressure laws, the melting point, and the D lines.
_POTASSIUM = (1.8e-14, 1e-18, (7.283, 4453), (7.842, 4646), 336.5, 770.11, 0.333, 1.730e12)
_RUBIDIUM = (1.9e-14, 1.6e-17, (7.193, 4040), (7.738, 4215), 312.5, 794.98, 0.342, 7.123e12)
_CAESIUM = (2.1e-14, 2e-16, (7.046, 3830), (7.592, 3999), 301.6, 894.59, 0.344, 16.61e12)
ISOTOPES = {
    "K-39": Isotope(1.5, 38.9637, 7.0047, *_POTASSIUM, 0.4617e9),
    "Rb-85": Isotope(2.5, 84.9118, 4.6674, *_RUBIDIUM, 3.036e9),
    "Rb-87": Isotope(1.5, 86.9092, 6.9958, *_RUBIDIUM, 6.835e9),
    "Cs-133": Isotope(3.5, 132.9055, 3.4986, *_CAESIUM, 9.193e9),
}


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
) -> dict[str, str | float]:
    """Turn a cell of saturated alkali vapour, and its probe beam, into settings.

    The density n follows from the vapour pressure. The atoms are those in the beam, with a spread
    of 1 % from shot to shot, and the rate of spin exchange is nσ√(16kT/πm). The pump is not set.

    Args:
        isotope: `"K-39"`, `"Rb-85"`, `"Rb-87"` or `"Cs-133"`. It gives the nuclear spin and γ.
        temperature: That of the cell (K).
        length: That of the cell along the beam (m).
        beam_area: The probe's cross-section (m²).
        relaxation: The electron's spin destruction by walls and buffer gas (1/s). That by the
            vapour itself is added to it.
        power: The probe's power (W). With `detuning`, it gives the measurement strength g²Ṅ.
        detuning: How far the probe lies below the D₁ line (Hz).
        linewidth: The line's full width (Hz). It gives `sensor.scattering` as `beam_area`/σ₀,
            where σ₀ is the resonant cross-section.

    Returns:
        The settings of an `alkali` sensor by dotted name, for `Experiment.replace`.

    Warns:
        JaxmagWarning: If the probe is not given, if it is near resonance or near the D₂ line, or
            if the cell absorbs more than 18 % of it.

    Examples:
        >>> cell = jm.vapour("Rb-87", 420, length=0.01, relaxation=300, power=1e-3, detuning=1e11)
        >>> print(f"{cell['sensor.n_atoms']:.2g} atoms, {cell['sensor.spin_exchange']:.2g} /s")
        4.3e+12 atoms, 7.4e+04 /s
        >>> experiment = jm.preset("serf").replace(cell)
    """
    atom = ISOTOPES[check_value("isotope", isotope, choice(*ISOTOPES))]
    temperature = _check_temperature(check_value("temperature", temperature, REAL))
    length = check_value("length", length, POSITIVE)
    beam_area = check_value("beam_area", beam_area, POSITIVE)
    relaxation = check_value("relaxation", relaxation, NON_NEGATIVE)

    level, slope = atom.solid if temperature < atom.melting_point else atom.liquid
    pressure = _TORR * 10 ** (level - slope / temperature)
    density = pressure / (constants.k * temperature)
    speed = math.sqrt(16 * constants.k * temperature / (math.pi * atom.mass * constants.u))
    collisions = density * speed * _M2_PER_CM2  # a second, per cm² of cross-section
    n_atoms = density * length * beam_area
    settings = {
        "kind": "alkali",
        "nuclear_spin": atom.nuclear_spin,
        "gyromagnetic_ratio": 2e9 * math.pi * atom.gyromagnetic_ratio,
        "n_atoms": n_atoms,
        "n_atoms_std": n_atoms / 100,
        "spin_exchange": collisions * atom.exchange,
        "kappa_loc": collisions * atom.destruction + relaxation,
    }
    if (power, detuning, linewidth) == (None, None, None):
        warn(
            "Without the probe's `power` and `detuning`, these settings leave an experiment's "
            "sensor.measurement_strength as it was, which may be far from your beam's."
        )
    elif power is None or detuning is None:
        raise ValueError("The probe needs both `power` and `detuning`.")
    else:
        settings["measurement_strength"] = _faraday_strength(atom, power, detuning, beam_area)
        if linewidth is not None:
            width = check_value("linewidth", linewidth, POSITIVE)
            settings["scattering"] = _scattering_ratio(
                atom, n_atoms, beam_area, detuning / width, width
            )
        _check_one_line(atom, detuning)
    return {f"sensor.{name}": value for name, value in settings.items()}


def _faraday_strength(atom: Isotope, power: float, detuning: float, area: float) -> float:
    """M = g²Ṅ: the plane of polarisation turns by g·J, and a polarimeter resolves 1/√(4Ṅt)."""
    in_papers_convention = measurement_strength(
        power,
        detuning,
        area,
        wavelength=1e-9 * atom.wavelength,
        oscillator_strength=atom.oscillator_strength,
    )
    return 4 * in_papers_convention


def _hyperfine_factor(atom: Isotope, detuning: float) -> float:
    """At low polarisation a level holds spin as Σm², and the lower one's electrons point back."""
    levels = (atom.nuclear_spin + 0.5, atom.nuclear_spin - 0.5)
    upper, lower = (f * (f + 1) * (2 * f + 1) for f in levels)
    lower_detuning = (detuning + atom.hyperfine) or 1.0  # never 0, which would divide
    return ((upper - lower * detuning / lower_detuning) / (upper - lower)) ** 2


def _check_one_line(atom: Isotope, detuning: float) -> None:
    """The coupling is that of the D₁ line alone, without its hyperfine structure."""
    with_both_levels = _hyperfine_factor(atom, detuning)
    if abs(with_both_levels - 1) > _MOST_HYPERFINE_ERROR:
        warn(
            f"The hyperfine splitting is {atom.hyperfine:.3g} Hz, so the probe sees the two levels "
            f"differently. At low polarisation that changes M by a factor of "
            f"{with_both_levels:.3g}, which these settings leave out."
        )
    # The D₂ line turns the light as strongly, the other way.
    with_second_line = (atom.fine_structure / max(abs(atom.fine_structure + detuning), 1)) ** 2
    if abs(with_second_line - 1) > _MOST_D2_ERROR:
        warn(
            f"At this detuning the D₂ line changes M by a factor of {with_second_line:.2g}, "
            "which these settings leave out."
        )


def _check_temperature(kelvin: float) -> float:
    if not _COLDEST <= kelvin <= _HOTTEST:
        hint = ""
        if _COLDEST_CELSIUS < kelvin < _COLDEST:
            hint = f" If that is in Celsius, give {kelvin + constants.zero_Celsius:g}."
        raise ValueError(
            f"temperature = {kelvin:g} is not allowed: it must be in kelvin, from {_COLDEST:g} to "
            f"{_HOTTEST:g}.{hint}"
        )
    return kelvin


def _scattering_ratio(
    atom: Isotope, n_atoms: float, area: float, widths: float, width: float
) -> float:
    """A/σ₀, for a probe that is so many of the line's widths away from it."""
    resonant = 2 * ELECTRON_RADIUS * constants.c * atom.oscillator_strength / width
    depth = n_atoms * resonant / area / (1 + 4 * widths**2)
    if abs(widths) < _FEWEST_LINEWIDTHS:
        warn(
            f"The probe is only {abs(widths):.2g} linewidths from resonance, so M and the "
            "scattering are too high."
        )
    if depth > _MOST_OPTICAL_DEPTH:
        warn(
            f"The cell absorbs {-100 * math.expm1(-depth):.0f} % of the probe, which these "
            "settings leave out. Detune further, or lower sensor.efficiency to match."
        )
    return area / resonant
