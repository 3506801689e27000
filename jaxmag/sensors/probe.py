"""From the probe beam to the measurement strength."""

from scipy import constants

from ..base.rules import POSITIVE, REAL, check_value

ELECTRON_RADIUS = constants.value("classical electron radius")


def measurement_strength(
    power: float,
    detuning: float,
    beam_area: float = 5.03e-6,
    *,
    wavelength: float = 794.8e-9,
    oscillator_strength: float = 0.34,
) -> float:
    """M = g²Ṅ/4 (1/s), with the photon flux Ṅ and the coupling g = c·r_e·f/(A·Δν).

    `power` is in W, `beam_area` in m² and `wavelength` in m. `detuning` is Δν in Hz, not an
    angular frequency. The defaults are the paper's beam and rubidium's D₁ line.
    """
    power, beam_area = (
        check_value("power", power, POSITIVE),
        check_value("beam_area", beam_area, POSITIVE),
    )
    line = constants.c / check_value("wavelength", wavelength, POSITIVE)
    if not 0 < abs(check_value("detuning", detuning, REAL)) < line:
        raise ValueError(f"detuning = {detuning:g} must be nonzero, and below {line:g} Hz in size.")
    strength = check_value("oscillator_strength", oscillator_strength, POSITIVE)
    coupling = constants.c * ELECTRON_RADIUS * strength / (beam_area * detuning)
    return coupling**2 * power / (constants.h * (line - detuning)) / 4
