"""From the probe beam to the measurement strength."""

from scipy import constants

from jaxmag.core.rules import POSITIVE, REAL, check_value
from jaxmag.core.tracing import is_traced

ELECTRON_RADIUS = constants.value("classical electron radius")


def measurement_strength(
    power: float,
    detuning: float,
    beam_area: float = 5.03e-6,
    *,
    wavelength: float = 794.8e-9,
    oscillator_strength: float = 0.34,
) -> float:
    """Compute the measurement strength M of a far-detuned probe beam.

    It is g²Ṅ/4, with the photon flux Ṅ and the coupling g = c·r_e·f/(A·Δν). The defaults are the
    paper's beam and rubidium's D₁ line.

    This is the paper's convention, in which g is an angle on the Poincaré sphere. With this g the
    plane of polarisation really turns by g·J, so a real polarimeter has four times this M.
    `vapour` gives that.

    Args:
        power: The probe's power (W).
        detuning: Δν (Hz, not an angular frequency), by which the probe lies below the line.
        beam_area: A (m²).
        wavelength: That of the atomic line (m).
        oscillator_strength: f of the line, a pure number.

    Returns:
        M (1/s), for `sensor.measurement_strength`.

    Examples:
        >>> print(f"{jm.measurement_strength(power=2e-3, detuning=24e9):.2g}")
        1.1e-08
    """
    power = check_value("power", power, POSITIVE)
    beam_area = check_value("beam_area", beam_area, POSITIVE)
    line = constants.c / check_value("wavelength", wavelength, POSITIVE)
    detuning = check_value("detuning", detuning, REAL)
    if not is_traced(detuning) and not 0 < abs(detuning) < line:
        raise ValueError(f"detuning = {detuning:g} must be nonzero, and below {line:g} Hz in size.")
    strength = check_value("oscillator_strength", oscillator_strength, POSITIVE)
    coupling = constants.c * ELECTRON_RADIUS * strength / (beam_area * detuning)
    return coupling**2 * power / (constants.h * (line - detuning)) / 4
